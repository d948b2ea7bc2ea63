"""`jaxcache trace`: what a trace holds and how it was read."""

import json
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any, get_args

import click

from jaxcache.errors import InputError, suggest
from jaxcache.traces.options import ContactFormat, ContactOptions, RequestFormat, RequestOptions

_FORMATS = get_args(ContactFormat) + get_args(RequestFormat)
_SECONDS = ("duration", "contact_duration", "inter_contact_time", "inter_request_time", "step", "max_gap")
_UNITS = dict.fromkeys(_SECONDS, " s") | {
    "contact_rate": " a second for each pair",
    "item_size": " bytes",
    "radius": " m",
    "max_speed": " m/s",
}


def _flags() -> Iterator[click.Option]:
    for name, field in (ContactOptions.model_fields | RequestOptions.model_fields).items():
        text = f"The file's layout: {', '.join(_FORMATS)}." if name == "format" else field.description
        flag = field.annotation is bool
        yield click.Option([f"--{name.replace('_', '-')}"], is_flag=flag, metavar=None if flag else "VALUE", help=text)


@click.command(params=list(_flags()))
@click.argument("path")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def trace(path: str, as_json: bool, **flags: Any) -> None:
    """Say what a trace of contacts, positions or requests holds, and how it was read.

    Each flag is also a key of the scenario section that names the trace.
    """
    summary = _summary(path, {name: value for name, value in flags.items() if value not in (None, False)})
    if as_json:
        click.echo(json.dumps(summary, indent=2))
        return
    reading = summary.pop("reading")
    for title, facts in ((f"{path} holds {summary.pop('kind')}", summary), ("How it was read", reading)):
        click.echo(title)
        for key, value in facts.items():
            if value not in (None, []) and (key, value) != ("contacts", 0):
                click.echo(f"  {key.replace('_', ' '):<20} {_show(key, value)}")


def _summary(path: str, options: dict[str, Any]) -> dict[str, Any]:
    from jaxcache.traces.contacts import contacts_in
    from jaxcache.traces.files import read_files
    from jaxcache.traces.options import FileOptions
    from jaxcache.traces.reading import Reading, validate
    from jaxcache.traces.requests import holds_requests, requests_in
    from jaxcache.traces.roles import named_roles

    form = options.get("format")
    if form is not None and form not in _FORMATS:
        raise InputError(f"--format: {form!r} is unknown; {suggest(form, _FORMATS)}")
    common = {name: value for name, value in options.items() if name in FileOptions.model_fields}
    reading = Reading(path, validate(FileOptions, common))
    files = read_files(path, reading)
    if form is not None:
        requests = form in get_args(RequestFormat)
    elif options.keys() - ContactOptions.model_fields.keys() or {"client", "item"} & {
        *named_roles(common.get("columns", ""))
    }:
        requests = True
    else:
        requests = holds_requests(files, reading)
    for name in options.keys() - (RequestOptions if requests else ContactOptions).model_fields.keys():
        mend = "; use --top-clients or --top-items" if name == "top" else "; leave it out"
        raise reading.error(
            f"--{name.replace('_', '-')} does not apply to {'requests' if requests else 'contacts'}{mend}"
        )
    if requests:
        return requests_in(files, validate(RequestOptions, options), reading).summary()
    return contacts_in(files, validate(ContactOptions, options), reading).summary()


def _show(key: str, value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{name}: {_show(key, entry)}" for name, entry in value.items()) or "nothing"
    if isinstance(value, list):
        return "; ".join(value)
    if key in ("start", "end"):
        date = f" ({datetime.fromtimestamp(value, UTC):%Y-%m-%d %H:%M:%S} UTC)" if 3e8 < value < 4e9 else ""
        return f"{value:.16g} s{date}"
    if isinstance(value, float):
        return (f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}") + _UNITS.get(key, "")
    return f"{value:,}" if isinstance(value, int) else str(value)
