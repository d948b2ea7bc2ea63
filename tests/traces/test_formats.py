"""What all formats promise: to be found by name or by sign, to own up to a guess, and to give advice that works."""

import gc
import importlib
import json
import re
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import pyarrow as pa
import pytest
from click.testing import CliRunner

import jaxcache
from jaxcache.cli.trace import trace
from jaxcache.errors import InputError, JaxcacheWarning
from jaxcache.traces import read_contacts, read_requests, reading
from jaxcache.traces.options import FORMATS


def summary(path, *flags):
    with warnings.catch_warnings(action="ignore", category=JaxcacheWarning):
        return json.loads(CliRunner().invoke(trace, [str(path), "--json", *flags], catch_exceptions=False).stdout)


@pytest.mark.parametrize(
    ("name", "flags", "expected", "warning"),
    [
        ("degrees-as-xy.csv", "--coordinates degrees", {"nodes": 3, "contacts": 1}, None),
        ("static.one", "", {"nodes": 3, "contacts": 2}, None),
        ("row-id.csv", "", {"nodes": 2, "contacts": 1}, None),
        ("long-leg.csv", "", {"nodes": 3, "contacts": 1}, "max_gap cut 2,120 s"),
        ("long-leg.csv", "--max-gap 1120", {"nodes": 3, "contacts": 2}, None),
        ("fixed-link.ccp", "", {"nodes": 3, "contacts": 3}, None),
        ("id-case.csv", "", {"nodes": 5}, "differ only in case"),
        ("twitter.csv", "", {"requests": 5, "items": 3, "clients": 2}, None),
        ("umass.dat", "", {"requests": 4, "items": 3, "clients": 3}, None),
        ("time-id-size.tr", "", {"requests": 8, "items": 3}, "taken for 'time,item,size'"),
        ("time-id-size.csv", "", {"requests": 4, "items": 3}, None),
        ("wiki.tsv", "", {"requests": 3, "items": 2}, "one client's"),
        ("cloudfront.log", "", {"requests": 3, "items": 2, "clients": 2}, None),
        ("ns2.tcl", "", {"nodes": 3, "contacts": 1}, None),
        ("bonnmotion.movements", "", {"nodes": 3}, None),
        *(
            (name, "", {"nodes": 2, "contacts": 1}, None)
            for name in ("sumo-fcd.csv", "sumo-fcd.xml", "track.gpx", "plt")
        ),
    ],
)
def test_the_shared_cases(shared, name, flags, expected, warning):
    found = summary(shared / "cases" / "files" / name, *flags.split())
    assert {key: found[key] for key in expected} == expected
    assert [warning in message for message in found["reading"]["warnings"]] == [True] * bool(warning)


def test_every_format_says_what_it_holds_and_is_in_the_manual():
    manual = (Path(__file__).parents[2] / "docs" / "traces.md").read_text()
    for name in FORMATS:
        holds = importlib.import_module(f"jaxcache.traces.formats.{name.replace('-', '_')}").HOLDS
        assert holds in ("contacts", "requests", "positions", "simulated positions", "waypoints")
        assert f"| `{name}` |" in manual


@pytest.mark.parametrize("name", FORMATS)
def test_a_wrong_format_is_refused_and_never_crashes(save, name):
    with pytest.raises(InputError):
        summary(save("just a few\nplain words\n"), "--format", name)


def test_a_new_format_is_one_file(tmp_path):
    """The manual's example, in a copy of the package."""
    manual = (Path(__file__).parents[2] / "docs" / "traces.md").read_text()
    package = shutil.copytree(Path(jaxcache.__file__).parent, tmp_path / "jaxcache")
    (package / "traces" / "formats" / "beacons.py").write_text(re.search(r"```py\n(.*?)```", manual, re.S)[1])
    (tmp_path / "log").write_text("BEACON 100 -70 a b\nBEACON 120 -71 a b\nBEACON 500 -60 b c\n")
    code = "from jaxcache.traces import read_contacts as read; t = read('log'); print(t.reading['format'], *t.end)"
    assert subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True) == "beacons 20.0 400.0\n"


