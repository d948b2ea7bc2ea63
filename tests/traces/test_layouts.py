"""Each layout, written from random contacts and read back, against a plain Python join."""

import itertools
import random
import warnings
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxcache.errors import InputError, JaxcacheWarning
from jaxcache.traces import read_contacts

EPOCH = 1_247_652_000
NUMBERS = [str(number) for number in range(1, 7)]
NAMES = ["007", "7", "NA", "null", "Zoë", "a-rather-long-name", "x#1"]


def joined(rows, gap=0):
    result = []
    for a, b, start, end in sorted((*sorted([a, b]), start, end) for a, b, start, end in rows):
        if result and result[-1][:2] == (a, b) and start - result[-1][3] <= gap:
            result[-1] = (a, b, result[-1][2], max(end, result[-1][3]))
        else:
            result.append((a, b, start, end))
    return result


def contacts(step):
    """Lists of contacts, short and long, among nodes with numbers or with names."""
    generator = random.Random(step)
    for ids, count in itertools.product((NUMBERS, NAMES), (2, 30)):
        starts = [EPOCH + step * generator.randrange(26) for _ in range(count)]
        yield [(*generator.sample(ids, 2), start, start + step * generator.randrange(5)) for start in starts]


def date(seconds):
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%d %H:%M:%S")


SNAPSHOTS = {
    "t i j": ("", "{t} {a} {b}"),
    "i j t": ("", "{a}\t{b}\t{t}"),
    "classes": ("", "{t} {a} {b} c{a} c{b}"),
    "konect": ("% sym positive\n% 9 9 9\n", "{a} {b} 1 {t}"),
    "milliseconds": ("", "{t}000,{a},{b}"),
    "header": ("Target;RSSI;Timestamp;Source\n", "{b};-70;{t};{a}"),
    "commented header": ("# user_b, user_a, timestamp\n", "{b},{a},{t}"),
}
INTERVALS = {
    "a b start end": ("", "{a} {b} {s} {e}", {}),
    "start end a b": ("", "{s} {e} {a} {b}", {}),
    "haggle": ("", "{a}\t{b}\t{s}\t{e}\t1\t0", {}),
    "durations": ("", "{a} {b} {s} {length}", {"format": "durations"}),
    "header with units": ("duration (ms),node1,node2,start\n", "{length}000,{a},{b},{s}", {}),
    "dates": ("", "{a} {b} {begun} {ended}", {}),
    "ion": ("# plan\nm production 1000\n", "a contact +{s} +{e} {a} {b} 125\na range +0 +9 {a} {b} 1", {}),
    "one": ("0.5 C M1 1 2 1000\n", "{s} CONN {a} {b} up\n{s} S M1 {a} {b}\n{e} CONN {a} {b} down", {}),
    "columns": ("", "{e}|{a}|x|{b}|{s}", {"columns": "end,first,_,second,start"}),
}


@pytest.mark.parametrize("layout", SNAPSHOTS)
@pytest.mark.parametrize("rows", list(contacts(20)))
def test_snapshots_read_back(save, listed, layout, rows):
    head, line = SNAPSHOTS[layout]
    path = save(head + "".join(line.format(a=a, b=b, t=t) + "\n" for a, b, t, _ in rows))
    assert listed(read_contacts(path)) == joined([(a, b, t, t) for a, b, t, _ in rows], gap=20)


@pytest.mark.parametrize("layout", INTERVALS)
@pytest.mark.parametrize("rows", list(contacts(7)))
def test_intervals_read_back(save, listed, layout, rows):
    head, line, options = INTERVALS[layout]
    lines = [line.format(a=a, b=b, s=s, e=e, length=e - s, begun=date(s), ended=date(e)) for a, b, s, e in rows]
    trace = read_contacts(save(head + "\n".join(lines)), **options)
    assert listed(trace) == joined(rows)
    assert trace.start[0] == 0 and (np.diff(trace.start) >= 0).all() and (trace.first < trace.second).all()
    assert trace.duration == max(row[3] for row in rows) - min(row[2] for row in rows)


