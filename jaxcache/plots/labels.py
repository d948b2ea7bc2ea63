"""The words of a figure. What a user named stays plain text."""

import textwrap
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.font_manager import FontProperties, findfont, get_font

PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
_LONGEST = 60


def plain(text: str, width: int = _LONGEST) -> str:
    """Wrapped, with an escape for each letter that no font in use can draw."""
    families = FontProperties().get_family()
    fonts = [get_font(findfont(FontProperties(family=[name]))) for name in families]

    def drawn(letter: str) -> bool:
        return letter.isprintable() and any(font.get_char_index(ord(letter)) for font in fonts)

    return textwrap.fill("".join(letter if drawn(letter) else ascii(letter)[1:-1] for letter in text), width)


def word(value: Any) -> str:
    """A value of a key, as a scenario would write it, and cut short in the middle if it is long."""
    value = value.item() if isinstance(value, np.generic | np.ndarray) else value
    text = str(value).lower() if isinstance(value, bool) else f"{value:g}" if isinstance(value, float) else str(value)
    return text if len(text) <= _LONGEST else f"{text[: _LONGEST // 2 - 1]}…{text[-_LONGEST // 2 :]}"


def name(data: xr.Dataset, dimension: str) -> str:
    return str(data[dimension].attrs.get("long_name", dimension))


def point_keys(data: xr.Dataset) -> list[str]:
    """The keys that a list of points sets."""
    return [str(key) for key, values in data.coords.items() if values.dims == ("point",) and key != "point"]


def entries(data: xr.Dataset, dimension: str, named: bool = False) -> list[str]:
    """A label for each entry of a dimension; with `named`, like `tau = 3`, unless it speaks for itself."""
    if dimension == "point" and (keys := point_keys(data)):
        columns = [[f"{key} = {word(value)}" if value != "" else "" for value in data[key].values] for key in keys]
        return [word(", ".join(filter(None, row))) or "as in the scenario" for row in zip(*columns, strict=True)]
    prefix = f"{dimension} = " if named and dimension not in ("policy", "parameter", "optimum") else ""
    return [prefix + word(value) for value in data[dimension].values]
