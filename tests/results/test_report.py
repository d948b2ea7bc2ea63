"""What `show` prints of hand-made results."""

import csv
import io
import re
import tracemalloc

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

import jaxcache as jc
from jaxcache.cli import main
from jaxcache.results import printing, selection
from jaxcache.scenario import sample

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def show(monkeypatch):
    def invoke(results, *flags):
        monkeypatch.setattr(jc, "load", lambda _: results)
        return CliRunner().invoke(main, ["show", "out.zarr", *flags], catch_exceptions=False)

    return invoke


def cells(printed):
    return [re.split(r"\s{2,}", line.strip()) for line in printed.stdout.splitlines()]


def records(printed):
    return list(csv.DictReader(io.StringIO(printed.stdout)))


def run(taus=2):
    """Welfare is 0.512345 + tau / 1000, less 0.1 for b, and its interval is ±0.0248. The optimum is 0.8."""
    cell = ("tau", "policy", "replicate")
    welfare = 0.512345 + np.arange(taus)[:, None, None] / 1000 - np.array([[0], [0.1]]) + [-0.01, 0, 0.01]
    variables = {
        "welfare": (cell, welfare),
        "mean_delay": (cell, 10_000 * welfare),
        "delay_cdf": ((*cell, "delay"), welfare[..., None] * [0.5, 1]),
        "done": (cell, np.ones(welfare.shape, bool)),
        "optimal_welfare": ("tau", np.full(taus, 0.8)),
    }
    return xr.Dataset(variables, {"tau": range(taus), "policy": ["a", "b"], "replicate": range(3), "delay": [1, 10]})


def solved(points):
    """The optimum is x + 2 y, so that y has four fifths of its variance."""
    drawn = sample.draw({("points",): points} | {(key,): {"from": 0, "to": 1} for key in "xy"}, 0)
    variables = {
        "optimal_welfare": ("point", drawn["x",] + 2 * drawn["y",]),
        "converged": ("point", np.ones(points, bool)),
        "solved": ("point", np.ones(points, bool)),
        "allocation": (("point", "node_class", "item"), np.broadcast_to(0.5, (points, 1, 2))),
    }
    labels = {"point": np.arange(points)} | {key: ("point", drawn[key,]) for key in "xy"}
    return xr.Dataset(variables, labels, {"sampled": "x y"})


@pytest.mark.parametrize(
    ("value", "margin", "written"),
    [
        (0.512345, 0.04, "0.51"),
        (0.512345, 0.029, "0.512"),
        (0.5, 0.0004, "0.5000"),
        (5123.45, 400, "5100"),
        (-0.0001, 0.04, "0.00"),
        (1.234567e-12, 4e-15, "1.235e-12"),
        (0.123456789, 0, "0.123457"),
        (0.123456789, 1e-17, "0.123457"),
        (1234.56, np.nan, "1230"),
        (-np.inf, np.nan, "-inf"),
    ],
)
def test_digits(value, margin, written):
    assert printing.number(value, margin) == written


@given(st.floats(-1e5, 1e5), st.floats(1e-12, 1e12))
def test_rounding_moves_a_number_by_little_of_its_margin(margins, margin):
    assert abs(float(printing.number(margins * margin, margin)) - margins * margin) <= margin / 5.99


def test_a_table_rounds_and_csv_does_not(show):
    header, _, first = cells(show(run()))[1:4]
    assert header == ["tau", "policy", "mean", "low", "high", "5%", "95%", "replicates", "optimum", "loss"]
    assert first == ["0", "a", "0.512", "0.488", "0.537", "0.503", "0.521", "3", "0.8", "36%"]
    row = records(show(run(), "--csv"))[0]
    released = (
        "tau policy measure mean low high stderr band_low band_high count missing optimum loss loss_low loss_high"
    )
    assert " ".join(row).startswith(released) and float(row["mean"]) == pytest.approx(0.512345, abs=1e-15)


def test_measures_side_by_side(show):
    flags = ["--measure", "loss", "--measure", "mean_delay", "--measure", "delay_cdf", "--select", "tau=0"]
    printed = cells(show(run(), *flags))
    assert printed[1] == ["tau", "policy", "loss", "mean_delay"] and printed[3][2:] == ["36% ± 3%", "5120 ± 250"]
    assert ["0", "a", "1", "0.256"] in [row[:4] for row in printed]
    rows = records(show(run(), "--csv", *flags))
    assert [(row["measure"], row["delay"]) for row in rows[1:5]] == [
        *(("loss", ""), ("mean_delay", ""), ("mean_delay", ""), ("delay_cdf", "1"))
    ]
    paired = show(run(), "--measure", "welfare", "--measure", "mean_delay", "--against", "a", "--select", "policy=b")
    assert [float(cell.split()[0]) for cell in cells(paired)[3][2:]] == [-0.1, -1000]


def test_what_is_undefined_says_so(show):
    results = run()
    results["optimal_welfare"][0] = 0
    results["welfare"][:, 1, 0] = -np.inf
    printed = show(results)
    assert [row[-1] for row in cells(printed)[3:7]] == ["undefined", "undefined", "36%", "infinite"]
    assert "optimum is 0" in printed.stdout and "inf%" not in printed.stdout and "nan" not in printed.stdout
    printed = show(results, "--slope", "tau")
    assert cells(printed)[4][2] == "undefined" and "unfinished" not in printed.stdout


