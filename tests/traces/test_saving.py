"""A file as people save it reads like the clean one."""

import bz2
import gzip
import io
import lzma
import random
import re
import subprocess
import sys
import tarfile
import zipfile

import pandas as pd
import pyarrow as pa
import pytest

from jaxcache import text
from jaxcache.errors import InputError, JaxcacheWarning
from jaxcache.text import read_text
from jaxcache.traces import read_contacts, read_requests
from jaxcache.traces.reader import files, lines


def sample(head, line):
    generator = random.Random(0)
    rows = []
    for k in range(24):
        a, b = generator.sample(range(1, 6), 2)
        x, y = (generator.randrange(1200) / 4 for _ in "xy")
        rows.append(
            line.format(a=a, b=b, t=1000 + 20 * k, s=1000.5 + 20 * k, e=1030.25 + 20 * k, k=k, n=k % 3, x=x, y=y)
        )
    return head, rows


TABLES = {
    "snapshots": sample("", "{t} {a} {b} R{a} R{b}"),
    "konect": sample("% sym positive\n", "{a} {b} 1 {t}"),
    "haggle": sample("", "{a} {b} {s} {e} 1 0"),
    "header": sample("source target start end\n", "{a} {b} {s} {e}"),
    "one": sample("", "{s} CONN {a} {b} up\n{e} CONN {a} {b} down"),
    "ion": sample("", "a contact +{s} +{e} {a} {b} 125\na range +0 +9 {a} {b} 1"),
    "positions": sample("id time x y\n", "{n} {t} {x} {y}"),
    "movement": sample("0 2000 0 300 0 300\n", "{t} {n} {x} {y}"),
    "pons": sample("", "a fixed {a} 9 1mbit 0 0.1 0\na contact {s} {e} {a} {b} 1mbit 0 0.1 0"),
    "sumo": sample("timestep_time vehicle_id vehicle_x vehicle_y\n", "{t} v{n} {x} {y}"),
    "twitter": sample("", "{t} key:{b} 5 {k} {a} get 0"),
    "umass": sample("", "118982{s} 9 {a} GETVIDEO clip{b} 9"),
    "requests": sample("client item time size\n", "u{a} /{b} {s} {t}"),
}
LOGS = {
    "w3c": sample("#Fields: date time c-ip cs-uri-stem sc-bytes\n", "2024-03-01 10:00:{k:02} h{a} /{b} {t}"),
    "clf": sample("", 'h{a} - - [01/Jul/1995:00:00:{k:02} -0400] "GET /{b} HTTP/1.0" 200 {t}'),
    "squid": sample("", "80457{s} 40 h{a} TCP_MISS/200 {t} GET http://site/{b} - DIRECT/1.2.3.4 text/html"),
}
REQUESTS = {"requests", "twitter", "umass", *LOGS}


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return buffer.getvalue()


def tarred(**members):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w:bz2") as archive:
        for name, data in members.items():
            entry = tarfile.TarInfo(f"set/{name}")
            entry.size = len(data)
            archive.addfile(entry, io.BytesIO(data))
    return buffer.getvalue()


