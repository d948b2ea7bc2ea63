"""Files to contacts and requests. Names load on first use, so that importing the package does not import pandas."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxcache.traces.contact_trace import ContactTrace
    from jaxcache.traces.contacts import read_contacts
    from jaxcache.traces.request_log import RequestLog
    from jaxcache.traces.requests import read_requests

__all__ = ["ContactTrace", "RequestLog", "read_contacts", "read_requests"]

_HOMES = {
    "ContactTrace": "contact_trace",
    "RequestLog": "request_log",
    "read_contacts": "contacts",
    "read_requests": "requests",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
