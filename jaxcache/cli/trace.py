"""`jaxcache trace`: what a trace holds and how it was read."""

import json
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any

import click

from jaxcache.traces.options import Options

_SECONDS = ("duration", "contact_duration", "inter_contact_time", "inter_request_time", "step", "max_gap", "time_cut")
_UNITS = {"contact_rate": " a second for each pair", "item_size": " bytes", "radius": " m", "max_speed": " m/s"}


def _flags() -> Iterator[click.Option]:
    for name, field in Options.model_fields.items():
        kind: dict[str, Any] = {"is_flag": True} if field.annotation is bool else {"metavar": "VALUE"}
        yield click.Option([f"--{name.replace('_', '-')}"], help=field.description, **kind)


@click.command(params=list(_flags()))
@click.argument("path")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def trace(path: str, as_json: bool, **flags: Any) -> None:
    """Say what a trace of contacts, positions or requests holds, and how it was read.

    Each flag is also a key of the scenario section that names the trace.
    """
    from jaxcache.traces import contacts, formats, requests

    options = {name: value for name, value in flags.items() if value not in (None, False)}
    rows, record = formats.read(path, Options, options, progress=True)
    summary = (requests.requests_in if "item" in rows else contacts.contacts_in)(rows, record).summary()
    if as_json:
        click.echo(json.dumps(summary, indent=2))
        return
    reading = summary.pop("reading")
    for title, facts in ((f"{path} holds {summary.pop('kind')}", summary), ("How it was read", reading)):
        click.echo(title)
        for key, value in facts.items():
            if value not in (None, []) and (key, value) != ("contacts", 0):
                click.echo(f"  {key.replace('_', ' '):<20} {_show(key, value)}")


def _show(key: str, value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{name}: {_show(key, entry)}" for name, entry in value.items()) or "nothing"
    if isinstance(value, list):
        return "; ".join(value)
    if key in ("start", "end"):
        date = f" ({datetime.fromtimestamp(value, UTC):%Y-%m-%d %H:%M:%S} UTC)" if 3e8 < value < 4e9 else ""
        return f"{value:.16g} s{date}"
    if isinstance(value, float):
        return (f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}") + _UNITS.get(key, " s" * (key in _SECONDS))
    return f"{value:,}" if isinstance(value, int) else str(value)
