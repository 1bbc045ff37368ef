"""A cache for slow results whose arguments, such as arrays, cannot themselves serve as a key."""

import threading
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

Value = TypeVar("Value")


class BoundedCache(Generic[Value]):
    """Keeps the `size` newest results. Threads may share it.

    A key must be exact, and must hold all that its value depends on. With a rounded key, a result
    would depend on which of two near calls came first. Callers share a value, so they must copy
    it before they change it.
    """

    def __init__(self, size: int) -> None:
        self._size = size
        self._values: dict[Hashable, Value] = {}
        self._lock = threading.Lock()

    def get(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        """The value that is kept for `key`, or else that of `compute()`, which is then kept."""
        with self._lock:
            if (known := self._values.get(key)) is not None:
                return known
        # Without the lock, so that no thread waits for another's work. Two may both do the same.
        value = compute()
        with self._lock:
            self._values[key] = value
            if len(self._values) > self._size:
                del self._values[next(iter(self._values))]
        return value

    def clear(self) -> None:
        with self._lock:
            self._values.clear()
