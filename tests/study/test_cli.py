import csv
import io
import subprocess
import sys

import pytest
from click.testing import CliRunner

import jaxcache as jc
from jaxcache.cli import main

SCENARIO = """
replicates = 6
horizon = 200
warmup = 100
network = {nodes = 8, cache = 5}
demand = {items = 100, zipf = 0.8}
pricing = {rebate = 0.5}
policies = {"=1+1" = {kind = "lru"}, "007" = {kind = "split"}, "\\u001b[2J" = {kind = "lru"}}
sweep = {"pricing.rebate" = [0.5, 0.9]}
"""


def jaxcache(*arguments):
    return CliRunner().invoke(main, [str(argument) for argument in arguments], catch_exceptions=False)


@pytest.fixture
def scenario(tmp_path):
    (tmp_path / "study.toml").write_text(SCENARIO)
    return tmp_path / "study.toml"


def test_run_and_show(scenario, tmp_path):
    output = tmp_path / "out.zarr"
    ran = jaxcache("run", scenario, "-o", output, "--set", "replicates=4")
    assert ran.stdout == jaxcache("show", output).stdout and "24/24" in ran.stderr
    assert " 007 " in ran.stdout and "\x1b" not in ran.stdout
    rows = list(csv.DictReader(io.StringIO(jaxcache("show", output, "--csv").stdout)))
    assert [row["policy"] for row in rows[:2]] == ["'=1+1", "007"]
    assert float(rows[0]["mean"]) == jc.load(output)["cost"][0, 0].mean()
    paired = list(csv.DictReader(io.StringIO(jaxcache("show", output, "--csv", "--against", "=1+1").stdout)))
    assert float(paired[1]["mean"]) == pytest.approx(float(rows[1]["mean"]) - float(rows[0]["mean"]))
    assert "Slope of cost" in jaxcache("show", output, "--slope", "rebate").stdout
    assert "Local hit rate" in jaxcache("show", output, "--measure", "local_hit_rate").stdout


def test_solve_and_show(scenario, tmp_path):
    solved = jaxcache("solve", scenario, "-o", tmp_path / "out.zarr")
    assert "pricing.rebate" in solved.stdout and solved.stdout == jaxcache("show", tmp_path / "out.zarr").stdout
    rows = list(csv.DictReader(io.StringIO(jaxcache("show", tmp_path / "out.zarr", "--csv").stdout)))
    assert {"rebate", "optimal_cost", "parameter", "sensitivity"} <= rows[0].keys()


def test_a_sampled_run_ends_with_a_summary_and_the_shares(cost, tmp_path):
    """LRU ignores the rebate, which therefore has no share in a hit rate."""
    ranges = {"pricing.rebate": {"from": 0.1, "to": 0.9}, "demand.zipf": {"from": 0.5, "to": 1}}
    output = tmp_path / "out.zarr"
    jc.run(cost | {"replicates": 2, "policies": {"lru": {}}, "sample": {"points": 64} | ranges}, output)
    printed = jaxcache("show", output).stdout
    assert "summary of 64 rows" in printed and "Shares of the variance in cost" in printed
    rows = csv.DictReader(
        io.StringIO(jaxcache("show", output, "--shares", "--csv", "--measure", "local_hit_rate").stdout)
    )
    totals = {row["key"]: float(row["total"]) for row in rows}
    assert totals["rebate"] == 0 and totals["zipf"] > 0.5
    assert len(jc.plot(output, measure=["loss", "copies_made"]).axes) == 6


def test_a_dry_run_writes_nothing(scenario, tmp_path):
    printed = jaxcache("run", scenario, "-o", tmp_path / "out.zarr", "--dry-run").stdout
    assert all(word in printed for word in ("36 (24 distinct", "memory", "store size", "estimated time"))
    assert list(tmp_path.iterdir()) == [scenario]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "{}", "--set", "network.cach=1"], "study.toml: unknown key network.cach"),
        (["run", "{}", "--set", "horizon"], "has no value"),
        (["run", "{}", "--set", "horizon=long"], "horizon is 'long'"),
        (["run", "{}.missing"], "study.toml.missing"),
        (["fluid", "{}"], "only qcr and psephos"),
        (["show", "{}"], "not a jaxcache store"),
        (["show", "{}.zarr"], "there is no"),
    ],
)
def test_bad_input_exits_with_2_and_one_line(scenario, arguments, message):
    result = jaxcache(*(argument.format(scenario) for argument in arguments))
    assert (result.exit_code, result.stdout, result.stderr.count("\n")) == (2, "", 1)
    assert message in result.stderr


def test_help_and_version_import_nothing_heavy():
    for flags in (["--help"], ["run", "--help"], ["--version"]):
        done = subprocess.run(
            [sys.executable, "-X", "importtime", "-m", "jaxcache", *flags], capture_output=True, text=True
        )
        imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
        assert done.returncode == 0 and "click" in imported and not imported & {"jax", "numpy", "xarray"}
    assert jc.__version__ in done.stdout


def test_a_second_run_takes_its_compiled_code_from_disk(scenario, command, tmp_path):
    folder, seen = tmp_path / "compiled", []
    env = {"JAX_COMPILATION_CACHE_DIR": str(folder)}
    for seed in (1, 2):
        flags = "--set", f"seed={seed}", "--set", "policies={lru={}}"
        assert command("run", scenario, "-q", *flags, env=env).communicate()[1] == ""
        seen.append({path.name: path.stat().st_mtime_ns for path in folder.glob("*-cache")})
    assert any(name.startswith("jit_several") for name in seen[0])
    assert seen[1] == seen[0]
