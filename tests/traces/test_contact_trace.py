"""Choosing from a trace, and estimating from it."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from jaxcache.errors import InputError, JaxcacheWarning
from jaxcache.traces import read_contacts

WARD = """i,j,start,end,role_i,role_j
1,2,100,130,nurse,nurse
2,1,200,200,nurse,nurse
1,2,260,300,nurse,nurse
1,3,120,150,nurse,patient
3,2,400,410,patient,nurse
10,3,500,600,patient,patient
"""


@pytest.fixture(scope="module")
def ward(save):
    return save(WARD)


@pytest.mark.parametrize(
    ("options", "labels", "count"),
    [
        ({"ids": "1-3"}, "1 2 3", 5),
        ({"ids": [1, "2", "9-99"]}, "1 2 10", 3),
        ({"top": 2}, "1 2", 3),
        ({"ids": "2,3,10", "top": 2}, "2 3", 1),
        ({"start": 350}, "2 3 10", 2),
    ],
)
def test_choosing_nodes(ward, options, labels, count):
    trace = read_contacts(ward, **options)
    assert (trace.labels, len(trace.start)) == (tuple(labels.split()), count)
    assert trace.classes == tuple("nurse" if label in ("1", "2") else "patient" for label in trace.labels)


@pytest.mark.parametrize("window", [(125, 400), ("+25", "+5min"), ("1970-01-01 00:02:05", "1970-01-01T01:06:40+01:00")])
def test_a_window_clips_contacts_and_sets_the_clock(ward, window):
    trace = read_contacts(ward, start=window[0], end=window[1])
    assert (trace.origin, trace.duration) == (125, 275)
    assert (trace.start.tolist(), trace.end.tolist()) == ([0, 0, 75, 135], [5, 25, 75, 175])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ids": "1,4"}, "no node '4'"),
        ({"ids": "1,10"}, "no contact is left; widen ids"),
        ({"top": 5}, "only 4 to choose"),
        ({"start": 700}, "runs from 100 to 600 s"),
        ({"start": 300, "end": 200}, "end is not after start"),
        ({"start": "noon"}, "is not a time"),
        ({"class_column": "rank"}, "no column 'rank'"),
        ({"class_column": "i"}, "apart from its ids"),
    ],
)
def test_bad_choices(ward, options, message):
    with pytest.raises(InputError, match=message):
        read_contacts(ward, **options)


def test_a_stray_time_is_announced_until_the_window_settles_it(save):
    path = save("t,i,j\n0,a,b\n" + "".join(f"{10**6 + 50 * k},a,b\n" for k in range(200)))
    with pytest.warns(JaxcacheWarning, match="lasts 1,009,950 s, but nearly all is from 1000050 to 1009850"):
        read_contacts(path, step=0)
    assert read_contacts(path, step=0, start=10**6).duration == 9950
    assert read_contacts(path, step=0, start=0, end=1_010_000).duration == 1_010_000


def test_a_window_mostly_outside_the_trace_is_announced(ward):
    with pytest.warns(JaxcacheWarning, match="lowers every rate"):
        read_contacts(ward, end=5000)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("1\tA\n2\tB\n3\tA\n10\tNA\n77\tC\n", {}),
        ("ID;Floor;Team\r\n1;4;A\r\n2;4;B\r\n3;5;A\r\n10;5;NA\r\n", {"class_column": "team"}),
        ("team,badge\nA,1\nB,2\nA,3\nNA,10\n", {}),
        ("1 F A\n2 M B\n3 F A\n10 M NA\n", {"class_column": 3}),
    ],
)
def test_classes_from_a_side_file(ward, save, text, options):
    assert read_contacts(ward, class_file=save(text), **options).classes == ("A", "B", "A", "NA")


@pytest.mark.parametrize(
    ("text", "column", "message"),
    [
        ("1\n2\n3\n10\n", None, "needs two columns"),
        ("1 x\n2 x\n3 y\n10 y\n", 1, "column 1 holds the ids"),
        ("1 x\n2 x\n3 y\n10 y\n", [1, 2], "has one column of classes"),
    ],
)
def test_a_bad_class_file(ward, save, text, column, message):
    with pytest.raises(InputError, match=message):
        read_contacts(ward, class_file=save(text), class_column=column)


def test_classes_from_named_columns(save):
    path = save("t,i,j,team_of_i,team_of_j\n0,a,b,x,y\n0,c,a,y,x\n")
    assert read_contacts(path).classes is None
    for column in ("team", [4, 5], "team_of_i,team_of_j"):
        assert read_contacts(path, class_column=column).classes == ("x", "y", "y")


def test_classes_that_do_not_add_up(ward, save):
    with pytest.raises(InputError, match="node '10' has no class"):
        read_contacts(ward, class_file=save("1 A\n2 A\n3 B\n"))
    assert read_contacts(ward, class_file=save("1 A\n2 A\n3 B\n"), ids="1-3").classes == ("A", "A", "B")
    with pytest.warns(JaxcacheWarning, match="node '1' has the classes doctor, nurse"):
        assert read_contacts(save(WARD + "1,2,700,701,doctor,nurse\n")).classes is None


def test_rates_and_summary_by_hand(ward):
    trace = read_contacts(ward)
    np.testing.assert_allclose(trace.pair_rates() * 500, [[0, 3, 1, 0], [3, 0, 1, 0], [1, 1, 0, 1], [0, 0, 1, 0]])
    names, sizes, index, rates = trace.class_rates()
    assert (names, sizes.tolist(), index.tolist()) == (("nurse", "patient"), [2, 2], [0, 0, 1, 1])
    np.testing.assert_allclose(rates * 500, [[3, 2 / 4], [2 / 4, 1]])
    assert trace.inter_contact_times().tolist() == [70, 60]
    summary = trace.summary()
    assert [summary[key] for key in ("nodes", "contacts", "pairs", "start", "end")] == [4, 6, 4, 100, 600]
    assert summary["contact_rate"] == pytest.approx(6 / 6 / 500)


def test_a_trace_of_one_instant_has_no_rates(save):
    with pytest.raises(InputError, match="lasts no time"):
        read_contacts(save("20 a b\n")).pair_rates()


def test_repeated_meetings(ward):
    trace = read_contacts(ward, repeat_every=40)
    time, first, second = trace.meetings()
    assert time.tolist() == [0, 20, 100, 160, 200, 300, 400, 440, 480]
    assert (first.tolist(), second.tolist()) == ([0, 0, 0, 0, 0, 1, 2, 2, 2], [1, 2, 1, 1, 1, 2, 3, 3, 3])
    assert trace.pair_rates()[2, 3] == 3 / 500
    assert trace.digest != read_contacts(ward).digest
    with pytest.raises(InputError, match="repeat_every"):
        read_contacts(ward, repeat_every=1e-7).meetings()


def test_the_twin_has_poisson_pairs_at_the_same_rates():
    bursts = [("a", "b", t) for t in range(40)] + [("b", "c", t) for t in range(991, 1001)]
    trace = read_contacts(pd.DataFrame(bursts, columns=["i", "j", "t"]), step=0)
    twins = [trace.memoryless(seed) for seed in range(600)]
    counts = np.array([twin.pair_rates()[[0, 1, 0], [1, 2, 2]] * 1000 for twin in twins])
    assert counts.mean(axis=0) == pytest.approx([40, 10, 0], abs=4 * (40 / 600) ** 0.5)
    assert counts.var(axis=0) == pytest.approx([40, 10, 0], rel=4 * (2 / 600) ** 0.5)
    assert abs(np.corrcoef(counts[:, 0], counts[:, 1])[0, 1]) < 4 / 600**0.5
    assert stats.kstest(np.concatenate([twin.start[twin.first == 0] for twin in twins]) / 1000, "uniform").pvalue > 1e-3
    assert (np.diff(twins[0].start) >= 0).all()
    assert trace.memoryless(0).digest == twins[0].digest != twins[1].digest


def test_a_trace_survives_pickling(ward):
    trace = read_contacts(ward, repeat_every=40)
    assert pickle.loads(pickle.dumps(trace)).summary() == trace.summary()
