import pickle
from collections import Counter
from datetime import datetime, timedelta, timezone

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxcache.errors import InputError, JaxcacheWarning
from jaxcache.traces import read_requests

LAYOUTS = {
    "common": ("", '{client} - - [{stamp}] "GET {item} HTTP/1.0" 200 {size}'),
    "combined": ("", '{client} - al [{stamp}] "GET {item} HTTP/1.1" 200 {size} "-" "Agent \\"x\\" 200 1"'),
    "virtual host": ("", 'site.example:80 {client} - - [{stamp}] "GET {item}" 200 {size}'),
    "virtual host, no port": ("", 'site.example {client} - - [{stamp}] "GET {item}" 200 {size}'),
    "a user of two words": ("", '{client} - Al Bo [{stamp}] "GET {item}" 200 {size}'),
    "quoted": ("", '"{client} - - [{stamp}] "GET {item} HTTP/1.1" 200 {size} "" "Agent""'),
    "one cell": ("", '"{client} - - [{stamp}] ""GET {item} HTTP/1.0"" 200 {size}"'),
    "squid": ("", "{time}.000    40 {client} TCP_MISS/200 {size} GET {item} - DIRECT/10.0.0.1 text/html"),
    "header": ("Bytes,URL,Timestamp,User ID\n", "{size},{item},{time},{client}"),
    "no header": ("", "{time} {item} {client} {size}"),
}
REQUEST = st.tuples(st.integers(0, 9), st.sampled_from(["007", "7", "NA", "10.0.0.1"]), st.integers(1, 5))

LOG = """a - - [01/Jul/1995:00:00:00 +0000] "GET /one HTTP/1.0" 200 100
a - - [01/Jul/1995:00:00:10 +0000] "GET /two words HTTP/1.0" 200 300
a - - [01/Jul/1995:00:00:10 +0000] "GET /two words HTTP/1.0" 200 20
b - - [01/Jul/1995:00:00:20 +0000] "GET /two words" 304 0
b - - [01/Jul/1995:00:00:30 +0000] "HEAD /one HTTP/1.0" 200 -
c - - [01/Jul/1995:00:00:50 +0000] "GET /gone HTTP/1.0" 404 9999
"""


@pytest.mark.parametrize("layout", LAYOUTS)
@settings(max_examples=12)
@given(requests=st.lists(REQUEST, min_size=1, max_size=20), hours=st.integers(-11, 11))
def test_requests_read_back(save, layout, requests, hours):
    head, line = LAYOUTS[layout]
    rows = [(804571200 + time, client, f"/p{item}", 100 * item) for time, client, item in requests]
    zone = timezone(timedelta(hours=hours))
    lines = [
        line.format(time=t, stamp=f"{datetime.fromtimestamp(t, zone):%d/%b/%Y:%H:%M:%S %z}", client=c, item=i, size=s)
        for t, c, i, s in rows
    ]
    log = read_requests(save(head + "\n".join(lines)))
    found = zip(log.time + log.origin, log.client, log.item, strict=True)
    assert Counter((t, log.clients[c], log.items[i], log.sizes[i]) for t, c, i in found) == Counter(rows)
    assert log.time[0] == 0 and (np.diff(log.time) >= 0).all() and (np.diff(np.bincount(log.item)) <= 0).all()


def test_demand_and_sizes_by_hand(save):
    log = pickle.loads(pickle.dumps(read_requests(save(LOG))))
    assert (log.clients, log.items) == (("a", "b", "c"), ("/two words", "/one", "/gone"))
    np.testing.assert_allclose(log.demand() * 50, [[2, 1, 0], [1, 1, 0], [0, 0, 1]])
    assert log.sizes.tolist() == [300, 100, 200]
    assert log.reading["items_given_the_median_size"] == 1


