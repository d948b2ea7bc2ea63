import json
import os
import shutil
import socket
import time
import uuid
from pathlib import Path

import pytest

import jaxcache as jc
from jaxcache.study import workers


@pytest.fixture
def study(cost):
    """A tiny study of cost, the one that the archives `cost` and `cost-unfinished` hold."""
    return cost | {"replicates": 4, "sweep": {"pricing.rebate": [0.3, 0.7]}}


@pytest.fixture
def output(tmp_path):
    return tmp_path / "out.zarr"


@pytest.fixture
def work(monkeypatch):
    """Counts the cells (`done`) and the points (`solved`) that this process works out."""
    sizes, do_task = [], workers.do_task
    monkeypatch.setattr(workers, "do_task", lambda plan, task, *rest: sizes.append(task) or do_task(plan, task, *rest))

    def since_last_asked():
        counts = {flag: sum(task.size for task in sizes if task.flag == flag) for flag in ("done", "solved")}
        sizes.clear()
        return counts

    return since_last_asked


@pytest.fixture
def files():
    return lambda folder: {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="session")
def archives():
    """Stores that the first release wrote, from the scenarios in their attributes. Never write them anew."""
    return Path(__file__).with_name("format-1")


@pytest.fixture
def released(archives, output):
    """Unpacks one of the archives as `output`, and gives its scenario."""

    def unpack(name):
        shutil.unpack_archive(archives / f"{name}.zip", output)
        return json.loads(jc.load(output).attrs["scenario"])

    return unpack


@pytest.fixture
def edit_root():
    def edit(store, **attributes):
        root = json.loads((store / "zarr.json").read_text())
        root["attributes"] |= attributes
        (store / "zarr.json").write_text(json.dumps(root))

    return edit


@pytest.fixture(scope="session")
def wait_for():
    def wait(condition):
        deadline = time.monotonic() + 240
        while not condition():
            assert time.monotonic() < deadline
            time.sleep(0.01)

    return wait


@pytest.fixture(scope="session")
def closed_port():
    def find():
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            return probe.getsockname()[1]

    return find


@pytest.fixture(scope="session")
def s3_server():
    """moto's server, with every client of this process and its children pointed at it and at nothing else."""
    from moto.server import ThreadedMotoServer

    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_S3"))]:
            patch.delenv(name)
        settings = {
            "AWS_ACCESS_KEY_ID": "made-up",
            "AWS_SECRET_ACCESS_KEY": "made-up",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_CONFIG_FILE": os.devnull,
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_MAX_ATTEMPTS": "1",
            "no_proxy": "127.0.0.1",
        }
        for name, value in settings.items():
            patch.setenv(name, value)
        server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
        server.start()
        patch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{server.get_host_and_port()[1]}")
        yield
        server.stop()


@pytest.fixture
def bucket(s3_server):
    import fsspec

    name = f"results-{uuid.uuid4().hex}"
    fsspec.filesystem("s3").mkdir(name)
    return f"s3://{name}"
