"""Figures of hand-made results: what is drawn is read back from the figure."""

import itertools
import subprocess
import sys

import matplotlib
import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from matplotlib.figure import Figure
from matplotlib.text import Text

import jaxcache as jc
from jaxcache.cli import main
from jaxcache.scenario import sample

pytestmark = pytest.mark.filterwarnings("error")
HALF_WIDTH = 4.302653 * 0.01 / np.sqrt(3)  # of three replicates 0.01 apart


def run(policies=("qcr", "lazy"), series=False, **sweep):
    """Welfare is 0.5, plus 0.01 for each point before this one, less 0.1 for each policy. The optimum is 2."""
    shape, cell = [len(values) for values in sweep.values()], (*sweep, "policy", "replicate")
    points = np.arange(np.prod(shape, dtype=int)).reshape(*shape, 1, 1)
    welfare = 0.5 + 0.01 * points - 0.1 * np.arange(len(policies))[:, None] + [-0.01, 0, 0.01]
    results = xr.Dataset(
        {
            "welfare": (cell, welfare, {"long_name": "mean utility"}),
            "done": (cell, np.ones(welfare.shape, bool)),
            "optimal_welfare": (tuple(sweep), np.full(shape, 2.0)),
        },
        {key: (key, values, {"long_name": f"utility.{key}"}) for key, values in sweep.items()}
        | {"policy": list(policies), "replicate": range(3)},
        {"format": "jaxcache", "format_version": 1, "command": "run"},
    )
    if series:
        time, item = xr.DataArray([1.0, 2.0], {"time": [1.0, 2.0]}), xr.DataArray([3, 2, 1], {"item": range(3)})
        results["welfare_series"] = results["welfare"] * time
        results["copies"] = (results["welfare"] * time * item).assign_attrs(long_name="copies")
    return results


def solved():
    placed = ("node_class", "item")
    return xr.Dataset(
        {
            "optimal_welfare": 0.8,
            "relaxed_welfare": 0.9,
            "allocation": (placed, [[1, 0.5, 0], [0.25, 0.25, 0.5]]),
            "optimal_copies": (placed, [[4, 2, 0], [1, 1, 2]]),
            "elasticity": ("parameter", [0.1, -0.7, 0.3]),
        },
        {"node_class": [0, 1], "item": range(3), "parameter": ["a", "b", "c"]},
    )


def fluid():
    welfare = (("policy", "time"), [[0.2, 0.4, 0.5]])
    return xr.Dataset({"fluid_welfare": welfare, "relaxed_welfare": 0.5}, {"policy": ["qcr"], "time": [0, 1, 2]})


def words(figure):
    figure.draw_without_rendering()
    return [text.get_text() for text in figure.findobj(Text) if text.get_text()]


def said(figure):
    return " ".join(" ".join(words(figure)).split())


def heights(ax):
    return [np.round(line.get_ydata(), 9).tolist() for line in ax.lines]


def test_a_sweep_has_sorted_means_their_band_and_the_optimum():
    figure = jc.plot(run(tau=[10, 1, 100]))
    (ax,) = figure.axes
    assert heights(ax) == [[0.51, 0.5, 0.52], [2, 2, 2], [0.41, 0.4, 0.42]]
    assert ax.lines[0].get_xdata().tolist() == [1, 10, 100] and ax.get_xscale() == "log"
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert [band.min(), band.max()] == pytest.approx([0.5 - HALF_WIDTH, 0.52 + HALF_WIDTH])
    assert {"qcr", "lazy", "optimum", "utility.tau", "mean utility"} <= set(words(figure))


def test_loss_and_differences():
    results = run(tau=[1, 2])
    assert heights(jc.plot(results, loss=True).axes[0]) == [[0.75, 0.745], [0.8, 0.795]]
    assert heights(jc.plot(results, against="qcr", select={"policy": "lazy"}).axes[0]) == [[-0.1, -0.1]]
    assert heights(jc.plot(fluid(), loss=True).axes[0]) == [[0.6, 0.2, 0]]
    cost = results.rename(welfare="cost", optimal_welfare="optimal_cost").assign(optimal_cost=0.25)
    assert heights(jc.plot(cost, loss=True, log=True).axes[0])[0] == [1, 1.04]


def test_lines_differ_in_more_than_colour():
    lines = jc.plot(run(list("abcdefgh"), tau=[1, 2]), loss=True).axes[0].lines
    assert len({line.get_marker() for line in lines}) == 8 and len({line.get_linestyle() for line in lines}) > 2


