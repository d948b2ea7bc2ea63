"""Writing measured results into the page of claims."""

import re
from pathlib import Path

from PIL import Image

PAGE = Path(__file__).resolve().parents[1] / "docs" / "papers.md"


def write(name: str, text: str, figures: list[Path], page: Path = PAGE) -> None:
    """Replace what lies between an experiment's markers, and refresh those of its figures that the page shows."""
    old = page.read_text(encoding="utf-8")
    block = re.search(rf"<!-- {re.escape(name)} -->\n(.*?)<!-- end -->", old, re.S)
    if block is None:
        raise LookupError(f"{page} has no place for {name}; add the lines <!-- {name} --> and <!-- end -->")
    page.write_text(f"{old[: block.start(1)]}\n{text}\n\n{old[block.end(1) :]}", encoding="utf-8")
    for figure in figures:
        if f"(figures/{figure.name})" in old:
            copy = page.parent / "figures" / figure.name
            with Image.open(figure) as image:  # a palette makes it a third of the size
                image.convert("RGB").quantize(256, Image.Quantize.FASTOCTREE).save(copy, optimize=True)
