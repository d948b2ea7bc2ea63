import fsspec
import pytest
import xarray as xr
from click.testing import CliRunner

import jaxcache as jc
from jaxcache.cli import main


@pytest.fixture
def s3(s3_server):
    """A client of its own, as another machine would have."""
    return fsspec.filesystem("s3", skip_instance_cache=True)


def test_a_store_is_grown_and_repaired(study, bucket, s3, work):
    url, study = f"{bucket}/deep/out.zarr", study | {"policies": {"lru": {}}}
    jc.run(study, url, chunk_size=4)
    s3.pipe_file(f"{url}/cost/c/1/0/0", s3.cat_file(f"{url}/cost/c/1/0/0")[:-3])
    s3.rm_file(f"{url}/requests/c/1/0/0")
    named = "cost/c/1/0/0 .* is corrupt; requests/c/1/0/0 .* is missing"
    with pytest.warns(jc.JaxcacheWarning, match=named):
        assert jc.load(url)["done"].sum() == 4
    study["sweep"] = {"pricing.rebate": [0.1, 0.3, 0.7]}
    work()
    with pytest.warns(jc.JaxcacheWarning, match=named):
        grown = jc.run(study, url)
    assert work() == {"done": 8, "solved": 1}
    xr.testing.assert_identical(grown, jc.run(study))
    xr.testing.assert_equal(xr.open_zarr(url, chunks=None), grown)
    assert s3.ls(f"{bucket}/deep") == [url.removeprefix("s3://")]


def test_a_store_that_came_after_a_listing_is_found(bucket, s3, released, output, work):
    scenario, url = released("cost-unfinished"), f"{bucket}/out.zarr"
    s3.pipe_file(f"{bucket}/notes.txt", b"mine")
    assert len(fsspec.filesystem("s3").ls(bucket)) == 1
    with pytest.raises(jc.InputError, match="there is no"):
        jc.load(url)
    s3.put(f"{output}/", url, recursive=True)
    assert jc.run(scenario, url)["done"].all() and work()["done"] == 10


def test_a_zipped_store_is_read(bucket, s3, archives):
    s3.put(str(archives / "fluid.zip"), f"{bucket}/fluid.zip")
    xr.testing.assert_identical(jc.load(f"{bucket}/fluid.zip"), jc.load(archives / "fluid.zip"))


def test_a_bare_or_absent_bucket_is_named(study, bucket, s3):
    for url, message in {bucket: "name a store within it", f"{bucket}-absent/out.zarr": "cannot write"}.items():
        with pytest.raises(jc.InputError, match=message):
            jc.run(study, url)
        with pytest.raises(jc.InputError, match="there is no"):
            jc.load(url)
    assert not s3.ls(bucket)


def test_a_dead_endpoint_is_one_line(s3_server, closed_port, monkeypatch):
    import s3fs

    endpoint = f"http://127.0.0.1:{closed_port()}"
    monkeypatch.setitem(fsspec.config.conf, "s3", {"endpoint_url": endpoint})
    monkeypatch.setattr(s3fs.S3FileSystem, "retries", 1)
    shown = CliRunner().invoke(main, ["show", "s3://results/out.zarr"])
    assert shown.exit_code == 2 and shown.stderr.count("\n") == 1 and endpoint in shown.stderr