def test_a_heat_map_puts_each_key_on_its_axis():
    results = run(["qcr"], a=range(5), b=range(6))
    ax = jc.plot(results, x="utility.a", y="b").axes[0]
    assert np.allclose(ax.images[0].get_array(), results["welfare"].mean(["policy", "replicate"]).T)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("utility.a", "utility.b")


def test_series_allocations_and_sensitivities():
    results = run(series=True)
    assert heights(jc.plot(results).axes[0]) == [[0.5, 1], [2, 2], [0.4, 0.8]]
    assert heights(jc.plot(results, optimum=solved()).axes[0]) == [[3, 2, 1], [5, 3, 2], [2.4, 1.6, 0.8]]
    assert heights(jc.plot(results, kind="series", measure="copies").axes[1])[0] == [1.2, 2.4]
    assert heights(jc.plot(solved(), kind="allocation").axes[0]) == [[1, 0.5, 0], [0.25, 0.25, 0.5]]
    ax = jc.plot(solved()).axes[0]
    bars = zip(ax.get_yticklabels(), ax.patches, strict=True)
    assert [(label.get_text(), bar.get_width()) for label, bar in bars] == [("b", -0.7), ("c", 0.3), ("a", 0.1)]


def test_each_panel_has_the_values_of_its_title():
    results = run(tau=[1, 2, 3], kind=["step", "log"], flag=[True, False])
    figure = jc.plot(results)
    for ax, (kind, flag) in zip(figure.axes, itertools.product(["step", "log"], [True, False]), strict=True):
        assert ax.get_title() == f"kind = {kind}, flag = {str(flag).lower()}"
        assert np.allclose(heights(ax)[0], results["welfare"].sel(kind=kind, flag=flag, policy="qcr", replicate=1))


def test_too_many_panels_are_thinned_and_said():
    figure = jc.plot(run(["qcr"], a=range(5), b=range(5), c=range(5), d=range(5)))
    assert len(figure.axes) <= 13 and "of the 5 values of" in said(figure)


def test_lists_of_points():
    results = run(point=[0, 1]).assign_coords(nodes=("point", [40, 10]), cache=("point", [5, 20]))
    assert "nodes = 40, cache = 5" in words(jc.plot(results))
    with pytest.raises(jc.InputError, match="same dimension"):
        jc.plot(results, x="nodes", y="cache")
    ax = jc.plot(results, x="nodes").axes[0]
    assert ax.lines[0].get_xdata().tolist() == [10, 40] and heights(ax)[0] == [0.51, 0.5]
    assert heights(jc.plot(results, select={"cache": 20}).axes[0])[0] == [0.51, 0.41]


def test_labels_stay_text(tmp_path):
    names = ["$\\oops$", "_hidden", "日本", "x" * 500]
    figure = jc.plot(run(names, kind=["$a_$", "b"], other=["$^$", "c"]), tmp_path / "figure.png")
    assert {"$\\oops$", "_hidden", "\\u65e5\\u672c", "$a_$", "other = $^$"} <= set(words(figure))


@pytest.mark.parametrize("log", [False, True])
def test_infinite_and_unfinished_cells_are_said(log):
    results = run(tau=[1, 2, 3])
    results["welfare"][0, 1] = -np.inf
    results["done"][1, 0, 0] = False
    figure = jc.plot(results, log=log)
    assert "minus infinity" in said(figure) and "1 of 18 values are unfinished" in said(figure)
    assert heights(figure.axes[0])[0] == [0.5, 0.515, 0.52]
    assert [line.get_xdata().tolist() for line in figure.axes[0].lines if line.get_marker() == "v"] == [[1]]
    assert "-∞" in words(jc.plot(results, kind="heatmap", log=log))
    results["done"][:] = False
    for kind in ("sweep", "heatmap"):
        assert "18 of 18" in said(jc.plot(results, kind=kind, log=log))


def test_a_dataset_cut_down_by_hand():
    assert heights(jc.plot(run(tau=[1, 2]).sel(policy="lazy", replicate=0)).axes[0])[0] == [0.39, 0.4]


