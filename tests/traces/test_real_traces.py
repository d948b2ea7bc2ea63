"""Published traces against counts made apart from this package. None of them may be kept in the repository."""

import os
from collections import Counter
from pathlib import Path

import pytest

from jaxcache.errors import JaxcacheWarning
from jaxcache.traces import read_contacts, read_requests


@pytest.fixture
def haggle():
    if "JAXCACHE_HAGGLE" not in os.environ:
        pytest.skip("JAXCACHE_HAGGLE does not name a folder of Haggle traces")
    return Path(os.environ["JAXCACHE_HAGGLE"])


@pytest.mark.parametrize(
    ("name", "nodes", "contacts"),
    [
        ("hospital.dat.gz", 75, 14_037),
        ("hypertext-2009.txt", 113, 9_865),
        ("workplace.dat", 92, 4_592),
        ("out.sociopatterns-infectious", 410, 10_494),
        ("satellite-contact-plan.txt", 48, 1_592),
    ],
)
def test_counts(shared, name, nodes, contacts):
    trace = read_contacts(shared / "traces" / name)
    assert (trace.nodes, len(trace.start)) == (nodes, contacts)


def test_classes(shared):
    folder = shared / "traces"
    assert Counter(read_contacts(folder / "hospital.dat.gz").classes) == {"ADM": 8, "MED": 11, "NUR": 27, "PAT": 29}
    departments = folder / "workplace-departments.dat"
    trace = read_contacts(folder / "workplace.dat", class_file=departments)
    assert dict(zip(trace.labels, trace.classes, strict=True)) == dict(
        map(str.split, departments.read_text().splitlines())
    )


def test_cabspotting(shared):
    folder = shared / "traces" / "cabspotting"
    with pytest.warns(JaxcacheWarning, match="empty files: 2; wild fixes"):
        trace = read_contacts(folder, max_gap=300)
    assert trace.nodes == 48
    assert trace.reading["fixes"] == sum(len(file.read_text().splitlines()) for file in folder.iterdir())


def test_nasa(shared):
    path = shared / "traces" / "nasa-1995.log"
    log = read_requests(path)
    assert (len(log.clients), len(log.time)) == (857, 7_084)
    hosts = Counter(line.split()[0] for line in path.read_text().splitlines())
    assert len(read_requests(path, top_clients=28).time) == sum(count for _, count in hosts.most_common(28))


def test_infocom_2006(haggle):
    trace = read_contacts(haggle / "Infocom06")
    assert (trace.nodes, len(trace.start)) == (98, 148_784)
    assert read_contacts(haggle / "Infocom06", ids="21-98").nodes == 78


def test_infocom_2005_is_the_same_in_both_formats(haggle):
    assert read_contacts(haggle / "contacts.Exp3.dat").nodes == 264
    trace = read_contacts(haggle / "contacts.Exp3.dat", ids="1-41")
    assert (trace.nodes, len(trace.start)) == (41, 17_712)
    events = read_contacts(haggle / "Haggle3-Infocom5.txt")  # numbers its nodes from 0
    for column in ("start", "end", "first", "second"):
        assert getattr(events, column).tolist() == getattr(trace, column).tolist()