@pytest.mark.parametrize("line", ["{t} {a} {b}", "{a} {b} {t}"])
@pytest.mark.parametrize(("lowest", "nodes"), list(itertools.product([0, 1, 1100], [3, 30, 200])))
def test_small_times_are_told_from_ids(save, listed, line, lowest, nodes):
    generator = np.random.default_rng(lowest + nodes)
    times = (20 * generator.integers(100, size=40)).tolist()
    rows = [(*map(str, lowest + generator.choice(nodes, 2, replace=False)), t, t) for t in times]
    path = save("\n".join(line.format(a=a, b=b, t=t) for a, b, t, _ in rows))
    assert listed(read_contacts(path)) == joined(rows, gap=20)


def test_a_large_table_reads_like_a_small_one(save, listed):
    """Over a megabyte, so that the parser takes several blocks, and with more pairs than 16 bits can number."""
    generator = np.random.default_rng(0)
    draws = zip(*generator.integers([[150], [150], [10**13], [10**13 // 5]], size=(4, 30_000)).tolist(), strict=True)
    rows = [(f"n{a}", f"n{150 + b}", start / 1000, (start + length) / 1000) for a, b, start, length in draws]
    lines = ["{} {} {} {}".format(*row) for row in rows]
    lines[3000] += "\n# a comment\n\n  "
    trace = read_contacts(save("\n".join(lines)))
    assert listed(trace) == joined(rows)
    assert (np.diff(trace.start) >= 0).all()
    lines[3001] += " "
    lines[29_000] = "n1 n2 soon 9"
    with pytest.raises(InputError, match=r"line 29004: column 3 \(start\) 'soon'"):
        read_contacts(save("\n".join(lines)))


def test_a_numbered_node_before_a_named_one_is_not_an_end(save, listed):
    assert listed(read_contacts(save(f"{EPOCH} 007 ann spy clerk\n"))) == [("007", "ann", EPOCH, EPOCH)]


def test_the_next_pair_is_never_near(save, listed):
    """However long the step: the last sighting of one pair comes just before the first of the next."""
    path = save("t,i,j\n15,a,b\n0,a,c\n15,a,c\n0,b,c\n")
    assert listed(read_contacts(path, step=10**9)) == [("a", "b", 15, 15), ("a", "c", 0, 15), ("b", "c", 0, 0)]
    assert read_contacts(save("t,i,j\n3,a,b\n0,a,c\n")).reading["warnings"] == []


def test_late_contact_lines_among_many_others(save, listed):
    for other, late in [
        ("{} C M1 1 2 100", "5 CONN 1 2 up\n9 CONN 1 2 down"),
        ("a range +0 +{} 1 2 1", "a contact +5 +9 1 2 1"),
    ]:
        lines = [other.format(k) for k in range(30_000)]
        lines[20_010] = late
        assert listed(read_contacts(save("\n".join(lines)))) == [("1", "2", 5, 9)]


@pytest.mark.parametrize(
    ("events", "expected"),
    [
        ("0 up, 2 up, 5 down, 9 down", [(0, 9)]),
        ("0 up, 2 up, 5 down, 7 up, 9 down", [(0, 5), (7, 9)]),
        ("0 up, 0 up, 5 down, 7 up, 9 down, 9 down, 9 down", [(0, 5), (7, 9)]),
        ("0 up, 5 down, 5 up, 9 down", [(0, 9)]),
        ("3 up, 3 down", [(3, 3)]),
        ("0 up, 5 down, 7 up", [(0, 5), (7, 50)]),
    ],
)
def test_links_that_come_up_twice_or_stay_up(save, listed, events, expected):
    lines = [event.replace(" ", " CONN a b ") for event in events.split(", ")]
    trace = read_contacts(save("\n".join([*lines, "40 CONN c d up", "50 CONN c d down"])))
    assert listed(trace) == [("a", "b", *times) for times in expected] + [("c", "d", 40, 50)]
    assert trace.reading["links_up_at_the_end"] == events.endswith("up")


@pytest.mark.parametrize("seed", range(5))
def test_links_that_take_turns_among_others_that_do_not(save, listed, seed):
    generator = random.Random(seed)
    starts = generator.sample(range(0, 3000, 10), 40)
    rows = [(*generator.sample(NUMBERS, 2), start, start + generator.choice([0, 5, 500])) for start in starts]
    lines = [f"{s} CONN {a} {b} up\n{e} CONN {b} {a} down\n" for a, b, s, e in rows]
    assert listed(read_contacts(save("".join(lines)))) == joined(rows)


def test_a_link_that_was_never_up_is_counted(save, listed):
    with pytest.warns(JaxcacheWarning, match="links that were not up: 1"):
        trace = read_contacts(save("1 CONN a b down\n4 CONN a b up bluetooth\n6 CONN b a down bluetooth\n"))
    assert listed(trace) == [("a", "b", 4, 6)]


@pytest.mark.parametrize(
    "text",
    [
        "00:00:05 CONN 1 2 up\n00:00:06 S M1 1 2\n00:00:25 CONN 1 2 down\n",
        "% sym positive\n1 2 1970-01-01 00:00:05\n1 2 1970-01-01 00:00:25\n",
        "a\tcontact\t+5\t+7\t1\t2\t100\n\ta\tcontact\t+7\t+25\t1\t2\t100\n",
    ],
)
def test_a_format_with_a_keyword_takes_clocks_dates_and_indents_like_any_other(save, listed, text):
    assert listed(read_contacts(save(text))) == [("1", "2", 5, 25)]


def test_a_down_never_closes_another_link(save, listed):
    with pytest.warns(JaxcacheWarning, match="links that were not up: 1"):
        trace = read_contacts(save("1 CONN a b up\n2 CONN a c down\n4 CONN b c up\n9 CONN b c down\n"))
    assert listed(trace) == [("a", "b", 1, 9), ("b", "c", 4, 9)]


def test_a_long_contact_takes_in_the_short_ones_within_it(save, listed):
    path = save("a,b,start,end\nx,y,0,100\nx,y,10,20\nx,y,30,40\nx,y,100,110\nx,y,111,112\n")
    assert listed(read_contacts(path)) == [("x", "y", 0, 110), ("x", "y", 111, 112)]


def test_tabs_mixed_with_spaces_or_around_them(save, listed):
    assert listed(read_contacts(save("% sym positive\n1 2\t1\t500\n"))) == [("1", "2", 500, 500)]
    assert listed(read_contacts(save("Ann Lee\tBo Kim\t500\n"))) == [("Ann Lee", "Bo Kim", 500, 500)]


def test_an_ion_plan_with_dates(save, listed):
    trace = read_contacts(save("a contact 1970/01/02-00:00:00 1970/01/02-00:01:00 1 2 1000 1.0\n"))
    assert listed(trace) == [("1", "2", 86400, 86460)]


def test_an_ion_contact_with_no_time_and_no_rate_is_dropped(save, listed):
    with pytest.warns(JaxcacheWarning, match="no time and no rate: 1"):
        trace = read_contacts(save("a contact +5 +9 1 2 100\na contact 0  0\t2 3 0 0.0\na contact +0 +0 1 3 100\n"))
    assert listed(trace) == [("1", "2", 5, 9), ("1", "3", 0, 0)]


def test_impossible_rows_are_dropped_and_counted(save, listed):
    with pytest.warns(JaxcacheWarning, match="self-contacts: 2; rows that end before they start: 1"):
        trace = read_contacts(save("1 2 100 110\n9 9 120 130\n2 3 150 140\n1 3 160 160\n2 2 170 180\n"))
    assert listed(trace) == [("1", "2", 100, 110), ("1", "3", 160, 160)]
    assert trace.labels == ("1", "2", "3")


def test_start_and_duration_touch_exactly(save, listed):
    assert 0.7 + 0.1 < 0.8
    assert listed(read_contacts(save("a,b,start,duration\nx,y,0.7,0.1\nx,y,0.8,1\n"))) == [("x", "y", 0.7, 1.8)]


def test_a_guessed_duration_is_announced(save, listed):
    with pytest.warns(JaxcacheWarning, match="taken for a duration"):
        assert listed(read_contacts(save("1 2 100 5\n1 3 200 20\n"))) == [("1", "2", 100, 105), ("1", "3", 200, 220)]


def test_the_step_of_snapshots(save):
    slow = save("".join(f"{300 * k} a b\n" for k in range(60) if k != 30))
    with pytest.warns(JaxcacheWarning, match="300 s apart"):
        assert read_contacts(slow).end.tolist() == [8700, 17700]
    assert len(read_contacts(slow, step=0).start) == 59
    with pytest.warns(JaxcacheWarning, match="as little as 3 s"):
        assert len(read_contacts(save("0 a b\n3 a b\n23 a b\n44 a b\n")).start) == 2


@pytest.mark.parametrize(
    ("text", "message", "options", "first"),
    [
        ("1 2 3\n2 3 1\n3 1 2\n", "ambiguous.*set columns", {"columns": "first,second,time"}, ("1", "2", 3, 3)),
        (
            "100 a b 5\n200 a c 9\n",
            "may be a duration",
            {"columns": "start,first,second,duration"},
            ("a", "b", 100, 105),
        ),
        ("a b 10 5\na c 3 9\nb c 8 2\nb d 1 7\n", "an end or a duration", {"format": "durations"}, ("a", "b", 10, 15)),
        ("t,i,j\n01/02/1970,a,b\n", "set date_format", {"date_format": "%m/%d/%Y"}, ("a", "b", 86400, 86400)),
        ("t;i;j\n1,500;a;b\n", "set decimal", {"decimal": ","}, ("a", "b", 1.5, 1.5)),
        ("x1,t,x2\na,5,b\n", "is not known.*set columns", {"columns": "first=x1,second=3"}, ("a", "b", 5, 5)),
    ],
)
def test_an_unclear_file_names_the_option_that_settles_it(save, listed, text, message, options, first):
    path = save(text)
    with pytest.raises(InputError, match=message):
        read_contacts(path)
    assert listed(read_contacts(path, **options))[0] == first


@pytest.mark.parametrize(
    ("text", "options", "seconds"),
    [
        ("t,i,j\n2,a,b\n", {"time_unit": "min"}, 120),
        ("time_ms,i,j\n2500,a,b\n", {}, 2.5),
        ("time_ms,i,j\n2500,a,b\n", {"time_unit": "s"}, 2500),
        ("1247652000500000000 a b\n", {}, EPOCH + 0.5),
        ("t,i,j\n2009-07-15T12:00:00+02:00,a,b\n", {}, EPOCH),
        ("t,i,j\n7/15/2009 10:00 AM,a,b\n", {}, EPOCH),
        ("Date;Time;From;To\n15.07.2009;10:00:00;a;b\n", {}, EPOCH),
        ("t,i,j\n01:00:05,a,b\n", {}, 3605),
    ],
)
def test_ways_of_writing_a_time(save, text, options, seconds):
    assert read_contacts(save(text), **options).origin == seconds


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("# note\n\n20 1 2\n40 1\n60 1 3\n80 2 3\n", 4),
        ("20 1 2\n40 1 2 7 7\n60 1 3\n80 2 3\n", 2),
        ("NaN 1 2\n40 1 2\n60 1 3\n", 1),
        ("20 1 2\nabc 1 2\n", 2),
        ("A title\r\nt,i,j\r\n20,a,b\r\n,,\r\n% note\r\n#N/A,a,b\r\n", 6),
        ('t,i,j\n20,a,b\n40,"a,b\n60,a,c\n', 3),
        ("t,i,j\n20,a,b\n1e300,a,b\n40,a,c\n", 3),
        ("t,i,j\n2020-01-01,a,b\n2020-02-31,a,b\n", 3),
        ("? CONN 1 2 up\n1 CONN 1 2 up\n2 CONN 1 2 down\n", 1),
        ("1 CONN 1 2 up\n2 CONN 1 2 sideways\n3 CONN 1 2 down\n", 2),
        ("1 CONN 1 2 up\nrubbish\n3 CONN 1 2 down\n", 2),
        ("a range +0 +9 1 2 1\na contact +0 +10 1 2 100\na contact +5 +8 1\n", 3),
        ("a contact +0 +10 1 2 100\ncontact +5 +8 1 3 100\n", 2),
    ],
)
def test_a_broken_line_is_named_or_skipped_on_request(save, text, line):
    path = save(text)
    with pytest.raises(InputError, match=f"trace.txt: line {line}: .*skip_broken"):
        read_contacts(path)
    with pytest.warns(JaxcacheWarning, match=f"broken lines, from line {line}: 1"):
        assert len(read_contacts(path, skip_broken=True).start) >= 1


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "has no data"),
        ("t,i,j\n", {}, "no rows"),
        ("t,i,j\nsoon,a,b\n", {"skip_broken": True}, r"no contacts \(broken lines"),
        ("t,i,j\n2020-01-01,a,b\n", {"date_format": "%Q"}, "date_format: .*write it like"),
        ("20 a b\n", {"columns": "time=1,first=2,second=2"}, "given two roles"),
        ("p,q,r,time\n100,a,b,7\n200,a,c,7\n", {}, "does not name the two nodes"),
        ("100 150 1 2\n200 260 1 3\n300 390 2 3\n", {}, "either pair of columns may be the times"),
        ("0 1 5 9\n0 2 7 3\n0 3 8 2\n10 1 6 9\n10 2 7 4\n10 3 9 2\n", {}, "look like positions"),
        ("1 2\n2 3\n", {}, "needs two nodes and a time"),
        ("20 1 1\n", {"format": "snapshots"}, r"no contacts \(self-contacts: 1\)"),
        ("20 a b\n", {"tops": 2}, "did you mean 'top'"),
        ("20 a b\n", {"top": True}, "top = True"),
        ("20 a b\n", {"step": float("nan")}, "step = nan"),
        ("20 a b\n", {"format": "haggle"}, "too few for haggle"),
        ("20 a b\n", {"format": "intervals"}, "too few for intervals"),
        ("20 a b\n", {"format": "ion"}, "no line like"),
        ("20 a b\n", {"columns": "time,frist,second"}, "did you mean 'first'"),
        ("20 a b\n", {"columns": "time,first"}, "name one of these sets"),
        ("20 a b\n", {"columns": "time=1,first=2,second=9"}, "no column 9"),
        ("20 a b\n", {"radius": 10}, "radius applies to positions"),
        ("client,item,time\nu,/a,5\n", {}, "holds requests"),
        ("1,2008-02-02 15:36:08,16.5,39.9\n2,2008-02-02 15:46:08,16.6,39.8\n", {}, "look like positions"),
        ("1,2008-02-02 15:36:08,116.5,9.9\n2,2008-02-02 15:46:08,150.6,39.8\n", {}, "look like positions"),
        ("1,2020-05-01 10:00,POINT(9.5 45.5)\n2,2020-05-01 10:01,POINT(9.6 45.4)\n", {}, "look like positions"),
        ("% bip unweighted\n1 1 1 1300000000\n1 2 1 1300000050\n", {}, "bipartite.*read it as demand"),
        ("% sym posweighted\n201 202 1\n202 203 4\n203 201 2\n", {}, "no fourth column of times"),
    ],
)
def test_bad_input_names_its_cause(save, text, options, message):
    with pytest.raises(InputError, match=message):
        read_contacts(save(text), **options)


