"""What every experiment is handed: a way to run studies, the user's traces, and a place for figures."""

import contextlib
import dataclasses
import shutil
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import made_up
import xarray as xr
from matplotlib.figure import Figure
from quick import SHRINK, Keys, simplified

import jaxcache as jc

_SCENARIOS = Path(__file__).with_name("scenarios")


class Skipped(Exception):
    """The experiment needs a trace that was not given."""


@dataclasses.dataclass
class Lab:
    output: Path
    quick: bool
    resume: bool
    paths: dict[str, Path | None]
    figures: list[Path] = dataclasses.field(default_factory=list)

    @property
    def shrink(self) -> float:
        """The factor on every horizon and warm-up that a scenario with a horizon has."""
        return SHRINK if self.quick else 1

    def has(self, trace: str) -> bool:
        return self.quick or self.paths[trace] is not None

    def trace(self, name: str) -> str:
        """The path of the user's copy, or of a made-up trace in a quick run."""
        if (path := self.paths[name]) is None:
            if not self.quick:
                raise Skipped(f"give --{name} PATH")
            make = made_up.requests if name == "web-log" else made_up.contacts
            path = make(self.output / f"made-up-{make.__name__}.csv")
        return str(path.resolve())

    def _study(self, command: Any, name: str, scenario: str, keys: Keys | None, quick: Keys | None) -> xr.Dataset:
        tables, keys = tomllib.loads((_SCENARIOS / f"{scenario}.toml").read_text()), dict(keys or {})
        if self.quick:
            return command(tables, overrides=simplified(scenario, tables, keys, quick or {})).compute()
        store = self.output / f"{name}.zarr"
        if store.exists() and not self.resume:
            jc.load(store)  # refuses a folder that is not a store
            shutil.rmtree(store)
        return command(tables, store, overrides=keys).compute()

    def run(self, name: str, scenario: str, keys: Keys | None = None, quick: Keys | None = None) -> xr.Dataset:
        """Simulate a file of `scenarios/` with `keys` set, into the store `name`. A quick run sets `quick` too."""
        return self._study(jc.run, name, scenario, keys, quick)

    def solve(self, name: str, scenario: str, keys: Keys | None = None) -> xr.Dataset:
        return self._study(jc.solve, name, scenario, keys, None)

    def fluid(self, name: str, scenario: str, keys: Keys | None = None) -> xr.Dataset:
        return self._study(jc.fluid, name, scenario, keys, None)

    def plot(self, name: str, results: xr.Dataset, **choices: Any) -> None:
        self._save(name, jc.plot(results, **choices))

    @contextlib.contextmanager
    def figure(self, name: str, rows: int, columns: int) -> Iterator[Any]:
        """Panels to draw on, in reading order."""
        figure = Figure((4.6 * columns, 3.7 * rows), dpi=110, layout="constrained")
        yield figure.subplots(rows, columns, squeeze=False).ravel()
        self._save(name, figure)

    def _save(self, name: str, figure: Figure) -> None:
        self.figures.append(self.output / f"{name}.png")
        if self.quick:  # the layout and the ticks take far longer than the curves
            figure.set_layout_engine("none")
            for ax in figure.axes:
                ax.set_axis_off()
        figure.savefig(self.figures[-1], dpi=40 if self.quick else "figure")


def overlay(ax: Any, x: Any, y: Any, label: str) -> None:
    """Add the curves of a formula to a panel, one for each column of `y`."""
    ax.plot(x, y, color="black", linewidth=0.9, zorder=4)[0].set_label(label)
    ax.legend(fontsize="small")
