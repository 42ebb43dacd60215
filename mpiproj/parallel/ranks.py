"""The ranks of an mpi4py communicator. Each operation opens with a meeting, which `meetings` explains."""

import contextlib
import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from mpiproj.errors import InputError
from mpiproj.parallel.meetings import MEETING_LENGTH, OTHER, REDUCE, Call, Meetings
from mpiproj.parallel.progress import Watch
from mpiproj.parallel.team import Arrival, Team

T = TypeVar("T")

LONGEST_MESSAGE = 2**31 - 1
"""Before MPI 4, counts and displacements are C ints."""


class Ranks(Meetings):
    """A team of several ranks."""

    def _then(self, *calls: Call) -> Any:
        """Hear of faults, run collectives whose arguments are ready, and return the last one's result."""
        self.watch.poll()
        return self._operation(OTHER, calls)

    def _reduce(
        self, numbers: Sequence[float], merge: Callable[[NDArray], Any], sequel: Sequence[Call] = ()
    ) -> list[float]:
        self.watch.poll()
        count = len(numbers)
        merged = self._reply_numbers[:count]

        def decide(packets: NDArray) -> None:
            merged[:] = merge(packets[:, :count])

        self.packet[:count] = numbers
        self._operation(REDUCE, sequel, decide)
        return merged.tolist()

    def check(self) -> None:
        self._then()

    def reduce(self, numbers: Sequence[float], merge: Callable[[NDArray], Any]) -> list[float]:
        return self._reduce(numbers, merge)

    def totals(self, *numbers: float) -> list[float]:
        return self._reduce(numbers, _add_rows)

    def maxima(self, *numbers: float) -> list[float]:
        return self._reduce(numbers, np.maximum.reduce)

    def locate_each(self, *lengths: int) -> list[tuple[int, int]]:
        own = np.array(lengths, np.int64)
        before = np.zeros(len(lengths), np.int64)
        totals = self._reduce(lengths, np.add.reduce, [(self.comm.Exscan, own, before)])
        return list(zip(before.tolist() if self.rank else [0] * own.size, map(int, totals), strict=True))

    def all_lengths(self, length: int) -> NDArray:
        lengths = np.empty(self.size, np.int64)
        self._then((self.comm.Allgather, np.array([length], np.int64), lengths))
        return lengths

    def combine(self, value: T, operation: Callable[[T, T], T] = operator.add) -> T:
        return self._then((self.comm.allreduce, value, operation))

    def broadcast(self, value: T) -> T:
        return self._then((self.comm.bcast, value))

    def decide_from(self, value: Any, choice: Callable[[list[Any]], T]) -> T:
        values = self._then((self.comm.gather, value))
        return self.decide(lambda: choice(values))

    def sum_before(self, values: NDArray) -> NDArray:
        before = np.zeros_like(values)
        self._then((self.comm.Exscan, values, before))
        return before if self.rank else np.zeros_like(values)

    def sum(self, values: NDArray, to_all: bool = True) -> NDArray:
        values = np.ascontiguousarray(values)
        total = np.empty_like(values)
        calls: list[Call] = []
        for start in range(0, values.size, LONGEST_MESSAGE):
            part = slice(start, start + LONGEST_MESSAGE)
            calls.append((self.comm.Reduce, values[part], total[part]))
            if to_all:  # Allreduce may round differently on each rank
                calls.append((self.comm.Bcast, total[part]))
        self._then(*calls)
        return total

    def gather(self, arrays: Sequence[NDArray], admit: Callable[[int], None] | None = None) -> list[NDArray]:
        arrays = [np.ascontiguousarray(array) for array in arrays]
        counts: list[int] = []  # of all ranks, on rank 0

        def note_counts(table: NDArray) -> NDArray:
            counts.extend(table[:, 0].astype(np.int64).tolist())
            return np.add.reduce(table)

        total = int(self._reduce([arrays[0].size], note_counts)[0])
        _check_length(total)
        if admit:
            admit(total)
        joined = [np.empty(0 if self.rank else total, array.dtype) for array in arrays]
        calls = []
        for array, target in zip(arrays, joined, strict=True):
            calls.append((self.comm.Gatherv, array, None if self.rank else [target, counts]))
        self._then(*calls)
        self.gathered += total
        return joined

    def exchange(self, arrays: Sequence[NDArray], counts: NDArray) -> list[NDArray]:
        sent = np.array(counts, np.int64)
        received = self._transposed(sent)
        joined = self._send_to_all(arrays, sent.tolist(), received.tolist())
        self.gathered += joined[0].size
        return joined

    def exchange_in_turns(self, arrays: Sequence[NDArray], counts: NDArray, most: int) -> Iterator[Arrival]:
        sent = np.array(counts, np.int64)
        starts = (np.cumsum(sent) - sent).tolist()
        received = self._transposed(sent)
        # Each rank gives its senders their turns, in rank order, and as a rule all have the first.
        receiving_turns = np.where(received > 0, (np.cumsum(received) - received) // most, 0)
        [last_turn] = self.maxima(receiving_turns.max())
        sending_turns = self._transposed(receiving_turns) if last_turn else receiving_turns
        for turn in range(int(last_turn) + 1):
            sent_now = np.where(sending_turns == turn, sent, 0)
            received_now = np.where(receiving_turns == turn, received, 0)
            joined = self._send_to_all(arrays, (sent_now.tolist(), starts), received_now.tolist())
            yield Arrival(received_now, joined)

    def _transposed(self, for_each_rank: NDArray) -> NDArray:
        """The number that each rank has for this one."""
        from_each_rank = np.empty(self.size, np.int64)
        self._then((self.comm.Alltoall, for_each_rank, from_each_rank))
        return from_each_rank

    def _send_to_all(self, arrays: Sequence[NDArray], sent: Any, received: list[int]) -> list[NDArray]:
        """Send each rank a range of the arrays. `sent` is their lengths, or a pair of those and their starts."""
        _check_length(max(arrays[0].size, sum(received)))
        joined = [np.empty(sum(received), array.dtype) for array in arrays]
        calls = []
        for array, target in zip(arrays, joined, strict=True):
            calls.append((self.comm.Alltoallv, [np.ascontiguousarray(array), sent], [target, received]))
        self._then(*calls)
        return joined

    @contextlib.contextmanager
    def split(self, group: int, watch: Watch) -> Iterator[Team]:
        done = self._done  # the next operation's record
        failure = None
        try:
            self._then((self.comm.Split, group))
        except BaseException as error:
            self._finish_operation()
            if len(done) <= MEETING_LENGTH:
                raise
            failure = error  # the rest of the group has gone on, and waits for this rank there
        comm = done[-1]
        try:
            with Ranks(comm, self.threads, watch) as part:
                if failure:
                    raise failure
                yield part
        finally:
            comm.Free()


@np.errstate(all="ignore")
def _add_rows(table: NDArray) -> NDArray:
    return np.add.reduce(table)


def _check_length(count: int) -> None:
    if count > LONGEST_MESSAGE:
        raise InputError(
            f"this method would send {count:,} entries in one message, and the limit is {LONGEST_MESSAGE:,}; "
            "use method 'auto'"
        )


@functools.cache
def _is_communicator(kind: type) -> bool:
    return any(base.__module__ == "mpi4py.MPI" and base.__name__ == "Comm" for base in kind.__mro__)


def team_for(comm: Any, watched: bool = False) -> Team:
    """The team of a public call. The command line passes a team of its own as `comm`, to keep its watch.

    Only a call that is `watched` shows its progress; the others are steps of some larger work.
    """
    if comm is None:
        return Team()
    if isinstance(comm, Team):
        watch = comm.watch if watched else comm.watch.silent()
        return Ranks(comm.comm, watch=watch) if comm.size > 1 else Team(watch=watch)
    if not _is_communicator(type(comm)):  # type: ignore[arg-type]
        raise InputError(f"comm must be an mpi4py communicator or None, not {type(comm).__name__}")
    if not comm or comm.Is_inter():
        raise InputError(
            "comm must be a live communicator within one group, not COMM_NULL or an intercommunicator"
        )
    return Ranks(comm) if comm.Get_size() > 1 else Team()