@pytest.mark.parametrize(
    ("options", "clients", "times"),
    [
        ({"top_clients": 2}, "ab", [0, 10, 10, 20, 30]),
        ({"top_items": 1}, "abc", [0, 0, 10]),
        ({"successful_only": True}, "ab", [0, 10, 10, 20]),
        ({"start": "+15", "end": "1995-07-01 00:00:50"}, "b", [5, 15]),
    ],
)
def test_choosing_requests(save, options, clients, times):
    log = read_requests(save(LOG), **options)
    assert (log.clients, log.time.tolist()) == (tuple(clients), times)


@pytest.mark.parametrize("exponent", [0.6, 1.0, 1.8])
def test_the_zipf_exponent_is_recovered(exponent):
    weights = np.arange(1, 101) ** -exponent
    items = np.random.default_rng(0).choice(100, 50_000, p=weights / weights.sum())
    log = read_requests(pd.DataFrame({"client": 0, "item": items * 37 % 100, "time": np.arange(50_000)}))
    assert log.zipf_exponent() == pytest.approx(exponent, abs=0.02)
    assert log.sizes is None


def test_the_zipf_exponent_of_two_items_is_exact():
    def fit(items):
        return read_requests(pd.DataFrame({"client": 0, "item": list(items), "time": 0})).zipf_exponent()

    assert (fit("aaaab"), fit("ab")) == (pytest.approx(2), 0)
    with pytest.raises(InputError, match="two items"):
        fit("aa")


def test_what_real_logs_hold_besides_requests(save):
    noise = 'd - - [01/Jul/1995:00:00:55 +0000] "-" 408 -\ne - - [01/Ju'
    with pytest.warns(JaxcacheWarning, match=r"unfinished last line \(line 8\): 1; requests that name no item: 1"):
        assert read_requests(save(LOG + noise)).digest == read_requests(save(LOG)).digest


def test_sizes_with_thousands_marks_or_none(save):
    log = read_requests(save("client;item;time;size\nu;a;0;1.200\nu;b;1;-\nu;c;2;1,000,000\n"))
    assert log.sizes.tolist() == [1200, 500_600, 1_000_000]


def test_a_table_without_a_header_announces_its_guess(save):
    path = save("u a 5\nv a 6\n")
    with pytest.warns(JaxcacheWarning, match="column 1 was taken for the client"):
        assert read_requests(path).clients == ("u", "v")
    assert read_requests(path, columns="item,client,time").clients == ("a",)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (LOG + "rubbish\n" + LOG, {}, "line 7: is not like"),
        (LOG.replace("01/Jul/1995:00:00:20", "41/Jul/1995:00:00:20"), {}, "line 4: .* is not a time"),
        (LOG, {"top_clients": 4}, "only 3"),
        (LOG, {"format": "squid"}, "no line like"),
        ("client,item,time,size\nu,a,0,-5\n", {}, "line 2: column 4"),
        ("client,item,time\nu,a,0\n", {"successful_only": True}, "applies to a server's log"),
        ("1 2 3\n4 5 6\n", {}, "set columns"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_bad_input_names_its_cause(save, text, options, message):
    with pytest.raises(InputError, match=message):
        read_requests(save(text), **options)


def test_a_stray_word_among_numbered_clients_is_announced(save):
    rows = "".join(f"{client},/a,5\n" for client in [*range(20), "n/a"])
    with pytest.warns(JaxcacheWarning, match="clients are numbers but for 'n/a'"):
        assert len(read_requests(save("client,item,time\n" + rows)).clients) == 21


@pytest.mark.parametrize("delimiter", ["\t", "::"])
def test_ratings_are_requests(save, delimiter):
    text = "1 70 4.5 900000030\n1 8 2 900000000\n2 70 5 900000010\n".replace(" ", delimiter)
    with pytest.warns(JaxcacheWarning, match="taken for 'client,item,_,time'"):
        log = read_requests(save(text))
    assert (log.clients, log.items, log.time.tolist(), log.sizes) == (("1", "2"), ("70", "8"), [0, 10, 30], None)
