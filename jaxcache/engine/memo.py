"""Results that several threads may want at once, worked out by one of them."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

T = TypeVar("T")


class Memo:
    """Keeps the results for the `size` latest keys. A pickled copy starts empty."""

    def __init__(self, size: int) -> None:
        self._size, self._lock = size, threading.Lock()
        self._entries: OrderedDict[Hashable, tuple[threading.Lock, list[Any]]] = OrderedDict()

    def __reduce__(self) -> Any:
        return Memo, (self._size,)

    def __call__(self, key: Hashable, work: Callable[[], T]) -> T:
        with self._lock:
            working, result = self._entries.setdefault(key, (threading.Lock(), []))
            self._entries.move_to_end(key)
            if len(self._entries) > self._size:
                self._entries.popitem(last=False)
        with working:
            if not result:
                result.append(work())
            return result[0]
