import pickle
from collections import Counter
from datetime import UTC, datetime, timedelta, timezone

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
    "iis": (
        "#Software: IIS\n#Fields: date time cs-uri-stem cs-uri-query c-ip cs(Cookie) sc-status sc-bytes\n",
        '{utc:%Y-%m-%d %H:%M:%S} {item} - {client} "a=1; b=2" 200 {size}',
    ),
    "cloudfront": (
        "#Fields: date time sc-bytes c-ip cs-method cs(User-Agent) cs-uri-stem\n",
        "{utc:%Y-%m-%d\t%H:%M:%S}\t{size}\t{client}\tGET\tan agent\t{item}",
    ),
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
@settings(max_examples=5)
@given(requests=st.lists(REQUEST, min_size=1, max_size=20), hours=st.integers(-11, 11))
def test_requests_read_back(save, layout, requests, hours):
    head, line = LAYOUTS[layout]
    rows = [(804571200 + time, client, f"/p{item}", 100 * item) for time, client, item in requests]
    zone = timezone(timedelta(hours=hours))
    lines = []
    for time, client, item, size in rows:
        utc = datetime.fromtimestamp(time, UTC)
        stamp = f"{utc.astimezone(zone):%d/%b/%Y:%H:%M:%S %z}"
        lines.append(line.format(time=time, utc=utc, stamp=stamp, client=client, item=item, size=size))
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


def entries(log):
    rows = zip(log.time.tolist(), log.client, log.item, strict=True)
    return [(time, log.clients[client], log.items[item]) for time, client, item in rows]


def test_w3c_fields_may_change_within_a_log(save):
    path = save(
        "#Fields: date time c-ip cs-uri-stem cs-uri-query sc-status\n2024-03-01 23:59:59 u /a q=1 200\n"
        '#Fields: cs-uri c-ip time date sc-status x-note\n/b v 00:00:01 2024-03-02 404 ""\n'
    )
    assert entries(read_requests(path)) == [(0, "u", "/a?q=1"), (2, "v", "/b")]
    assert entries(read_requests(path, successful_only=True)) == [(0, "u", "/a?q=1")]
    with pytest.raises(InputError, match="line 5: is not like the one that starts '#Fields:'"):
        read_requests(save(path.read_text() + "/c w\n"))
    nameless = save("#Fields: time cs-uri-stem\n10:00:00 /a\n10:00:09 /b\n")
    assert entries(read_requests(nameless)) == [(0, "1", "/a"), (9, "1", "/b")]


def test_twitter_and_umass(save):
    path = save("0,k:1,3,0,7,get,0\n1,k:1,3,120,7,set,60\n2,k:1,3,120,8,gets,0\n5,k:2,3,30,8,get,0\n")
    log = read_requests(path)
    assert entries(log) == [(0, "7", "k:1"), (1, "7", "k:1"), (2, "8", "k:1"), (5, "8", "k:2")]
    assert log.sizes.tolist() == [120, 30]
    assert entries(read_requests(path, successful_only=True)) == [(0, "8", "k:1"), (3, "8", "k:2")]
    line = "1190000000.{} 10.0.0.1 10.1.0.{} GETVIDEO {} 10.2.0.1 \n"
    log = read_requests(save(line.format(25, 5, "clip") + line.format(75, 6, "clip&origin")))
    assert entries(log) == [(0, "10.1.0.5", "clip"), (0.5, "10.1.0.6", "clip")]


def test_a_log_without_clients_is_one_clients_or_is_dealt():
    frame = pd.DataFrame({"time": np.arange(8000) // 2, "item": np.arange(8000) % 2})
    assert read_requests(frame).clients == ("1",)
    log = read_requests(frame, clients=4)
    assert log.demand() * log.duration == pytest.approx(np.full((4, 2), 1000), abs=4 * (4000 * 3 / 16) ** 0.5)
    assert read_requests(frame[::-1], clients=4).digest == log.digest
    assert read_requests(frame, clients=4, clients_seed=1).digest != log.digest
    assert len(read_requests(frame[:3], clients=50).clients) == 50
    with pytest.raises(InputError, match="a log that names none"):
        read_requests(frame.assign(client="u"), clients=4)