@settings(max_examples=80)
@given(
    rows=st.lists(
        st.lists(st.sampled_from([*'120-."#ab', "", "20", "1e99", "3,5", "CONN", "up", "t", "i", "j", "2020-01-01"])),
        max_size=5,
    ),
    delimiter=st.sampled_from(" ,;\t"),
)
@pytest.mark.filterwarnings("error", "ignore::jaxcache.errors.JaxcacheWarning")
def test_any_text_is_read_or_refused(save, rows, delimiter):
    try:
        trace = read_contacts(save("\n".join(delimiter.join(row) for row in rows)))
    except InputError as error:
        assert "trace.txt" in str(error)
    else:
        assert (trace.start <= trace.end).all() and trace.end.max() == trace.duration


def test_a_dataframe_reads_like_its_file_and_is_left_alone(save):
    frame = pd.DataFrame({"Source": [7.0, 8.0, 7.0], "Target": [8, 10, 8], "start": [5, 0, 9], "end": [9, 2, 11]})
    before = frame.copy()
    expected = read_contacts(save("7 8 5 11\n8 10 0 2\n")).digest
    assert read_contacts(frame).digest == expected
    pd.testing.assert_frame_equal(frame, before)
    dated = frame.assign(
        start=pd.to_datetime(frame.start, unit="s", utc=True), duration=pd.to_timedelta([4, 2, 2], "s")
    )
    assert read_contacts(dated.drop(columns="end").set_index("start")).digest == expected
    assert read_contacts(pd.DataFrame(frame.to_numpy())).digest == expected
    with pytest.raises(InputError, match=r"row b: column 1 \(first\) is missing"):
        read_contacts(frame.assign(Source=[7, None, 7]).set_axis(list("abc")))


