"""Rows packed into integers, at every width up to the widest, against Python's own sort."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxcache.traces import bulk
from jaxcache.traces.sorting import sort_rows
from jaxcache.traces.timeline import lay_out


@pytest.fixture(autouse=True, scope="module")
def small_blocks():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(bulk, "BLOCK", 4)
        yield


@st.composite
def values(draw, bits, signed=True):
    """A few values of some width and step, and their neighbours."""
    width = draw(st.integers(0, bits))
    step = draw(st.sampled_from([step for step in (1, 20, 10**6) if step <= 2**width]))
    most = 2**width // step
    centres = draw(st.lists(st.integers(-most * signed, most), min_size=1, max_size=5))
    return st.builds(lambda centre, near: step * (centre + near), st.sampled_from(centres), st.integers(0, 3))


def columns_of(rows):
    return [np.array(column, np.int64) for column in zip(*rows, strict=True)]


def rows_of(columns):
    return list(zip(*(column.tolist() for column in columns), strict=True))


@settings(max_examples=150)
@given(st.data())
def test_rows_sort_like_tuples(data):
    row = st.tuples(*(data.draw(values(bits)) for bits in (61, 30, 20)))
    rows = data.draw(st.lists(row, min_size=1, max_size=40))
    assert rows_of(sort_rows(*columns_of(rows))) == sorted(rows)
    rows.sort(key=lambda row: row[1:])
    assert rows_of(sort_rows(*columns_of(rows), ties_in_order=True)) == sorted(rows)


@settings(max_examples=200)
@given(st.data(), st.sampled_from([0, 1, 20, 10**18]), st.booleans())
def test_timelines_join_like_a_loop(data, gap, instants):
    length = st.just(0) if instants else data.draw(values(61, signed=False))
    row = st.tuples(data.draw(values(40, signed=False)), data.draw(values(61)), length)
    rows = [(pair, start, start + length) for pair, start, length in data.draw(st.lists(row, min_size=1, max_size=40))]
    expected, gaps = [], []
    for pair, start, end in sorted(rows):
        same = expected and expected[-1][0] == pair
        if same and start > expected[-1][2]:
            gaps.append(start - expected[-1][2])
        if same and start - expected[-1][2] <= gap:
            expected[-1] = (pair, expected[-1][1], max(end, expected[-1][2]))
        else:
            expected.append((pair, start, end))

    timelines = lay_out(*columns_of(rows)[: 2 if instants else 3])
    if instants:
        assert [gap for timeline in timelines for gap in timeline.gaps().tolist()] == gaps
        assert min(filter(None, (timeline.least_gap() for timeline in timelines)), default=0) == min(gaps, default=0)
    assert [row for timeline in timelines for row in rows_of(timeline.joined(gap))] == expected


def test_threads_keep_the_order_and_pass_on_an_error():
    assert bulk.threaded(lambda task: task * 2, range(500)) == list(range(0, 1000, 2))
    for failing in (0, 1, 499):
        with pytest.raises(ZeroDivisionError):
            bulk.threaded(lambda task, failing=failing: 1 / (task - failing), range(500))
