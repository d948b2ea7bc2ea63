"""The formats of moving nodes, each written from the same paths and held against distances taken at many times."""

import itertools
import zipfile
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest

from jaxcache.errors import InputError, JaxcacheWarning
from jaxcache.traces import read_contacts
from jaxcache.traces.formats import _xml
from jaxcache.traces.formats.bonnmotion import recognises
from jaxcache.traces.options import Options
from jaxcache.traces.reader.source import Source
from jaxcache.traces.reading import Reading

END = 4000
METRES = 6_371_008.8 * np.pi / 180  # in a degree along the equator


def random_paths(seed, longest):
    """For each of four nodes, waypoints of (time, x, y) from 0 to END, at most `longest` seconds apart."""
    generator = np.random.default_rng(seed)
    paths = []
    for _ in range(4):
        time = np.cumsum(generator.integers(longest // 4, longest, 4 * END // longest + 1))
        time = [0, *time[time < END - longest // 4].tolist(), END]
        paths.append(list(zip(time, *generator.uniform(200, 900, (2, len(time))).round(2).tolist(), strict=True)))
    return paths


def assert_follows(trace, paths):
    clock = np.arange(0.5, END)
    places = [np.interp(clock, time, x) + 1j * np.interp(clock, time, y) for time, x, y in map(np.transpose, paths)]
    assert trace.nodes == len(paths) and len(trace.start) > 3
    for a, b in itertools.combinations(range(len(paths)), 2):
        own = (trace.first == a) & (trace.second == b)
        start, end = trace.start[own, None] + trace.origin, trace.end[own, None] + trace.origin
        inside, distance = ((start <= clock) & (clock <= end)).any(axis=0), abs(places[a] - places[b])
        assert inside[distance < 199.9].all() and not inside[distance > 200.1].any()


def fixes(paths):
    return sorted((time, node, x, y) for node, path in enumerate(paths) for time, x, y in path)


def bonnmotion(paths):
    return "".join(" ".join(f"{float(number)}" for waypoint in path for number in waypoint) + "\n" for path in paths)


def ns2(paths):
    lines = ["set god_ [God instance]", '$ns_ at 5.0 "$god_ set-dist 0 1 2"']
    for node, path in enumerate(paths):
        for (start, *here), (end, x, y) in itertools.pairwise(path):
            speed = np.hypot(x - here[0], y - here[1]) / (end - start)
            lines.append(f'$ns_ at {start} "$node_({node}) setdest {x} {y} {speed}"')
        lines += [f"$node_({node}) set {axis}_ {at}" for axis, at in zip("XYZ", [*path[0][1:], 0], strict=True)]
    return "\n".join(lines)


def sumo_xml(paths, settings="", scale=1):
    steps = (
        f'<timestep time="{time}.00"><vehicle id="{node}" x="{x / scale}" y="{y / scale}" type="car"/></timestep>'
        for time, node, x, y in fixes(paths)
    )
    return f'<?xml version="1.0"?>\n<!-- {settings} -->\n<fcd-export>{"".join(steps)}</fcd-export>'


def sumo_csv(paths):
    rows = "".join(f"{time}.00;;;;;\n{time}.00;90.00;{node};;{x};{y}\n" for time, node, x, y in fixes(paths))
    return "timestep_time;vehicle_angle;vehicle_id;vehicle_edge;vehicle_x;vehicle_y\n" + rows


def sumo_plain(paths):
    rows = "".join(f"{time}.00; ; ;;;;\n{time}.00;{node};{x};{y};90.00;car;1.00\n" for time, node, x, y in fixes(paths))
    return "time;id;x;y;angle;type;speed\n" + rows


def one_movement(paths):
    return f"0 {END} 0 900 0 900\n" + "".join("{} {} {} {}\n".format(*fix) for fix in fixes(paths))


def sumo_geo(paths):
    return sumo_xml(paths, '<fcd-output.geo value="true"/>', METRES)


@pytest.mark.parametrize("write", [bonnmotion, ns2, sumo_xml, sumo_geo, sumo_csv, sumo_plain, one_movement])
def test_a_simulators_waypoints_are_followed_however_far_apart(save, write):
    paths = random_paths(len(write.__name__), 1500)
    assert_follows(read_contacts(save(write(paths))), paths)


def stamp(time, between="T"):
    return f"{datetime.fromtimestamp(time, UTC):%Y-%m-%d{between}%H:%M:%S}"


def gpx(tracks):
    point = '<trkpt lat="{}" lon="{}"><name>a point</name><time>{}Z</time></trkpt>'
    body = "".join(
        f"<trk><name>{name}</name><link><text>no name</text></link><trkseg>"
        + "".join(point.format(y / METRES, x / METRES, stamp(time)) for time, x, y in path)
        + "</trkseg></trk>"
        for name, path in tracks
    )
    return f'<gpx xmlns="http://www.topografix.com/GPX/1/1"><metadata><time>{stamp(9)}Z</time></metadata>{body}</gpx>'


def test_gpx_in_one_file_or_one_for_each_node(save, tmp_path, monkeypatch):
    monkeypatch.setattr(_xml, "BLOCK", 999)
    paths = random_paths(0, 120)
    halves = [(node, part) for node, path in enumerate(paths) for part in (path[:9], path[9:])]
    assert_follows(read_contacts(save(gpx(halves))), paths)
    for node, path in enumerate(paths):
        (tmp_path / f"{node}.gpx").write_text(gpx([("Monday", path[:9]), ("Tuesday", path[9:])]))
    assert_follows(read_contacts(tmp_path), paths)
    with pytest.warns(JaxcacheWarning, match="points without a time: 1"):
        read_contacts(save(gpx(halves).replace(f"<time>{stamp(0)}Z</time>", "", 1)))
    with pytest.raises(InputError, match="only the node 'ann'"):
        read_contacts(save(gpx([("ann", paths[0])])))


def test_geolife_as_folders_or_packed(tmp_path):
    paths = random_paths(1, 120)
    head = "Geolife trajectory\nWGS 84\nAltitude is in Feet\nReserved 3\n0,2,255,My Track,0,0,2,8421376\n0\n"
    files = {"User Guide.pdf": "\0", "Data/000/labels.txt": "Start Time\tEnd Time\tTransportation Mode\n"}
    for (node, path), half in itertools.product(enumerate(paths), range(2)):
        rows = (f"{y / METRES},{x / METRES},0,-777,0,{stamp(time, ',')}\r\n" for time, x, y in path[half::2])
        files[f"Data/00{node}/Trajectory/{half}.plt"] = head + "".join(rows)
    with zipfile.ZipFile(tmp_path / "packed.zip", "w") as archive:
        for name, text in files.items():
            archive.writestr(name, text)
        archive.extractall(tmp_path / "plain")
    for source in ("plain", "packed.zip"):
        trace = read_contacts(tmp_path / source)
        assert trace.labels == ("000", "001", "002", "003")
        assert_follows(trace, paths)
    (tmp_path / "plain/Data/002/Trajectory/1.plt").write_text(head + "north,1,0,0,0,1970-01-01,00:00:00\n")
    with pytest.raises(InputError, match=r"002/Trajectory/1\.plt: line 7: "):
        read_contacts(tmp_path / "plain")


@pytest.mark.parametrize(
    "text", ["0 40 0 999 0 999\n0 0 0 0\n0 1 500 0\n40 0 1000 0\n", "0.0 0.5 0 40 999.5 0\n0.0 500.0 0"]
)
def test_a_node_stays_at_its_last_waypoint(save, listed, text):
    form = "one-movement" if text.count("\n") > 1 else "bonnmotion"
    ((_, _, start, end),) = listed(read_contacts(save(text), format=form))
    assert (start, end) == pytest.approx((12, 28), abs=0.02)


def test_bonnmotion_with_long_lines_and_with_heights(save, listed):
    still = " ".join(f"{time}.0 0.5 0.5" for time in range(9000))
    assert len(still) > 100_000
    assert listed(read_contacts(save(f"{still}\n0.0 100.5 0.5\n"))) == [("0", "1", 0, 8999)]
    assert listed(read_contacts(save("#3D\n0 0 0 0\n0 0 0 1000 100 0 0 0\n"))) == [("0", "1", 80, 100)]
    flat = save("# saved without #3D\n0 0 0\n0 1000 0 100 0 0\n")
    assert listed(read_contacts(flat, format="bonnmotion")) == [("0", "1", 80, 100)]
    with pytest.raises(InputError, match="line 2: has 4 numbers"):
        read_contacts(save("0 0 0\n0 1 1 5\n"), format="bonnmotion")


@pytest.mark.parametrize(
    ("commands", "times"),
    [
        ("10 setdest 0 0 10", [(90, 110)]),
        ("0 setdest 0 0 10, 90 setdest 1000 0 20", [(80, 95)]),
        ("0 setdest 0 0 10, 50 setdest 0 0 0, 200 setdest 0 0 100", [(203, 205)]),
        ("0 setdest 900 0 10, 50 setdest 0 0 100", [(57, 59)]),
        ("20 set X_ -100, 30 set X_ -1000, 40 setdest -900 0 10", [(20, 30)]),
    ],
)
def test_ns2_commands_that_interrupt_or_wait(save, listed, commands, times):
    """Node 1 starts 1000 m east of node 0, which never moves."""
    lines = ["$node_(0) set X_ 0", "$node_(1) set X_ 1000", '# $ns_ at 1 "$node_(1) setdest 0 0 99"']
    lines += ['$ns_ at {} "$node_(1) {}"'.format(*command.split(" ", 1)) for command in commands.split(", ")]
    assert listed(read_contacts(save("\n".join(lines)))) == [("0", "1", *span) for span in times]


def test_ns2_scripts_that_leave_something_open(save):
    with pytest.raises(InputError, match=r"line 2: .*Tcl is not run"):
        read_contacts(save("$node_(0) set X_ 0\n$node_($i) set X_ $x\n"))
    with pytest.warns(JaxcacheWarning, match="node 1 is given no place"):
        assert read_contacts(save('$node_(0) set X_ 0\n$ns_ at 0 "$node_(1) setdest 500 0 10"')).duration == 20


def test_ns2_moves_that_run_on_long_after_the_last_command_are_told(save):
    moves = "".join(f'$ns_ at {10 * k} "$node_(1) setdest {1000 * (k % 2)} 0 1"\n' for k in range(6))
    path = save("$node_(0) set X_ 0\n$node_(1) set X_ 0\n" + moves)
    with pytest.warns(JaxcacheWarning, match="commands end at 50 s, and moves at 1050; set end"):
        assert read_contacts(path).duration == 250
    assert read_contacts(path, end=60).duration == 60


def test_bonnmotion_whose_nodes_start_late(save):
    paths = [path[node % 2 :] for node, path in enumerate(random_paths(0, 600))]
    path = save(bonnmotion(paths))
    assert read_contacts(path).digest == read_contacts(path, format="bonnmotion").digest


def test_sumo_persons_and_types_in_every_form(save, listed, tmp_path):
    step = '<timestep time="{}"><vehicle id="0" x="0" y="{y}" type="bus"><person id="0" x="0" y="{y}" type="p"/>'
    step += '</vehicle><container id="box" x="0" y="0"/><person id="1" x="0" y="900" type="p"/></timestep>'
    xml = save(f"<fcd-export>{step.format(0, y=0)}{step.format(90, y=900)}</fcd-export>")
    rows = "{0};0;0;{y};bus;;;;\n{0};;;;;0;0;{y};p\n{0};;;;;1;0;900;p\n"
    header = [
        "timestep_time",
        *(f"{kind}_{name}" for kind in ("vehicle", "person") for name in ("id", "x", "y", "type")),
    ]
    table = save(";".join(header) + "\n" + rows.format(0, y=0) + rows.format(90, y=900))
    pd.read_csv(table, sep=";").to_parquet(tmp_path / "fcd.parquet")
    for source in (xml, table, tmp_path / "fcd.parquet"):
        trace = read_contacts(source, class_column="type")
        assert listed(trace) == [("0", "person 0", 0, 90), ("0", "person 1", 70, 90), ("person 0", "person 1", 70, 90)]
        assert trace.classes == ("bus", "p", "p")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('<!DOCTYPE gpx [<!ENTITY a "aaaa"><!ENTITY b "&a;&a;">]>\n<gpx>&b;</gpx>', "declares an entity"),
        ('<!DOCTYPE gpx [<!ENTITY a SYSTEM "absent.txt">]>\n<gpx>&a;</gpx>', "declares an entity"),
        ("<gpx>" + "<a>" * 200, "over 100 deep"),
        ("<gpx>" + "a " * 60_000 + "</gpx>", "longer than the limit"),
        ("<gpx>\n<trk>\n</gpx>", "line 3: is not XML"),
        ("<gpx></gpx>", "no track point"),
        ('<gpx><trkpt lat="north" lon="1"><time>2020-01-01</time></trkpt></gpx>', "line 1: the latitude 'north'"),
        ("<fcd-export></fcd-export>", "no vehicle or person"),
        ('<?xml version="1.0"?>\n<kml></kml>', "is XML or JSON"),
    ],
    ids=lambda text: text[:20],
)
def test_bad_xml_names_its_cause(save, text, message):
    with pytest.raises(InputError, match=message):
        read_contacts(save(text))


def test_xml_that_was_cut_short_or_declares_its_encoding(save):
    paths = random_paths(0, 1500)
    whole = sumo_xml(paths).replace('id="0"', 'id="Ян"').replace('"1.0"', '"1.0" encoding="KOI8-R"', 1).encode("koi8-r")
    assert "Ян" in read_contacts(save(whole)).labels
    with pytest.warns(JaxcacheWarning, match="broken lines"):
        assert read_contacts(save(whole[:-5]), skip_broken=True).digest == read_contacts(save(whole)).digest


def test_degrees_are_not_taken_for_metres(save, listed):
    """a and b are 111 m apart, and c is 7 km away."""
    places = {"a": (11.5, 48.1), "b": (11.5, 48.101), "c": (11.6, 48.1)}
    rows = [(node, time, x + time / 1e4, y) for time in (0, 10) for node, (x, y) in places.items()]
    frame = pd.DataFrame(rows, columns=["id", "time", "x", "y"])
    with pytest.raises(InputError, match="set coordinates to 'degrees' or 'metres'"):
        read_contacts(frame)
    assert listed(read_contacts(frame, coordinates="degrees")) == [("a", "b", 0, 10)]
    assert len(read_contacts(frame, coordinates="metres").start) == 3
    with pytest.warns(JaxcacheWarning, match="was read in metres"):
        read_contacts(frame, radius=0.01)
    assert len(read_contacts(frame.assign(x=frame.x + frame.time)).start) == 3  # people who walk about a room


def test_an_id_that_numbers_the_rows_gives_way(listed):
    frame = pd.DataFrame({"id": range(4), "user_id": list("pqpq"), "t": [0, 0, 60, 60], "lat": 48.1, "lon": 11.5})
    assert listed(read_contacts(frame)) == [("p", "q", 0, 60)]


@pytest.mark.parametrize("text", ["0.0 1.0 2.0\n0.0 2.0 3.0\n", "0 12.5 1 2 1 0\n", "0 1 20 30 1 0\n0 2 25 40 1 0\n"])
def test_contacts_that_start_with_zero_are_not_bonnmotion(text):
    assert not recognises(Source({"": text.encode()}, Reading("", Options())))