def test_a_point_that_may_group_thousands_is_announced(save, listed):
    path = save("t;i;j\n21.574;1.157;980\n21.594;980;1.157\n")
    with pytest.warns(JaxcacheWarning, match="set decimal") as caught:
        assert listed(read_contacts(path, step=20)) == [("1.157", "980", 21.574, 21.594)]
    assert ["'21.574'" in str(caught[0].message), "id '1.157'" in str(caught[1].message)] == [True, True]
    assert listed(read_contacts(path, step=20, decimal=".")) == [("1.157", "980", 21.574, 21.594)]
    assert listed(read_contacts(path, decimal=",")) == [("1157", "980", 21574, 21594)]
    for settled in ("0.574", "21.5", "1021.574"):
        assert read_contacts(save(f"t;i;j\n21.574;a;b\n{settled};a;c\n")).reading["warnings"] == []


def test_numbers_in_a_dataframe_have_no_mark_to_doubt():
    times = [5, 31.234, 62.345, 93.456, 124.567, 155.678]
    for part in (times, times[1:]):
        trace = read_contacts(pd.DataFrame({"t": part, "i": "a", "j": "b"}))
        assert trace.origin + trace.start == pytest.approx(part)


@pytest.mark.parametrize("mark", [" ", ",", "'", "\u00a0", "\u202f"])
def test_thousands_marks_leave_ids_that_are_all_numbers(save, mark):
    assert read_contacts(save(f"t;i;j\n0;1{mark}157;98\n0;7;1157\n")).labels == ("7", "98", "1157")
    assert len(read_contacts(save(f"t;i;j\n0;1{mark}157;x\n0;7;1157\n")).labels) == 4


