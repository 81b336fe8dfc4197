"""A bounded cache for structure that outlives a step."""

import threading
from collections.abc import Callable, Hashable


class Memo[T]:
    """Keeps the ``size`` newest values. The key must hold all that a value was made from."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._values: dict[Hashable, T] = {}
        self._lock = threading.Lock()

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        """The value for ``key``, from ``make()`` if it is not kept."""
        try:
            return self._values[key]
        except KeyError:
            value = make()
        with self._lock:
            if len(self._values) >= self._size:
                del self._values[next(iter(self._values))]
            self._values[key] = value
        return value
