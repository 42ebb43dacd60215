"""What a call needs of its ranks, and the team of one process. `ranks.Ranks` is the team of a communicator.

A function whose docstring ends in "Collective." takes a team, and all of its ranks must call it together.
"""

import contextlib
import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from types import TracebackType
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from mpiproj.parallel.progress import Watch

T = TypeVar("T")

LONGEST_PACKET = 250
"""The floats that one of a few ranks can bring to a meeting. Of many ranks, each has room for fewer."""

STATE_LENGTH = 120
"""The floats that rank 0 can send back."""

# Flags that a rank can raise, and that all ranks hear of at the next meeting. They are positions from a packet's end.
NEEDS_CLOSING = -3  # this rank's work after tau can fail, or needs the other ranks' lengths
SAW_MISSING = -2
SAW_PRESENT = -1
FLAG_COUNT = 3

Decide = Callable[[NDArray], None]
"""Runs on rank 0 with what has arrived, and writes the state."""

ParcelLength = Callable[[Any], int]
"""From the state after a request to the floats that this rank owes. It must not fail."""


class Arrival(NamedTuple):
    """What a rank gets in one turn of an exchange: how many entries from each rank, and those in rank order."""

    counts: NDArray
    arrays: list[NDArray]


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
        self._flags = [False] * FLAG_COUNT

    # Errors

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

    def check(self) -> None:
        """Wait for all ranks, and hear of their errors."""
        self.watch.poll()

    # What rides on the next meeting, and so costs no collective of its own

    def assume(self, digest: float) -> None:
        """Go on as if all ranks had this digest. If not, the next meeting raises `OutOfStepError` on all."""

    def set_flag(self, flag: int, is_raised: bool = True) -> None:
        """Raise or lower one of this rank's flags. Any thread may call this."""
        self._flags[flag] = is_raised

    def any_flag(self, flag: int) -> bool:
        """Whether any rank had raised a flag by the last meeting."""
        return self._flags[flag]

    # The steps of a search, of which rank 0 decides each. Nothing is pickled.

    @functools.cached_property
    def packet(self) -> NDArray:
        """The floats that this rank brings to `consult`."""
        return np.empty(LONGEST_PACKET)

    def consult(self, topic: int, decide: Decide, state: Any, parcel_length: ParcelLength) -> None:
        """Bring the packet to rank 0, and give all ranks the `state`, a memoryview, that it makes of them.

        `decide` gets a row that starts with each rank's packet, and may call `request` or `end`.
        """
        self.watch.poll()
        decide(self.packet[None])

    def request(self, lengths: NDArray, total: int) -> None:
        """On rank 0, while it decides: the next step is `deliver`, with so many floats from each rank."""

    def deliver(self, parcel: NDArray, decide: Decide, state: Any) -> None:
        """Send what rank 0 has requested, and give all ranks the `state` that it makes of that.

        `decide` gets the parcels in rank order, and may call `end`. A rank that has failed sends NaN, and `decide`
        must then raise; that rank's error prevails.
        """
        decide(parcel)

    def end(self) -> None:
        """On rank 0, while it decides: the call makes no further collective, so the ranks need not meet again."""

    def locate_last(self, length: int) -> tuple[int, int]:
        """`locate`, as a call's last step. The rank must have raised `NEEDS_CLOSING` before its search."""
        return 0, length

    # A few numbers. Nothing is pickled.

    def reduce(self, numbers: Sequence[float], merge: Callable[[NDArray], Any]) -> list[float]:
        """As many numbers, which `merge` makes on rank 0 from a row of each rank's."""
        self.watch.poll()
        return list(map(float, merge(np.array([numbers], np.float64))))

    def totals(self, *numbers: float) -> list[float]:
        """The sum of each number over the ranks."""
        self.watch.poll()
        return list(map(float, numbers))

    def maxima(self, *numbers: float) -> list[float]:
        """The largest value of each number."""
        self.watch.poll()
        return list(map(float, numbers))

    def locate(self, length: int) -> tuple[int, int]:
        """The sum of the lower ranks' lengths, and of all."""
        [place] = self.locate_each(length)
        return place

    def locate_each(self, *lengths: int) -> list[tuple[int, int]]:
        """`locate` for several kinds of length at once."""
        self.watch.poll()
        return [(0, length) for length in lengths]

    def all_lengths(self, length: int) -> NDArray:
        """Every rank's length, for work that sends something to each rank anyway."""
        return np.array([length], np.int64)

    # Small objects, which are pickled

    def combine(self, value: T, operation: Callable[[T, T], T] = operator.add) -> T:
        """Reduce a small object in rank order. All ranks get the very same result."""
        self.watch.poll()
        return value

    def first_found(self, value: T | None) -> T | None:
        """The value of the lowest rank that has one, such as words for a fault."""
        return self.combine(value, lambda lower, higher: lower or higher)

    def broadcast(self, value: T) -> T:
        """Rank 0's value."""
        return value

    def decide(self, choice: Callable[[], T]) -> T:
        """Run a function on rank 0 and give its result to all."""
        return self.broadcast(choice() if self.rank == 0 else None)  # type: ignore[return-value]

    def decide_from(self, value: Any, choice: Callable[[list[Any]], T]) -> T:
        """`decide`, by a function of all ranks' values."""
        return choice([value])

    # Arrays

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

    def exchange_in_turns(self, arrays: Sequence[NDArray], counts: NDArray, most: int) -> Iterator[Arrival]:
        """`exchange`, in as many turns as keep each rank from getting over `most` entries and one more rank's."""
        yield Arrival(np.asarray(counts), list(arrays))

    # Smaller teams

    @contextlib.contextmanager
    def split(self, group: int, watch: Watch) -> Iterator["Team"]:
        """The team of the ranks that name the same group. They must not use this team meanwhile."""
        yield self

    @contextlib.contextmanager
    def first(self, count: int) -> Iterator["Team | None"]:
        """The first ranks as a team of their own; the others get None."""
        is_among_them = self.rank < count
        with self.split(int(is_among_them), self.watch) as part:
            yield part if is_among_them else None