def test_an_axes_of_the_user_and_no_global_state():
    before, figure = matplotlib.rcParams.copy(), Figure()
    ax = figure.subfigures(1, 2)[0].subplots()
    assert jc.plot(run(tau=[1, 2]), ax=ax) is figure and len(ax.lines) == 3
    assert dict.items(matplotlib.rcParams) == dict.items(before)
    code = "import sys, jaxcache; jaxcache.plot; sys.exit('matplotlib.pyplot' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    ("choices", "mend"),
    [
        ({"output": "figure.jpg"}, "ends in .png"),
        ({"output": "nowhere/figure.png"}, "make it first"),
        ({"kind": "heatmop"}, "did you mean 'heatmap'"),
        ({"measure": "welfar"}, "did you mean 'welfare'"),
        ({"kind": "series"}, "record ="),
        ({"kind": "sensitivity"}, "solve"),
        ({"x": "taus"}, "did you mean 'tau'"),
        ({"x": "tau", "y": "tau"}, "two dimensions"),
        ({"select": {"tau": 7}}, "one of: 1, 2"),
        ({"select": {"tau": 1, "nu": 1, "policy": "qcr"}, "kind": "heatmap"}, "two dimensions"),
        ({"loss": True, "against": "qcr"}, "only one"),
        ({"loss": True, "measure": "done"}, "has no loss"),
        ({"ax": Figure().subplots()}, "select one value"),
    ],
)
def test_bad_choices_name_the_mend(choices, mend):
    with pytest.raises(jc.InputError, match=mend):
        jc.plot(run(tau=[1, 2], nu=[1, 2]), **choices)


def test_what_is_not_results_is_refused():
    for given in (jc.summarize(run()), run()["welfare"]):
        with pytest.raises(jc.InputError, match="give"):
            jc.plot(given)
    with pytest.raises(jc.InputError, match="same scenario"):
        jc.plot(run(series=True), optimum=solved().isel(item=[0]))


@pytest.mark.parametrize(("suffix", "start"), [("png", b"\x89PNG"), ("svg", b"<?xml"), ("PDF", b"%PDF")])
def test_the_command(tmp_path, monkeypatch, suffix, start):
    monkeypatch.setattr("jaxcache.results.store.load", {"out.zarr": run(tau=[1, 2.5], flag=[True, False])}.get)
    command = ["plot", "out.zarr", "-o", str(tmp_path / f"figure.{suffix}"), "--loss", "--select"]
    result = CliRunner().invoke(main, [*command, "flag=true", "--select", "tau=2.5"])
    assert (result.exit_code, result.output) == (0, "")
    assert (tmp_path / f"figure.{suffix}").read_bytes().startswith(start)
    result = CliRunner().invoke(main, [*command, "tau"])
    assert result.exit_code == 2 and "--select tau=10" in result.output


def test_several_measures_are_panels_with_one_legend():
    results = run(cache=[1, 2])
    results["mean_delay"] = 10 * results["welfare"]
    figure = jc.plot(results, measure=["welfare", "loss", "mean_delay"], xlabel="$lots_", ylabel=["hits", "lost", "s"])
    assert [heights(ax)[0] for ax in figure.axes] == [[0.5, 0.51], [0.75, 0.745], [5, 5.1]]
    assert [(ax.get_xlabel(), ax.get_ylabel()) for ax in figure.axes] == [("$lots_", y) for y in ("hits", "lost", "s")]
    assert words(figure).count("qcr") == 1 and said(figure).count("95% intervals") == 1
    assert ["%" in ax.get_yticklabels()[0].get_text() for ax in figure.axes] == [False, True, False]
    with pytest.raises(jc.InputError, match="for each measure"):
        jc.plot(results, measure=["welfare", "mean_delay"], ylabel="hits")


@pytest.mark.parametrize(
    ("measure", "along"),
    [
        ("delay_cdf", "delay"),
        ("delay_percentile", "percentile"),
        ("welfare_by_class", "node_class"),
        ("welfare_by_node", "node"),
        ("welfare_by_item", "item"),
        ("mean_delay_series", "time"),
    ],
)
def test_a_measure_is_drawn_along_its_own_dimension(measure, along):
    results = run()
    results[measure] = results["welfare"] * xr.DataArray([0.5, 1, 2], {along: [1, 10, 100]})
    (ax,) = jc.plot(results, measure=measure).axes
    assert heights(ax) == [[0.25, 0.5, 1], [0.2, 0.4, 0.8]] and ax.get_xlabel() == along
    assert heights(jc.plot(results, measure=measure, against="qcr").axes[0])[1] == [-0.05, -0.1, -0.2]
    with pytest.raises(jc.InputError, match="has no loss"):
        jc.plot(results, measure=measure, loss=True)