@pytest.mark.parametrize(
    ("read", "text", "doubt"),
    [
        (read_contacts, "1 2 100 150 9\n2 3 200 260 4\n", "what follows column 4 was not read"),
        (read_contacts, "100 a b 7\n200 a c 7\n", "what follows column 3 was not read"),
        (read_contacts, "1 2 100 5\n1 3 200 20\n", "taken for a duration"),
        (read_contacts, "010 7 9\n030 8 7\n070 9 8\n090 7 9\n", "column 3 may be the time instead"),
        (read_contacts, "".join(f"{k}00 {k % 3} {k % 3}50\n" for k in range(1, 9)), "like the sizes of items"),
        (read_contacts, "".join(f"{k}00 u{k} song{k}\n" for k in range(1, 50)), "no node is in both columns"),
        (read_contacts, "time,obj_id,obj_size\n100,7,512\n200,8,20\n", "a heading names items"),
        (read_requests, "".join(f"{k}00 {k % 3} {k % 3}50\n" for k in range(1, 9)), "may be 'time,client,item'"),
        (read_requests, "who,url,time\nann,/a,5\n", "no heading names the client"),
        (read_requests, "5 a\n6 b\n", "taken for 'time,item'"),
    ],
)
def test_a_guess_is_told_and_the_columns_that_it_names_settle_it(save, read, text, doubt):
    path = save(text)
    with pytest.warns(JaxcacheWarning, match=doubt) as caught:
        guessed = read(path)
    columns = re.search(r"taken for '(.*?)'", str(caught[0].message))[1]
    assert read(path, columns=columns).digest == guessed.digest
    assert summary(path, "--columns", columns)["digest"] == guessed.digest


def test_the_advice_to_read_a_table_as_demand_works(save):
    path = save("1 2 5 1300000000\n2 3 1 1300000100\n1 3 4 1300000900\n")
    assert "with format 'requests'" in summary(path)["reading"]["warnings"][0]
    assert summary(path, "--format", "requests")["requests"] == 3


def test_a_format_of_the_other_kind_is_refused(save):
    with pytest.raises(InputError, match="'twitter' holds requests; read it as demand"):
        read_contacts(save("0,k,5,120,3,get,0\n"))
    with pytest.raises(InputError, match="'haggle' holds contacts; give it to the network"):
        read_requests(save("1 2 3 4\n"), format="haggle")


def test_a_fixed_link_lasts_the_whole_plan(save, listed):
    fixed = "a fixed p q 10mbit 0 0.1 0\n"
    plan = f"s loop 1\n{fixed}a contact 20 40 q r 1mbit 0 0.01 0\na contact 100 140 q r 1mbit 0 0.01 0\n"
    assert listed(read_contacts(save(plan))) == [("p", "q", 0, 140), ("q", "r", 20, 40), ("q", "r", 100, 140)]
    with pytest.raises(InputError, match="only fixed links"):
        read_contacts(save(fixed))
    assert read_contacts(save(fixed + "a contact 0 60 q r 1mbit 0 0.1 0")).end.tolist() == [60, 60]


def test_ids_that_differ_only_in_case_are_told(save):
    with pytest.warns(JaxcacheWarning, match="'ANN' and 'ann' differ only in case"):
        assert read_contacts(save("t,i,j\n0,ANN,bo\n50,ann,bo\n")).nodes == 3


def test_twitters_log_under_a_header(save):
    rows = "0,k1,5,120,3,get,0\n9,k2,5,70,4,set,60\n"
    headed = save("time,key,key_size,value_size,client_id,operation,ttl\n" + rows)
    assert read_requests(headed).digest == read_requests(save(rows)).digest
    assert read_requests(headed).sizes.tolist() == [120, 70]


def test_a_server_in_place_of_a_video_is_dropped_from_umass(save):
    videos = [("LLNWD", "clip"), ("GETVIDEO", "ash-v10.ash.youtube.com"), ("GETVIDEO", "clip&origin=a.youtube.com")]
    path = save("".join(f"{k} 1.1.1.1 2.2.2.2 {word} {video} 3.3.3.3\n" for k, (word, video) in enumerate(videos)))
    with pytest.warns(JaxcacheWarning, match="a server and no video: 1"):
        log = read_requests(path)
    assert (log.items, log.time.tolist()) == (("clip",), [0, 2])


def test_the_cells_are_freed_without_the_garbage_collector(save):
    """Else they add to the peak of memory while the rows are joined."""
    path = save("".join(f"{100 * k} a b\n" for k in range(20_000)))
    gc.collect()
    gc.disable()
    try:
        before = pa.total_allocated_bytes()
        read_contacts(path, step=0)
        assert pa.total_allocated_bytes() - before < 100_000
    finally:
        gc.enable()


def test_progress_is_shown_on_standard_error_if_asked_for_and_slow(save, capsys, monkeypatch):
    path = save("id,t,x,y\na,0,0,0\nb,0,5,0\n")
    read_contacts(path, progress=True)
    monkeypatch.setattr(reading, "PATIENCE", 0)
    read_contacts(path)
    assert capsys.readouterr() == ("", "")
    read_contacts(path, progress=True)
    assert "finding contacts" in capsys.readouterr().err
    result = CliRunner().invoke(trace, [str(path), "--json"])
    assert "finding contacts" in result.stderr and json.loads(result.stdout)["contacts"] == 1
