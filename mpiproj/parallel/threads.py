"""Threads within a rank."""

import threading
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

T = TypeVar("T")


def run_threads(jobs: Sequence[Callable[[], T]]) -> list[T]:
    """Run each job in a thread of its own, the first in this one. The earliest job's error is raised."""
    results: list[Any] = [None] * len(jobs)
    errors: list[BaseException | None] = [None] * len(jobs)

    def run(number: int) -> None:
        try:
            results[number] = jobs[number]()
        except BaseException as error:
            errors[number] = error

    helpers = [threading.Thread(target=run, args=(number,)) for number in range(1, len(jobs))]
    for helper in helpers:
        helper.start()
    if jobs:
        run(0)
    for helper in helpers:
        helper.join()
    for error in errors:
        if error is not None:
            raise error
    return results
