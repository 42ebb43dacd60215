"""Buffers that calls use again, as the page faults of fresh ones cost more than the work at 1e5 entries."""

from collections.abc import Callable
from typing import Generic, TypeVar

T = TypeVar("T")

_MOST_KEPT = 4
"""Enough for the rounds of a search, or for a few threads. Pages that were never touched take no memory."""


class Pool(Generic[T]):
    """Lends each item to one user at a time, whatever the thread. An item that is not returned is just freed."""

    def __init__(self, make: Callable[[], T]) -> None:
        self._make, self._free = make, list[T]()

    def borrow(self) -> T:
        try:
            return self._free.pop()
        except IndexError:
            return self._make()

    def give_back(self, item: T) -> None:
        if len(self._free) < _MOST_KEPT:
            self._free.append(item)
