"""What a call needs of its ranks, and the team of one process. `ranks.Ranks` is the team of a communicator.

A function whose docstring ends in "Collective." takes a team, and all of its ranks must call it together.
"""

import contextlib
import operator
from collections.abc import Callable, Iterator, Sequence
from types import TracebackType
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from mpiproj.parallel.progress import Watch

T = TypeVar("T")

HEADER = 18
"""The numbers that a rank brings to a meeting: the totals of a pass, or fewer others with the rest unused."""


HeaderField = Callable[[int], list[float]]
"""Gives every rank's number at a position of the header."""


class Delivery(NamedTuple):
    """How many floats each rank sends, and whether to all ranks or to rank 0."""

    counts: Sequence[int]
    to_all: bool


class Team:
    """One process. It also counts what a call costs: `passes` over d, and entries `gathered` on rank 0."""

    rank = 0
    size = 1
    comm: Any = None

    def __init__(self, threads: int = 1, watch: Watch | None = None) -> None:
        self.threads = threads
        self.watch = watch or Watch()
        self.passes = 0
        self.gathered = 0

    def together(self) -> "Team":
        """A context in which an exception on any rank is raised on all."""
        return self

    def __enter__(self) -> "Team":
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        return None

    def share(self, error: BaseException) -> BaseException:
        """The error that all ranks have, once this one has told them of its own or heard of another's."""
        return error

    def meet(self, *numbers: float) -> list[list[float]]:
        """For each number, every rank's value of it. Nothing is pickled."""
        self.watch.poll()
        return [[number] for number in numbers]

    def collect(
        self,
        numbers: NDArray,
        plan: Callable[[HeaderField], Delivery],
        pack: Callable[[int], NDArray],
        inbox: NDArray,
    ) -> NDArray:
        """Share `HEADER` numbers, and then send what `plan` makes of them. Nothing is pickled.

        `plan` must depend on nothing else, and not fail. `pack` gives so many floats of this rank, which arrive in
        `inbox` in rank order. Returns a matrix whose rows start with each rank's numbers, until the next collective.
        """
        self.watch.poll()
        [count] = plan(lambda position: [numbers.item(position)]).counts
        if count:
            inbox[:count] = pack(count)
        return numbers[None]

    def announce(self, numbers: NDArray) -> list[float]:
        """Rank 0's numbers. Nothing is pickled."""
        return numbers.tolist()

    def combine(self, value: T, operation: Callable[[T, T], T] = operator.add) -> T:
        """Reduce a small object in rank order. All ranks get the very same result."""
        self.watch.poll()
        return value

    def first_found(self, value: T | None) -> T | None:
        """The value of the lowest rank that has one, such as words for a fault."""
        return self.combine(value, lambda lower, higher: lower or higher)

    def check(self) -> None:
        """Wait for all ranks, and hear of their errors."""
        self.watch.poll()

    def broadcast(self, value: T) -> T:
        """Rank 0's value."""
        return value

    def decide(self, choice: Callable[[], T]) -> T:
        """Run a function on rank 0 and give its result to all."""
        return self.broadcast(choice() if self.rank == 0 else None)  # type: ignore[return-value]

    def sum_before(self, values: NDArray) -> NDArray:
        """The sum of the lower ranks' arrays."""
        return np.zeros_like(values)

    def sum(self, values: NDArray, to_all: bool = True) -> NDArray:
        """The sum of all ranks' arrays, with the same bits on each. Unless `to_all`, only rank 0's is filled."""
        return values

    def gather(self, arrays: Sequence[NDArray], admit: Callable[[int], None] | None = None) -> list[NDArray]:
        """Join vectors of one length on rank 0, in rank order; the other ranks get empty ones.

        `admit` is called on all ranks with the total length before anything is sent, and may raise.
        """
        self.gathered += arrays[0].size
        return list(arrays)

    def exchange(self, arrays: Sequence[NDArray], counts: NDArray) -> list[NDArray]:
        """Send the first ``counts[0]`` entries of each vector to rank 0, the next ``counts[1]`` to rank 1..."""
        return list(arrays)

    @contextlib.contextmanager
    def first(self, count: int) -> Iterator["Team | None"]:
        """The first ranks as a team of their own; the others get None."""
        yield self
