import itertools
import tarfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxcache.errors import InputError, JaxcacheWarning
from jaxcache.traces import proximity, read_contacts


def table(**tracks):
    rows = [(node, *fix) for node, fixes in tracks.items() for fix in fixes]
    return pd.DataFrame(rows, columns=["id", "time", "x", "y"])


def parked(x, y, times=range(0, 601, 60)):
    return [(time, x, y) for time in times]


def haversine(one, other):
    (north, east), (other_north, other_east) = np.radians(one), np.radians(other)
    half = np.sin((north - other_north) / 2) ** 2
    half += np.cos(north) * np.cos(other_north) * np.sin((east - other_east) / 2) ** 2
    return 2 * 6_371_000 * np.arcsin(np.sqrt(half))


def test_a_pass_between_two_fixes_is_found_exactly(listed):
    frame = table(a=parked(0, 0), b=[(0, -1000, 120), (200, 1000, 120)], c=parked(9000, 0))
    trace = read_contacts(frame)  # in range while |x| <= sqrt(200^2 - 120^2) = 160, at 10 m/s
    assert listed(trace) == [("a", "b", 84, 116)]
    assert trace.labels == ("a", "b", "c")
    assert listed(read_contacts(frame, radius=130)) == [("a", "b", 95, 105)]
    assert listed(read_contacts(frame, start=90, end=100)) == [("a", "b", 90, 100)]
    with pytest.raises(InputError, match="widen radius"):
        read_contacts(frame, radius=119)


@settings(max_examples=6)
@given(seed=st.integers(0, 1000), centre=st.sampled_from([(37.7, -122.4), (78.2, 15.6), (-16.8, 180.0)]))
def test_contacts_agree_with_distances_taken_every_second(seed, centre):
    generator = np.random.default_rng(seed)
    clock = np.arange(0.5, 1500)
    frames, places = [], []
    for node in range(7):
        time = np.cumsum(generator.choice([5, 40, 60, 90, 400], 20, p=[0.1, 0.3, 0.3, 0.25, 0.05]))
        steps = generator.uniform(-1, 1, (2, 20)) * np.minimum(np.diff(time, prepend=0), 60) * 8
        metres = np.clip(np.cumsum(steps, axis=1), -500, 500)
        place = np.array(centre)[:, None] + metres / 111_000 / np.array([[1], [np.cos(np.radians(centre[0]))]])
        frames.append(pd.DataFrame({"cab": node, "time": time, "lat": place[0], "lon": (place[1] + 180) % 360 - 180}))
        known = np.r_[False, np.diff(time) <= 300, False][np.searchsorted(time, clock)]
        places.append([np.where(known, np.interp(clock, time, axis), np.nan) for axis in place])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(proximity, "BATCH", 40)
        trace = read_contacts(pd.concat(frames).sample(frac=1, random_state=seed), start=0, max_gap=300)
    for a, b in itertools.combinations(range(7), 2):
        own = (trace.first == a) & (trace.second == b)
        inside = ((trace.start[own, None] <= clock) & (clock <= trace.end[own, None])).any(axis=0)
        distance = np.nan_to_num(haversine(places[a], places[b]), nan=1e9)
        assert inside[distance < 199.9].all() and not inside[distance > 200.1].any()
        assert (trace.start[own][1:] - trace.end[own][:-1] > 1e-3).all()


def test_a_long_gap_is_not_bridged(listed):
    frame = table(a=parked(0, 0, range(0, 1201, 60)), b=parked(50, 0, [0, 60, 120, 1000, 1060]))
    with pytest.warns(JaxcacheWarning, match="max_gap cut 880 s, 38.9% .* 300 to confirm that, or up to 880"):
        assert listed(read_contacts(frame)) == [("a", "b", 0, 120), ("a", "b", 1000, 1060)]
    assert read_contacts(frame, max_gap=300).reading["time_cut"] == {"max_gap": 880, "max_speed": 0}
    assert listed(read_contacts(frame, max_gap=880)) == [("a", "b", 0, 1060)]


@pytest.mark.parametrize("wild", [[300], [240, 300], [0], [600]])
def test_wild_fixes_make_no_contact(listed, wild):
    jumpy = [(time, 20_000 if time in wild else 10, 0) for time in range(0, 601, 60)]
    frame = table(a=parked(0, 0), b=jumpy, on_the_way=parked(10_000, 0), there=parked(20_000, 0))
    with pytest.warns(JaxcacheWarning, match=rf"wild fixes \(over 55 m/s\): {len(wild)}"):
        trace = read_contacts(frame)
    assert listed(trace) == [("a", "b", 60 if wild == [0] else 0, 540 if wild == [600] else 600)]
    assert len({contact[:2] for contact in listed(read_contacts(frame, max_speed=1000))}) == 3