ANY_FILE = {
    "gzip": lambda text: gzip.compress(text.encode()),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
    "zstd": lambda text: pa.compress(text.encode(), "zstd", asbytes=True),
    "zip": lambda text: zipped(README="About", data=text),
    "tar": lambda text: tarred(README=b"About", data=text.encode()),
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-be"),
    "code page": lambda text: ("# Données réelles\n" + text).encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "crlf, blank lines and comments": lambda text: text.replace("\n", "\r\n\r\n# a note\r\n \r\n"),
    "end-of-file mark": lambda text: text + "\x1a",
    "padded with zeros": lambda text: text + "\0" * 9,
    "cr": lambda text: text.replace("\n", "\r"),
    "blank lines and comments": lambda text: text.replace("\n", "\n\n# a note, with 1 2 3\n \n"),
    "title": lambda text: "Recorded at the conference of 2009\n\n" + text,
    "tabs": lambda text: text.replace(" ", "\t"),
    "indented by a tab": lambda text: re.sub(r"(?m)^", "\t", text),
}
ANY_TABLE = {
    "commas": lambda text: text.replace(" ", ","),
    "commas and crlf": lambda text: text.replace(" ", ",").replace("\n", "\r\n").encode("utf-8-sig"),
    "commas and spaces": lambda text: text.replace(" ", ", "),
    "semicolons": lambda text: text.replace(" ", ";").replace(".", ","),
    "decimal commas": lambda text: text.replace(".", ","),
    "aligned": lambda text: re.sub(r"(?m)^| ", "   ", text).replace("\n", " \n"),
    "quoted": lambda text: re.sub(r"[^ \n]+", r'"\g<0>"', text).replace(" ", ","),
    "padded by a spreadsheet": lambda text: "Title,,,\n" + text.replace(" ", ",").replace("\n", ",,\n") + ",,,,\n",
}


def digest(family, path):
    return (read_requests if family in REQUESTS else read_contacts)(path).digest


@pytest.mark.parametrize("family", [*TABLES, *LOGS])
def test_every_saving_reads_the_same(save, family):
    head, rows = (TABLES | LOGS)[family]
    clean = head + "".join(row + "\n" for row in rows)
    savings = {name: way(clean) for name, way in (ANY_FILE | (ANY_TABLE if family in TABLES else {})).items()}
    savings["unsorted"] = head.upper() + "\n".join(random.Random(1).sample(rows, len(rows)))
    if family not in REQUESTS:
        savings["repeated"] = clean + "\n".join(rows[:9])
    expected = digest(family, save(clean))
    assert [name for name, content in savings.items() if digest(family, save(content, name)) != expected] == []
    assert digest(family, save(head + "\n".join(rows[:-8]))) != expected


@pytest.mark.parametrize("ending", ["\r", "\r\n"])
def test_one_odd_line_end_anywhere(save, listed, ending):
    lines = [f"{100 * k} a b" for k in range(10, 25)]
    for odd in range(len(lines)):
        text = "".join(line + (ending if at == odd else "\n") for at, line in enumerate(lines))
        assert listed(read_contacts(save(text))) == [("a", "b", 100 * k, 100 * k) for k in range(10, 25)]
        with pytest.raises(InputError, match="line 16: "):
            read_contacts(save(text + "soon a b\n"))


@pytest.mark.parametrize("broken", ["soon,a,b", "60,a,b,c,d", "60,a"])
def test_a_broken_line_has_its_number_among_crlf(save, broken):
    path = save("\r\n".join(["A title", "t,i,j", "20,a,b,", "", "# note", "40,a,b", broken, "80,a,b", "900,a,c", ""]))
    with pytest.raises(InputError, match="line 7: "):
        read_contacts(path)
    with pytest.warns(JaxcacheWarning, match="from line 7: 1"):
        assert read_contacts(path, skip_broken=True).end.tolist() == [20, 60, 880]


def test_files_joined_end_to_end(save, listed):
    one, other = ("t,i,j\n" + row for row in ("20,a,b\n", "40,a,b\n"))
    assert listed(read_contacts(save(one.encode("utf-8-sig") + other.encode("utf-8-sig")))) == [("a", "b", 20, 40)]


def test_a_guessed_code_page_is_announced_when_it_matters(save):
    with pytest.warns(JaxcacheWarning, match="read as cp1252; set encoding"):
        assert read_contacts(save("20 Zoë José\n".encode("cp1252"))).labels == ("José", "Zoë")
    assert read_contacts(save("20 Юля Яна\n".encode("cp1251")), encoding="cp1251").labels == ("Юля", "Яна")
    with pytest.warns(JaxcacheWarning, match="stray bytes"):
        assert read_contacts(save("20 Zoë José\n".encode() * 3 + b"40 Zo\xeb Al\n")).labels == ("Al", "José", "Zoë")