def test_addresses_are_not_numbers(save):
    addresses = ("192.168.100.200", "192.168.100.201")
    assert read_contacts(save("t;i;j\n0,5;{};{}\n".format(*addresses))).labels == addresses


def test_ids_keep_their_text_in_natural_order(save):
    assert read_contacts(save("t,i,j\n0,n10,n2\n0,007,7\n0,NA,10\n")).labels == ("007", "7", "10", "NA", "n2", "n10")
    assert read_contacts(save("t,i,j\n0,1.0,2\n0,1.000e+01,1\n")).labels == ("1", "2", "10")
    with pytest.warns(JaxcacheWarning, match="ids are numbers but for '-1'"):
        read_contacts(save("t,i,j\n" + "".join(f"0,{node},-1\n" for node in range(20))))


@pytest.mark.parametrize(
    "text",
    [
        "# Format: timestamp;user_id;seen_user_id;major;minor\n7;1;2;;\n50;2;3;4;1\n90;1;3;;\n120;1;2;;\n",
        "time_step,user1_id,user2_id,distance_m\n7,1,2,30\n50,2,3,4\n90,1,3,11\n120,1,2,0\n",
        "timestamp,caller,callee,duration\n7,1,2,0\n50,2,3,0\n90,1,3,0\n120,1,2,0\n",
        "recipient,sender,timestamp,size\n1,2,7,300\n2,3,50,2\n1,3,90,80\n1,2,120,9\n",
    ],
)
def test_headers_of_bluetooth_and_telephone_studies(save, listed, text):
    expected = [("1", "2", 7, 7), ("1", "2", 120, 120), ("1", "3", 90, 90), ("2", "3", 50, 50)]
    assert listed(read_contacts(save(text))) == expected


