"""The words of a figure. What a user named stays plain text."""

import textwrap
from typing import Any

import xarray as xr
from matplotlib.font_manager import FontProperties, findfont, get_font

from jaxcache.results.selection import word

PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


def plain(text: str, width: int = 60) -> str:
    """Wrapped, with an escape for each letter that no font in use can draw."""
    families = FontProperties().get_family()
    fonts = [get_font(findfont(FontProperties(family=[name]))) for name in families]

    def drawn(letter: str) -> bool:
        return letter.isprintable() and any(font.get_char_index(ord(letter)) for font in fonts)

    return textwrap.fill("".join(letter if drawn(letter) else ascii(letter)[1:-1] for letter in text), width)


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
