"""What jaxcache raises and warns with."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Bad input. The message names the cause and the mend."""


class JaxcacheWarning(UserWarning):
    """The work went ahead, but there is something to know before trusting its result."""


def suggest(word: str, known: Iterable[str]) -> str:
    """The mend for a name that is not among `known`."""
    names = list(known)
    close = difflib.get_close_matches(word, names, n=1)
    return f"did you mean {close[0]!r}?" if close else f"use one of: {', '.join(names)}"
