"""Bytes to text, as people save it."""

import codecs
import os
import re
import warnings
from typing import NamedTuple

from jaxcache.errors import InputError, JaxcacheWarning

TEXT_LIMIT = 16_000_000

_MARKS = (  # UTF-32's little-endian mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class Text(NamedTuple):
    """UTF-8 with LF line ends and no byte-order mark, and the encoding that it came in."""

    data: bytes
    encoding: str
    guessed: bool


def read_text(path: str | os.PathLike[str]) -> str:
    """The text of a small file, whatever its encoding and line ends."""
    try:
        with open(path, "rb") as file:
            raw = file.read(TEXT_LIMIT + 1)
    except (OSError, ValueError) as error:
        raise unreadable(path, error) from None
    if len(raw) > TEXT_LIMIT:
        raise InputError(f"{path}: is over the limit of {TEXT_LIMIT // 10**6} MB; check that this is the right file")
    decoded = decode(raw, str(path))
    text = decoded.data.decode()
    if decoded.guessed and not re.sub(r"#.*", "", text).isascii():
        message = f"{path}: is not UTF-8 and was read as {decoded.encoding}; if names look wrong, save it as UTF-8"
        warnings.warn(message, JaxcacheWarning, stacklevel=2)
    return text


def unreadable(path: object, error: Exception) -> InputError:
    """What to raise when a file cannot be opened."""
    if isinstance(error, FileNotFoundError):
        return InputError(f"{path}: no such file; check the path")
    return InputError(f"{path}: cannot be read ({getattr(error, 'strerror', None) or error}); give a readable file")


def decode(raw: bytes, name: str, encoding: str | None = None) -> Text:
    """Bring `raw` to one form. A big ASCII file, the usual case, is not copied."""
    encoding = encoding or _marked_encoding(raw)
    guessed = False
    if encoding is None and not _is_utf8(raw):
        if (mended := _with_strays(raw)) is not None:
            return decode(mended, name)._replace(encoding="utf-8 with stray bytes of cp1252", guessed=True)
        encoding, guessed = _code_page(raw), True
    if encoding is not None:
        try:
            raw = raw.decode(encoding).encode()
        except LookupError:
            raise InputError(f"encoding: {encoding!r} is unknown; use a name such as 'utf-8' or 'cp1252'") from None
        except UnicodeError as error:
            raise InputError(f"{name}: is not valid {encoding} ({error}); save it as UTF-8") from None
    if not raw.isascii():
        raw = raw.replace(codecs.BOM_UTF8, b"")  # files joined end to end have one each
    if b"\r" in raw:
        raw = raw.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    raw = raw.rstrip(b"\x1a\0")  # the end-of-file mark of DOS, and padding
    if b"\0" in raw[:4096]:
        raise InputError(f"{name}: is not text; save it as plain text or CSV")
    return Text(raw, encoding or "utf-8", guessed)


def _marked_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    even, odd = raw[0:4096:2].count(0), raw[1:4096:2].count(0)
    if max(even, odd) > min(len(raw), 4096) / 4 and min(even, odd) < max(even, odd) / 10:
        return "utf-16-be" if even > odd else "utf-16-le"
    declared = re.match(rb"""<\?xml[^>]*encoding=["'](?!utf)([\w-]+)""", raw[:100], re.IGNORECASE)
    return declared[1].decode() if declared and not _is_utf8(raw) else None


def _is_utf8(raw: bytes) -> bool:
    try:
        return raw.isascii() or bool(raw.decode())
    except UnicodeDecodeError:
        return False


def _with_strays(raw: bytes) -> bytes | None:
    """Text that is UTF-8 but for a few bytes, with those read as Western letters. None if it is not."""
    text = raw.decode(errors="surrogateescape")
    stray = re.compile("[\udc80-\udcff]")
    if len(raw) - len(text) < 4 * sum(1 for _ in stray.finditer(text)):
        return None
    return stray.sub(lambda found: bytes([ord(found[0]) - 0xDC00]).decode("cp1252", "replace"), text).encode()


def _code_page(raw: bytes) -> str:
    """Western text has lone accents among ASCII letters, too few to detect; other scripts come in runs."""
    from charset_normalizer import from_bytes

    first = re.search(rb"[\x80-\xff]", raw)
    assert first is not None
    lines = raw[max(first.start() - 200, 0) : first.start() + 1_000_000].splitlines()
    sample = b"\n".join(line for line in lines if not line.isascii())
    runs = [len(run) for run in re.findall(rb"[\x80-\xff]+", sample)]
    detected = [match.encoding for match in from_bytes(sample)] if sum(runs) > 2 * len(runs) else []
    for encoding in [*detected, "cp1252"]:
        try:
            if "\n1,a".encode(encoding) == b"\n1,a" and raw.decode(encoding):
                return encoding
        except UnicodeError:
            continue
    return "latin-1"
