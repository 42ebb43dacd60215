"""Threads within a rank, and buffers that are lent to one of them at a time."""

import threading
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Generic, TypeVar

T = TypeVar("T")


def run_threads(work: Callable[[Any, int], T], parts: Sequence[Iterable[Any]]) -> list[T]:
    """Call ``work(item, thread)`` for each item, with a thread for each part, and list the results in order.

    The earliest item's error is raised. After an error or Ctrl-C, threads stop at the end of their item, unless
    they could still meet an earlier error.
    """
    if len(parts) == 1:
        return [work(item, 0) for item in parts[0]]
    results: list[list[T]] = [[] for _ in parts]
    errors: dict[int, BaseException] = {}

    def run(thread: int) -> None:
        try:
            for item in parts[thread]:
                earliest_failed = min(list(errors), default=thread)  # a copy, as other threads add to it
                if earliest_failed < thread:
                    return
                results[thread].append(work(item, thread))
        except BaseException as error:
            errors[thread] = error

    helpers = [threading.Thread(target=run, args=(thread,)) for thread in range(1, len(parts))]
    try:
        for helper in helpers:
            helper.start()
        run(0)
        for helper in helpers:
            helper.join()
    except BaseException as error:  # Ctrl-C while this thread waits
        errors[0] = error
        for helper in filter(threading.Thread.is_alive, helpers):
            helper.join()
    if errors:
        raise errors[min(errors)]
    return [result for part in results for result in part]


_MOST_KEPT = 4
"""Enough for the rounds of a search, or for a few threads. Pages that were never touched take no memory."""


class Pool(Generic[T]):
    """Buffers that calls use again, as the page faults of fresh ones cost more than the work at 1e5 entries.

    Each item is lent to one user at a time, whatever the thread. An item that is not returned is just freed.
    """

    def __init__(self, make: Callable[[], T]) -> None:
        self._make = make
        self._free: list[T] = []

    def borrow(self) -> T:
        try:
            return self._free.pop()
        except IndexError:
            return self._make()

    def give_back(self, item: T) -> None:
        if len(self._free) < _MOST_KEPT:
            self._free.append(item)
