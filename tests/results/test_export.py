import json

import numpy as np
import pandas as pd
import pyarrow.parquet
import pytest
import xarray as xr
from click.testing import CliRunner

import jaxcache as jc
from jaxcache.cli import main
from jaxcache.results.export import export

READERS = {"csv": lambda path: pd.read_csv(path, engine="pyarrow"), "parquet": pd.read_parquet}


@pytest.fixture
def results(study, output):
    listed = {"points": [{"policies.lru.kind": "lru"}, {"demand.zipf": 0.5}], "pricing.rebate": [0.3, 0.7]}
    return jc.run(study | {"sweep": listed, "policies": {"lru": {}, 'два, "x"': {"kind": "split"}}}, output)


def test_netcdf_has_all_the_results(results, output, tmp_path):
    assert CliRunner().invoke(main, ["export", str(output), "-o", str(tmp_path / "out.nc")]).exit_code == 0
    read = xr.load_dataset(tmp_path / "out.nc")
    xr.testing.assert_equal(read, results)
    assert json.loads(read.attrs["versions"]) == results.attrs["versions"] and read["done"].dtype == bool
    assert read["cost"].attrs == results["cost"].attrs and isinstance(results.attrs["versions"], dict)


@pytest.mark.parametrize("ending", READERS)
def test_a_table_has_a_row_for_each_cell(results, tmp_path, monkeypatch, ending):
    monkeypatch.setattr("jaxcache.results.export._ROWS", 3)
    export(results, tmp_path / f"out.{ending}")
    table = READERS[ending](tmp_path / f"out.{ending}")
    expected = results.to_dataframe(results["done"].dims).reset_index()
    assert len(table) == 32 and {"zipf", "kind", "done"} < set(table)
    for name in ("point", "rebate", "policy", "replicate", "cost", "requests", "optimal_cost"):
        assert table[name].tolist() == expected[name].tolist()


@pytest.mark.parametrize("name, rows", [("delay-unfinished", 16), ("solve", 2), ("fluid", 10), ("classes", 8)])
def test_stores_of_format_1_are_exported(archives, tmp_path, name, rows):
    for ending in ("nc", "parquet"):
        export(archives / f"{name}.zip", tmp_path / f"out.{ending}")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "out.nc"), jc.load(archives / f"{name}.zip"))
    table = pyarrow.parquet.read_table(tmp_path / "out.parquet")
    assert len(table) == rows and json.loads(table.schema.metadata[b"scenario"])["seed"] == 3


def test_measures_choose_the_variables_and_so_the_rows(archives, tmp_path):
    flags = ["--measure", "allocation", "--measure", "relaxed_welfare"]
    CliRunner().invoke(main, ["export", str(archives / "solve.zip"), "-o", str(tmp_path / "out.csv"), *flags])
    table, solved = READERS["csv"](tmp_path / "out.csv"), jc.load(archives / "solve.zip")
    assert list(table) == ["tau", "node_class", "item", "allocation", "relaxed_welfare"]
    assert np.array_equal(table["allocation"], solved["allocation"].values.ravel())
    export(solved.isel(tau=0), tmp_path / "out.csv")
    assert READERS["csv"](tmp_path / "out.csv")["relaxed_welfare"].tolist() == [solved["relaxed_welfare"][0]]


def test_text_is_not_taken_for_a_formula(archives, tmp_path):
    export(jc.load(archives / "cost.zip").assign_coords(policy=["=1+1", "lru"]), tmp_path / "out.csv")
    assert set(pd.read_csv(tmp_path / "out.csv")["policy"]) == {"'=1+1", "lru"}


def test_bad_input_is_named_and_leaves_no_file(archives, tmp_path):
    for name, measures, message in [
        ("out.xlsx", None, r"\.nc, \.csv or \.parquet"),
        ("absent/out.csv", None, "a folder that exists"),
        ("out.csv", "costs", "did you mean 'cost'"),
    ]:
        with pytest.raises(jc.InputError, match=message):
            export(archives / "cost.zip", tmp_path / name, measures=measures)
    assert not list(tmp_path.iterdir())