@pytest.mark.parametrize(
    ("text", "contact"),
    [
        ("date,i,j\n1970-01-02,a,b\n", ("a", "b", 86400, 86400)),
        ("t,i,j,status\n5,a,b,seen\n", ("a", "b", 5, 5)),
        ("observer,seen,first,last\na,b,5,9\n", ("a", "b", 5, 9)),
        ("p,q,r,duration\na,b,5,9\n", ("a", "b", 5, 14)),
    ],
)
def test_headings_that_mean_something_else_beside_others(save, listed, text, contact):
    assert listed(read_contacts(save(text))) == [contact]


def test_ion_commands_that_are_not_applied_are_told(save):
    with pytest.warns(JaxcacheWarning, match="change or delete a contact were not applied"):
        assert read_contacts(save("a contact +5 +9 1 2 100\nd contact +5 1 2\n")).duration == 4


def test_weights_that_no_comment_vouches_for_are_announced(save):
    rows = "1 2 5 1300000000\n2 3 1 1300000100\n1 3 4 1300000900\n"
    with pytest.warns(JaxcacheWarning, match="skipped as a weight"):
        assert read_contacts(save(rows)).digest == read_contacts(save("% sym positive\n" + rows)).digest


def test_a_plan_that_mixes_offsets_and_dates_is_announced(save):
    with pytest.warns(JaxcacheWarning, match="count from 1970"):
        assert read_contacts(save("a contact +60 1970/01/02-00:00:00 1 2 500\n")).duration == 86_340


