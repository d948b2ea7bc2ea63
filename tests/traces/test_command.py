import json

import pytest
from click.testing import CliRunner

from jaxcache.cli.trace import trace
from jaxcache.errors import InputError, JaxcacheWarning


def run(*arguments):
    return CliRunner().invoke(trace, list(map(str, arguments)), catch_exceptions=False).stdout


def test_json_is_on_the_files_clock_and_flags_override_guesses(save):
    path = save("120 1 2\n140 1 2\n300 2 3\n")

    def facts(*flags):
        summary = json.loads(run(path, "--json", *flags))
        return [summary[key] for key in ("nodes", "contacts", "start", "end")]

    assert facts() == [3, 2, 120, 300]
    assert facts("--step", "0") == [3, 3, 120, 300]
    assert facts("--time-unit", "min", "--top", "2") == [2, 2, 7200, 8400]
    assert facts("--columns", "first,second,time") == [5, 3, 2, 3]
    assert facts("--start", "+10", "--ids", "1-2") == [2, 1, 130, 140]


def test_text_says_how_the_file_was_read_and_what_was_dropped(save):
    with pytest.warns(JaxcacheWarning):
        output = " ".join(run(save("a;b;start;end\nx;y;0;5\nx;y;65;70\nz;z;1;2\n")).split())
    for fact in ("nodes 2", "contacts 2", "format intervals", "delimiter ;", "median: 60 s", "self-contacts: 1"):
        assert fact in output


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        ('u - - [01/Jul/1995:00:00:01 -0400] "GET /a HTTP/1.0" 200 5\n', []),
        ("user,item,time\nu,a,5\n", []),
        ("5 u /a\n", []),
        ("5 u a\n", ["--columns", "time,client,item"]),
    ],
)
def test_requests_are_told_from_contacts(save, text, flags):
    path = save(text)
    assert json.loads(run(path, "--json", *flags))["requests"] == 1
    assert "holds requests" in run(path, *flags)
    with pytest.raises(InputError, match="use --top-clients"):
        run(path, "--top", "2", *flags)


def test_a_misspelt_format(save):
    with pytest.raises(InputError, match="did you mean 'haggle'"):
        run(save("20 a b\n"), "--format", "hagle")


def test_a_bipartite_network_is_requests(save):
    path = save("% bip unweighted\n1 1 1 1300000000\n1 2 1 1300000050\n2 3 1 1300000070\n")
    with pytest.warns(JaxcacheWarning, match="client,item"):
        summary = json.loads(run(path, "--json"))
    assert (summary["clients"], summary["items"]) == (2, 3)
