"""XML as a stream of tags. No tree is built, and no entity is expanded."""

from collections.abc import Iterator
from xml.parsers import expat

from jaxcache.traces.reader.lines import refuse_long_lines
from jaxcache.traces.reader.source import Source

BLOCK = 1_000_000  # bytes
DEPTH_LIMIT = 100

Element = tuple[str, dict[str, str], int]  # its name, its attributes and its line


def elements(source: Source) -> Iterator[tuple[list[Element], str]]:
    """Each element as it ends, after the one or two that it is inside, and with its text."""
    text, reading, parser = source.text, source.reading, expat.ParserCreate("utf-8")
    refuse_long_lines(text, reading, ends=b"\n>")  # XML may be written as one line
    opened: list[Element] = [("", {}, 0)]
    closed: list[tuple[list[Element], str]] = []
    words: list[str] = []

    def start(name: str, attributes: dict[str, str]) -> None:
        if len(opened) > DEPTH_LIMIT:
            raise reading.error(f"nests elements over {DEPTH_LIMIT} deep; check that this is the right file")
        opened.append((name.rpartition(":")[2], attributes, parser.CurrentLineNumber))
        words.clear()

    def end(name: str) -> None:
        closed.append((opened[-3:], "".join(words).strip()))
        opened.pop()
        words.clear()

    def refuse(*_: object) -> None:
        raise reading.error(f"line {parser.CurrentLineNumber}: declares an entity, and none is expanded; remove it")

    parser.StartElementHandler, parser.EndElementHandler, parser.EntityDeclHandler = start, end, refuse
    parser.CharacterDataHandler, parser.buffer_text = words.append, True
    try:
        for at in reading.steps(range(max(text.find(b"<?xml", 0, 999), 0), len(text), BLOCK), "reading", "MB"):
            parser.Parse(text[at : at + BLOCK], at + BLOCK >= len(text))
            yield from closed
            closed.clear()
    except expat.ExpatError as error:
        why = f"is not XML from here on ({expat.ErrorString(error.code)})"
        reading.broken(f"line {error.lineno}", why, max(text.count(b"\n") - error.lineno + 1, 1))
        yield from closed