def test_a_swept_key_may_be_called_delay():
    results = run(delay=[1, 2])
    assert jc.plot(results, measure="welfare").axes[0].get_xlabel() == "utility.delay"
    with pytest.raises(jc.InputError, match="record = "):
        jc.plot(results, kind="distribution", measure="welfare")


def test_the_bound_and_the_note_go_with_the_optimum():
    results = run(tau=[1, 2]).assign(welfare_bound=2.5, poisson_optimal_welfare=3.0)
    results = results.assign(expected_welfare=results["welfare"]).assign_attrs(optimum_note="It ignores churn.")
    figure = jc.plot(results)
    assert heights(figure.axes[0])[1:3] == [[2, 2], [2.5, 2.5]]
    assert "upper bound" in said(figure) and "ignores churn" in said(figure)
    assert "churn" in said(jc.plot(results, loss=True)) and "churn" not in said(jc.plot(results, against="qcr"))
    figure = jc.plot(results, measure="expected_welfare")
    assert heights(figure.axes[0]) == [[0.5, 0.51], [3, 3], [0.4, 0.41]] and "Poisson" in said(figure)


def test_an_undefined_loss_is_said_and_not_drawn():
    results = run(tau=[1, 2])
    results["optimal_welfare"][0] = 0
    figure = jc.plot(results, loss=True)
    assert "optimum is 0" in said(figure) and "unfinished" not in said(figure) and "infinity" not in said(figure)
    assert np.isnan(heights(figure.axes[0])[0]).tolist() == [True, False]


def sampled(points, **grid):
    """The welfare of qcr is log10(tau) + 2 nu, and that of lazy is nu."""
    ranges = {("tau",): {"from": 1, "to": 10, "log": True}, ("nu",): {"from": 0, "to": 1}}
    drawn = {key: ("point", values) for (key,), values in sample.draw({("points",): points} | ranges, 0).items()}
    results = run(point=range(points), **grid).assign_coords(drawn).assign_attrs(sampled="tau nu")
    weight = xr.DataArray([1, 0], dims="policy")
    return results.assign(welfare=0 * results["welfare"] + weight * np.log10(results.tau) + (1 + weight) * results.nu)


def test_a_sampled_study_has_scatter_panels_and_bars():
    results = sampled(4096)
    figure = jc.plot(results)
    tau, nu, bars = figure.axes
    assert (tau.get_xscale(), nu.get_xscale(), nu.lines[1].get_linestyle()) == ("log", "linear", "None")
    np.testing.assert_allclose(nu.lines[1].get_xydata(), np.c_[results["nu"], results["nu"]][:2000])
    assert [bar.get_width() for bar in bars.patches] == pytest.approx([0.2, 0.8, 0.2, 0.8, 0, 1, 0, 1], abs=0.01)
    assert "first 2,000 of 4,096" in said(figure)


def test_parts_of_the_figure_of_a_sampled_study():
    results = sampled(64, flag=[True, False])
    assert [ax.get_title() for ax in jc.plot(results).axes] == ["flag = true", "", "", "flag = false", "", ""]
    one = {"flag": True, "policy": "lazy"}
    assert len(jc.plot(results, x="nu", select=one, ax=Figure().subplots()).axes[0].lines) == 1
    assert len(jc.plot(results, kind="shares", select=one).axes[0].patches) == 4
    assert "No shares are drawn" in said(jc.plot(sampled(8)))
    with pytest.raises(jc.InputError, match=r"\[sample\]"):
        jc.plot(run(), kind="shares")


def test_only_what_is_drawn_is_averaged(monkeypatch):
    from jaxcache.results import statistics

    sizes, figures = [], statistics.figures
    monkeypatch.setattr(statistics, "figures", lambda data, *rest: sizes.append(data.sizes) or figures(data, *rest))
    figure = jc.plot(run(["qcr"], tau=np.arange(5000), kind=list("abcdefghij")), kind="sweep")
    assert [(size["tau"], size["kind"]) for size in sizes] == [(2000, 7)] and "2,000 of the 5,000" in said(figure)
    assert figure.axes[0].lines[0].get_xydata()[-1] == pytest.approx([4999, 0.5 + 0.01 * 49_990])
