"""The experiments run, judge by the stated rule, and have their places in the page of claims."""

import ast
import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from PIL import Image

import jaxcache as jc

FOLDER = Path(__file__).parents[1] / "experiments"
NAMES = list(runpy.run_path(str(FOLDER / "__main__.py"))["EXPERIMENTS"])
claims, page = (runpy.run_path(str(FOLDER / f"{name}.py")) for name in ("claims", "page"))

# A quick run puts one policy in the place of all, so the keys of the full run are checked on the way.
CHECKING_KEYS = f"""
import runpy, sys
sys.path.insert(0, {str(FOLDER)!r})
import quick
from jaxcache.scenario.scenario import Scenario

def checked(scenario, tables, keys, own, simplified=quick.simplified):
    Scenario(tables, keys)
    return simplified(scenario, tables, keys, own)

quick.simplified = checked
runpy.run_path({str(FOLDER)!r}, run_name="__main__")
"""


def command(*arguments, program=(FOLDER,)):
    return subprocess.run([sys.executable, *program, *arguments], capture_output=True, encoding="utf-8")


def test_a_quick_run_does_every_experiment(tmp_path):
    result = command("--quick", "--output", tmp_path, program=("-c", CHECKING_KEYS))
    assert result.returncode == 0, result.stderr
    assert "Warning" not in result.stderr
    for name in NAMES:
        report = (tmp_path / f"{name}.md").read_text(encoding="utf-8")
        figures = re.findall(r"!\[\]\((.*)\)", report)
        assert figures and all((tmp_path / figure).stat().st_size > 1000 for figure in figures)
        assert "| --- |" in report and not re.search(r"\bnan\b", report)
    assert "| 0.68 | agrees |" in result.stdout  # the best split at rebate 0.8, which needs no simulation


def test_without_its_trace_an_experiment_is_skipped(tmp_path):
    result = command("split-cache-web-log", "--output", tmp_path)
    assert result.returncode == 0 and "Skipped: give --web-log" in result.stdout
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("arguments", [["no-such"], ["--quick", "--write-docs"], ["--infocom", "no/such/file"]])
def test_bad_options_are_refused(arguments):
    assert command(*arguments).returncode == 2


def test_experiments_use_only_the_public_api():
    for script in FOLDER.rglob("*.py"):
        text = script.read_text(encoding="utf-8")
        assert set(re.findall(r"\bjc\.(\w+)", text)) <= set(jc.__all__)
        imports = [
            ast.unparse(node) for node in ast.walk(ast.parse(text)) if isinstance(node, ast.Import | ast.ImportFrom)
        ]
        assert {line for line in imports if "jaxcache" in line} <= {"import jaxcache as jc"}


@pytest.mark.parametrize(
    ("measured", "verdict"),
    [
        ((0.03, 0.02, 0.04), "agrees"),
        ((0.04, 0.02, 0.06), "cannot be checked"),
        ((0.07, 0.06, 0.08), "differs"),
        ((-0.2, -0.3, -0.1), "differs"),
        ((np.inf,) * 3, "differs"),
        ((np.nan,) * 3, "cannot be checked"),
    ],
)
def test_the_rule_for_verdicts(measured, verdict):
    assert claims["Claim"]("", "", claims["Estimate"](*measured), (0, 0.05)).verdict == verdict


def test_intervals_of_derived_quantities():
    cells = xr.DataArray([[1.0, 2, 3], [-9, -8, -7]], dims=("policy", "replicate"))
    figures, half = claims["summary"](cells), 4.302653 / np.sqrt(3)
    assert claims["largest"](figures) == pytest.approx((2, 2 - half, 2 + half))
    assert claims["least"](figures) == pytest.approx((-8, -8 - half, -8 + half))
    assert claims["furthest"](figures) == pytest.approx((8, 8 - half, 8 + half))
    assert claims["furthest"](figures.isel(policy=0)) == pytest.approx((2, 0, 2 + half))


def test_the_page_has_a_place_for_each_experiment():
    marked = re.findall(r"<!-- ([\w-]+) -->", page["PAGE"].read_text(encoding="utf-8"))
    assert sorted(marked[::2]) == sorted(NAMES) and set(marked[1::2]) == {"end"}


def test_writing_changes_one_block_and_only_the_figures_shown(tmp_path):
    path, rest = tmp_path / "papers.md", "<!-- end -->\n![](figures/shown.png)\n<!-- b -->\nkept\n<!-- end -->\n"
    path.write_text(f"prose\n<!-- a -->\nstale\n{rest}")
    (tmp_path / "figures").mkdir()
    figures = [tmp_path / "shown.png", tmp_path / "other.png"]
    for figure in figures:
        Image.new("RGB", (4, 4)).save(figure)
    page["write"]("a", r"fresh \1", figures, path)
    assert path.read_text() == f"prose\n<!-- a -->\n\nfresh \\1\n\n{rest}"
    assert [figure.name for figure in (tmp_path / "figures").iterdir()] == ["shown.png"]