@pytest.mark.parametrize(
    "text", ["% sym unweighted\n1,2,1300000007\n", "t,i,j,place\n1300000007,1,2,POINT(9.5 45.5)\n"]
)
def test_a_comment_or_a_place_does_not_shift_plain_columns(save, listed, text):
    assert listed(read_contacts(save(text))) == [("1", "2", 1300000007, 1300000007)]


@pytest.mark.parametrize(
    "text",
    [
        "% sym positive\n% source target start end\n1 2 1300000000 1300000050\n",
        "time,duration,who,whom,room\n1300000000,50,ann,bo,hall\n",
    ],
)
def test_a_header_outweighs_the_look_of_the_values(save, text):
    with warnings.catch_warnings(action="ignore"):
        trace = read_contacts(save(text))
    assert (trace.origin, trace.duration) == (1300000000, 50)


def test_a_fifth_column_under_konects_comment_is_told(save):
    with pytest.warns(JaxcacheWarning, match="what follows column 4 was not read"):
        assert read_contacts(save("% sym positive\n1 2 3 500 7\n")).origin == 500


def test_contacts_are_in_order_over_centuries_to_the_microsecond():
    time = np.random.default_rng(0).integers(8 * 10**15, size=2000)
    trace = read_contacts(pd.DataFrame({"time_us": time, "i": "a", "j": np.arange(2000) % 5}), step=0, ids="a,0-4")
    assert (trace.start.tolist(), trace.second[0]) == (((np.sort(time) - time.min()) / 1e6).tolist(), 5)
    assert trace.first.tolist() == (np.argsort(time) % 5).tolist()