def test_an_archive_of_several_files_needs_a_member(save):
    path = save(zipped(monday="20 a b\n", tuesday="20 c d\n"))
    with pytest.raises(InputError, match=r"holds 2 files \(monday, tuesday\); set member"):
        read_contacts(path)
    with pytest.raises(InputError, match="did you mean 'tuesday'"):
        read_contacts(path, member="tusday")
    assert read_contacts(path, member="tuesday").labels == ("c", "d")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (gzip.compress(b"20 1 2\n" * 999)[:-20], "cannot be unpacked"),
        (lzma.compress(b"20 1 2\n")[:30], "cannot be unpacked"),
        (pa.compress(b"20 1 2\n" * 999, "zstd", asbytes=True)[:-3], "cannot be unpacked"),
        (pa.compress(b"20 1 2\n" * 10**6, "zstd", asbytes=True) * 1000, "limit of 200 times its size"),
        (b"PAR1\x15 and no more", "cannot be unpacked"),
        (b'{"contacts": [[20, 1, 2]]}', "is XML or JSON"),
        (zipped(a="20 1 2\n")[:-9], "cannot be unpacked"),
        (zipped(**{"[Content_Types].xml": "<x/>"}), "save it as CSV"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "is not text"),
        (b"20 1 2\n" * 1000 + b"40 1\0 2\n", "line 1001: has a zero byte"),
        (b"20 1 2\n" + b"1" * (lines.LINE_LIMIT + 1) + b"\n40 1 2\n", "line 2: is longer than the limit of 100,000"),
        (gzip.compress(b"1" * 10**6) * 1000, "line 1: is longer than the limit"),
        (gzip.compress(b"20 1 2\n" * 10**6) * 1000, "limit of 200 times its size"),
        (gzip.compress(gzip.compress(gzip.compress(gzip.compress(b"20 1 2\n")))), "unpack it first"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_damage_and_excess_are_refused(save, content, message):
    with pytest.raises(InputError, match=message):
        read_contacts(save(content))


def test_size_limit_replaces_both_limits(save, monkeypatch):
    monkeypatch.setattr(files, "RATIO_FLOOR", 1000)
    path = save(gzip.compress(b"20 a b\n" * 30_000))
    with pytest.raises(InputError, match="decompression bomb"):
        read_contacts(path)
    with pytest.raises(InputError, match=r"over the limit of 0\.2 MB"):
        read_contacts(path, size_limit=0.2)
    assert read_contacts(path, size_limit=0.22).reading["rows"] == 30_000


def test_a_packed_tar_counts_once_against_the_limit(save):
    path = save(tarred(data=b"20 a b\n" * 30_000))
    assert read_contacts(path, size_limit=0.22).reading["rows"] == 30_000
    with pytest.raises(InputError, match="over the limit"):
        read_contacts(save(zipped(**dict.fromkeys("abc", tarred(README=b"word\n" * 20_000)))), size_limit=0.22)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
def test_read_text(save, encoding):
    assert read_text(save("# café\r\nnodes = 5\r\n".encode(encoding))) == "# café\nnodes = 5\n"


def test_read_text_warns_of_a_guess_that_reaches_a_value(save):
    words = 'name = "Встречи в больнице за четыре дня наблюдений"\n'
    with pytest.warns(JaxcacheWarning, match="cp1251"):
        assert read_text(save(words.encode("cp1251"))) == words


def test_files_that_cannot_be_read(save, tmp_path, monkeypatch):
    for reader in (read_text, read_contacts, read_requests):
        with pytest.raises(InputError, match="absent: no such file"):
            reader(tmp_path / "absent")
        with pytest.raises(InputError, match=r"cannot be read|has no data"):
            reader(tmp_path)
    monkeypatch.setattr(text, "TEXT_LIMIT", 10)
    with pytest.raises(InputError, match="over the limit"):
        read_text(save("x" * 11))


def test_options_text_and_command_import_nothing_heavy():
    code = (
        "import sys, jaxcache.traces.options, jaxcache.text, jaxcache.cli.trace\n"
        "print(sorted({'jax', 'numpy', 'pandas'} & set(sys.modules)))\n"
        "from jaxcache.traces import read_contacts, read_requests\n"
        "print('jax' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == ["[]", "False"]


@pytest.mark.parametrize("first_end", ["\n", "\r\n"])
@pytest.mark.parametrize("between", ["t,i,j\n", "t,i,j\r\n", "t,i,j\n" * 3])
def test_joined_files_may_be_empty_or_differ_in_line_ends(save, listed, first_end, between):
    text = f"t,i,j{first_end}100,a,b{first_end}{between}200,a,c\n300,a,c\n"
    assert listed(read_contacts(save(text))) == [("a", "b", 100, 100), ("a", "c", 200, 200), ("a", "c", 300, 300)]


@pytest.mark.parametrize("delimiter", ",;\t")
def test_a_point_groups_thousands_once_the_decimal_mark_is_a_comma(save, listed, delimiter):
    path = save("t,i,j\n21.574,a,b\n22.100,a,c\n".replace(",", delimiter))
    assert listed(read_contacts(path, decimal=",")) == [("a", "b", 21574, 21574), ("a", "c", 22100, 22100)]


@pytest.mark.parametrize("note", ['"two\nlines, ""quoted"""', '5" tall', '"a\n\nb"'])
def test_quotes_in_a_column_that_is_not_read(save, listed, note):
    text = f"t,i,j,note\n100,a,b,{note}\n200,a,c,\n300,b,c,{note}\n400,a,b,x\n"
    assert [contact[2] for contact in listed(read_contacts(save(text)))] == [100, 400, 200, 300]
    with pytest.raises(InputError, match=f"line {len(text.splitlines()) + 1}: .*'soon'"):
        read_contacts(save(text + "soon,a,b,\n"))


@pytest.mark.parametrize("cells", ['a,b,"x', 'a,5"b,"x', 'a,b,x"y,"z'])
def test_an_open_quote_never_swallows_the_lines_below(save, cells):
    path = save(f"t,i,j,note\n0,{cells}\n" + "".join(f"{100 * k},a,b,x\n" for k in range(20_000)))
    with pytest.raises(InputError, match="line 2: has a quote that is never closed"):
        read_contacts(path)
    with pytest.warns(JaxcacheWarning, match="from line 2: 1"):
        assert len(read_contacts(path, skip_broken=True, step=0).start) == 20_000


def test_a_cell_of_many_lines_counts_as_one_long_line(save):
    rows = "".join(f"{100 * k},a,b,x\n" for k in range(20_000))
    with pytest.raises(InputError, match="line 2: is longer than the limit"):
        read_contacts(save('t,i,j,note\n0,a,b,"' + "word\n" * 30_000 + '",7\n' + rows))


def test_parquet_reads_like_its_table(save, tmp_path):
    time = pd.to_datetime([5, 25, 900], unit="s", utc=True)
    pd.DataFrame({"i": [2**60 + 1, 7, 7], "j": ["x", "y", "x"], "time": time}).to_parquet(tmp_path / "contacts")
    assert read_contacts(tmp_path).digest == read_contacts(save(f"i,j,t\n{2**60 + 1},x,5\n7,y,25\n7,x,900")).digest
    pd.DataFrame({"time": 0, "item": ["a long name" * 9] * 50_000}).to_parquet(tmp_path / "log")
    assert len(read_requests(tmp_path, member="log").time) == 50_000
    with pytest.raises(InputError, match="over the limit of 1 MB"):
        read_requests(tmp_path / "log", size_limit=1)


def test_a_long_preamble_of_prose(save):
    rows = "".join(f"{100 * k} 1 2\n" for k in range(2000))
    assert len(read_contacts(save("Line one of a long licence\n" * 150 + rows), step=0).start) == 2000