def test_a_folder_of_cabs_plain_or_packed(tmp_path, listed):
    folder = tmp_path / "cabs"
    folder.mkdir()
    for name, latitude in {"ab": 37.75, "cd": 37.7517, "ef": 37.7536}.items():  # 189 m and then 211 m apart
        (folder / f"new_{name}.txt").write_text(
            "".join(f"{latitude} -122.4 0 {1211957000 + t}\n" for t in (120, 60, 0))
        )
    (folder / "_cabs.txt").write_text('<cab id="ab" updates="3"/>\n')
    (folder / "new_gh.txt").touch()
    with tarfile.open(tmp_path / "cabs.tgz", "w:gz") as archive:
        archive.add(folder, "cabs")
    for path in (folder, tmp_path / "cabs.tgz"):
        with pytest.warns(JaxcacheWarning, match="empty files: 1"):
            trace = read_contacts(path)
        assert (trace.labels, listed(trace)) == (("ab", "cd", "ef"), [("ab", "cd", 1211957000, 1211957120)])
    with pytest.raises(InputError, match="give the folder"):
        read_contacts(folder / "new_ab.txt")
    (folder / "new_gh.txt").write_text("37.7 -122.4 0 1211957000\n37.7 -122.4 0 1211957060\n37.7 west 0 1211957120\n")
    with pytest.raises(InputError, match=r"new_gh\.txt: line 3"):
        read_contacts(folder)


def test_a_movement_file_of_the_one(save, listed):
    path = save("0 20 0 500 0 500 0 0\n0 p0 0 0\n0 p1 30 0\n10 p0 0 0\n10 p1 10 0\n20 p0 0 0\n20 p1 30 0\n")
    for form in (None, "positions"):
        assert listed(read_contacts(path, radius=20, format=form)) == [("p0", "p1", 5, 15)]


@pytest.mark.parametrize(("gap", "speed", "doubt"), [(400, 1, "gaps up to 1200 s"), (10, 100, "up to 300 m/s")])
def test_the_limits_stretch_to_rare_fixes_and_fast_nodes(listed, gap, speed, doubt):
    side_by_side = {node: [(gap * k, speed * gap * k, y) for k in range(12)] for node, y in (("a", 0), ("b", 50))}
    with pytest.warns(JaxcacheWarning, match=doubt):
        assert listed(read_contacts(table(**side_by_side))) == [("a", "b", 0, 11 * gap)]


def test_coordinates_that_cannot_be(listed):
    frame = pd.DataFrame({"id": list("aabbb"), "t": [0, 60, 0, 30, 60], "lat": 37.7, "lon": -122.4})
    with pytest.raises(InputError, match="swap"):
        read_contacts(frame, columns="id,time,longitude,latitude")
    frame.loc[3, ["lat", "lon"]] = 0
    with pytest.warns(JaxcacheWarning, match="at 0, 0: 1"):
        assert listed(read_contacts(frame)) == [("a", "b", 0, 60)]


def two_taxis(line):
    """Lines for each of two taxis that stand 0.003 degrees of longitude apart at 60 north, which is 167 m."""
    return {
        node: "".join(line.format(node=node, minute=minute, east=east) + "\n" for minute in range(3))
        for node, east in (("4", ".101"), ("12", ".104"))
    }


@pytest.mark.parametrize(
    "line",
    [
        "{node},2020-05-01 10:0{minute}:00,110{east},60.0001",
        "{node} 2020-05-01 10:0{minute}:00 60.0001 -110{east}",
        "{node};2020-05-01 12:0{minute}:00.0+02;POINT(60.0001 10{east})",
        '{node},2020-05-01 10:0{minute}:00,"POINT (110{east} 60.0001)"',
    ],
)
@pytest.mark.parametrize("folder", [False, True])
def test_degrees_without_a_header(save, listed, line, folder):
    tracks = two_taxis(line)
    path = save(tracks["4"] if folder else "".join(tracks.values()), "4.txt")
    if folder:
        path = path.parent
        (path / "12.txt").write_text(tracks["12"])
    with pytest.warns(JaxcacheWarning, match="taken for 'id,time,l"):
        assert listed(read_contacts(path)) == [("12", "4", 1588327200, 1588327320)]


def test_columns_say_which_way_round_a_point_is(save):
    path = save("".join(two_taxis("{node};2020-05-01 10:0{minute};POINT(10{east} 60.0001)").values()))
    assert read_contacts(path, columns="id,time,longitude,latitude").duration == 120


def test_a_folder_of_days_is_not_taken_for_one_of_nodes(tmp_path):
    for day in "12":
        tracks = two_taxis("{node},2020-05-0" + day + " 10:0{minute},10{east},60.0001")
        (tmp_path / f"day{day}.csv").write_text("id,time,lon,lat\n" + "".join(tracks.values()))
    with pytest.raises(InputError, match=r"day1\.csv: holds several nodes"):
        read_contacts(tmp_path)


def test_nodes_that_stand_for_long_are_met_however_the_work_is_divided(monkeypatch, listed):
    posts = {f"post{k}": parked(1000 * k, 0, [0, 600]) for k in range(1, 6)} | {
        f"far{k}": parked(0, 900 * k, [0, 600]) for k in range(1, 30)
    }
    frame = table(car=[(time, 10 * time, 120) for time in range(0, 601, 5)], **posts)
    monkeypatch.setattr(proximity, "BATCH", 20)
    assert listed(read_contacts(frame, max_gap=600)) == [
        ("car", f"post{k}", 100 * k - 16, 100 * k + 16) for k in range(1, 6)
    ]