@pytest.mark.parametrize("taus", [2, 100])
def test_the_bound_and_the_note_go_with_the_optimum(show, taus):
    results = run(taus).assign(welfare_bound=("tau", [0.875] * taus)).assign_attrs(optimum_note="It ignores churn.")
    assert all(words in show(results).stdout for words in ("0.875", "It ignores churn."))
    assert "churn" in show(results, "--measure", "loss", "--measure", "mean_delay").stdout
    assert "churn" not in show(results, "--against", "a").stdout + show(results, "--measure", "mean_delay").stdout
    printed = show(results, "--csv")
    assert records(printed)[0]["bound"] == "0.875" and "churn" in printed.stderr
    assert "churn" in show(solved(taus).assign_attrs(results.attrs)).stdout


def test_a_sampled_optimum_has_the_digits_of_its_error(show):
    results = run().assign(optimal_welfare=0.812345, optimal_welfare_stderr=0.002, welfare_bound=0.823456)
    assert cells(show(results))[3][-3:-1] == ["0.812", "0.823"]


@pytest.mark.parametrize("slab", [50, 2**20])
def test_past_a_screenful_there_is_a_summary(show, monkeypatch, slab):
    monkeypatch.setattr(selection, "_SLAB_VALUES", slab)
    results = run(101)
    results["done"][50, 1] = False
    printed = show(results)
    assert cells(printed)[3:6] == [
        ["welfare", "a", "0.512", "0.562", "0.612"],
        ["welfare", "b", "0.412", "0.462", "0.512"],
        ["optimal_welfare", "0.8", "0.8", "0.8"],
    ]
    assert cells(printed)[6] == ["loss", "a", "23%", "30%", "36%"]
    assert all(words in printed.stdout for words in ("3 of 606", "202 rows", "--all", "--csv", "--select"))
    assert len(cells(show(results, "--all"))) == 3 + 202 + 1 and len(records(show(results, "--csv"))) == 202
    assert [row[0] for row in cells(show(results, "--select", "tau=7..8"))[3:]] == ["7", "7", "8", "8"]
    assert [float(cell) for cell in cells(show(results, "--slope", "tau"))[3][2:]] == [0.001] * 3


def test_a_summary_reads_a_large_store_a_slab_at_a_time(show, tmp_path, monkeypatch):
    monkeypatch.setattr(selection, "_SLAB_VALUES", 2**16)
    sensitivity = (("tau", "parameter"), np.arange(2**20, dtype=float).reshape(-1, 32))
    allocation = (("tau", "node_class", "item"), np.zeros((2**15, 1, 1)))
    results = xr.Dataset({"sensitivity": sensitivity, "allocation": allocation}, {"parameter": range(32)})
    chunks = {"sensitivity": {"chunks": (2**11, 32)}}
    results.to_zarr(tmp_path / "out.zarr", consolidated=False, encoding=chunks)
    lazy = xr.open_zarr(tmp_path / "out.zarr", chunks=None, consolidated=False)
    tracemalloc.start()
    printed = show(lazy, "--measure", "sensitivity")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < results["sensitivity"].nbytes / 2 and cells(printed)[4][1:3] == ["1", "1"]


def test_unfinished_points_of_a_solve_are_left_out(show):
    results = solved(4)
    results["solved"][1] = results["converged"][1] = False
    printed = show(results)
    assert [row[0] for row in cells(printed)[3:6]] == ["0", "2", "3"] and "1 of 4 points" in printed.stdout
    assert [row["solved"] for row in records(show(results, "--csv"))] == ["True", "False", "True", "True"]
    assert "No shares are given" in printed.stdout and "unfinished" not in show(solved(4).drop_vars("solved")).stdout


def test_the_loss_of_a_fluid(show):
    variables = {
        "fluid_welfare": (("tau", "time"), [[0.2], [0.2], [0.2]]),
        "relaxed_welfare": ("tau", [0.8, 0, np.nan]),
    }
    printed = show(xr.Dataset(variables, {"tau": [1, 2, 3], "time": [5]}), "--measure", "loss")
    assert [row[-1] for row in cells(printed)[3:6]] == ["75.00%", "undefined", "-"]


def test_a_sampled_study_has_its_shares(show):
    assert [row[:2] for row in cells(show(solved(4096)))[-2:]] == [["x", "20%"], ["y", "80%"]]
    rows = records(show(solved(4096), "--shares", "--csv"))
    assert [float(row["total"]) for row in rows] == pytest.approx([0.2, 0.8], abs=0.005)


@pytest.mark.parametrize(
    ("flags", "mend"),
    [
        (["--shares"], "[sample]"),
        (["--measure", "welfare", "--measure", "mean_dela"], "did you mean 'mean_delay'"),
        (["--measure", "loss", "--against", "a"], "only one"),
        (["--select", "tau=5..6"], "one of: 0, 1"),
        (["--select", "nu=1"], "no dimension 'nu'"),
    ],
)
def test_bad_options_name_the_mend(show, flags, mend):
    printed = show(run(), *flags)
    assert printed.exit_code == 2 and mend in printed.stderr
