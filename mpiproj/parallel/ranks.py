"""The ranks of an mpi4py communicator, none of which is ever left waiting.

Every operation opens with a *meeting*: the same small ``Allgather`` of one header a rank. What follows it, if
anything, is decided by those headers alone. So a rank that fails, anywhere inside `Team.together`, always knows
which collective the others enter next. It first takes its part in whatever follows the last meeting, with blank
data, and then brings a fault flag to the next. Only then do the ranks exchange pickled errors, and all raise one.
"""

import contextlib
import functools
import operator
import pickle
import socket
import struct
import traceback
from collections.abc import Callable, Iterator, Sequence
from itertools import starmap
from operator import call
from types import TracebackType
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from mpiproj.errors import InputError
from mpiproj.parallel.progress import Watch
from mpiproj.parallel.team import HEADER, Delivery, HeaderField, Team

T = TypeVar("T")

LONGEST_MESSAGE = 2**31 - 1
"""Before MPI 4, counts and displacements are C ints."""

# The last number of a header says what the rank has come for.
_WIDTH = HEADER + 1
_FAULT, _MEET, _COLLECT, _ANNOUNCE, _OTHER, _LEAVE = map(float, range(6))

_Call = tuple[Any, ...]
"""A method of the communicator, and its arguments."""

_Sequel = Callable[[bool], list[_Call]]
"""The collectives that follow a meeting, given whether this rank has failed."""


class _Failure(NamedTuple):
    """Of several, the least prevails."""

    sent_its_data: bool
    """If a rank has not, the others' errors may only be due to that."""
    rank: int
    error: BaseException


class Ranks(Team):
    """A team of several ranks."""

    def __init__(self, comm: Any, threads: int = 1, watch: Watch | None = None) -> None:
        super().__init__(threads, watch)
        self.comm, self.rank, self.size = comm, comm.Get_rank(), comm.Get_size()
        self._header, self._headers = np.zeros(_WIDTH), np.empty((self.size, _WIDTH))
        # A memoryview's slices cost a fraction of NumPy's, which counts in a call of 100 microseconds.
        self._mine, self._all = self._header.data, self._headers.data.cast("B").cast("d")
        self._meeting = [(comm.Allgather, self._header, self._headers)]
        self._sequel: _Sequel | None = None
        self._done: list[Any] = []  # the results of the collectives so far, while an operation is under way

    def _column(self, position: int) -> Any:
        return self._all[position::_WIDTH].tolist()

    def _operation(self, purpose: float, sequel: _Sequel | None = None) -> Any:
        """Meet, run the sequel, and return the last collective's result.

        With `starmap`, no Python runs between a collective and its record, so not even a signal can part them.
        """
        self._mine[HEADER], self._sequel, done = purpose, sequel, self._done  # type: ignore[call-overload]
        done += starmap(call, self._meeting)
        if self._all[HEADER::_WIDTH].tolist().count(purpose) != self.size:  # type: ignore[arg-type]
            raise self._exchange_errors(None)
        if sequel:
            done += starmap(call, sequel(False))
        self._done = []
        return done[-1]

    def _exchange_errors(self, mine: _Failure | None) -> BaseException:
        """The error for all ranks, after a meeting to which they did not all come for the same."""
        self._done = []
        sent = mine and mine._replace(error=self._portable(mine.error))
        failure = self.comm.allreduce(sent, op=lambda a, b: min(a, b) if a and b else a or b)
        if failure is None:
            error: BaseException = InputError(
                "the ranks disagree on the call; all must make the same ones, in order"
            )
        else:
            error = mine.error if mine and failure.rank == self.rank else failure.error
        error._shared_by = self.comm.handle  # type: ignore[attr-defined]
        return error

    def _portable(self, error: BaseException) -> BaseException:
        try:
            copy = pickle.loads(pickle.dumps(error))
        except Exception:
            copy = RuntimeError(f"{type(error).__name__}: {error}")
        if not isinstance(error, InputError):
            lines = "".join(traceback.format_exception(error))
            copy.add_note(f"Raised on rank {self.rank}, on {socket.gethostname()}:\n{lines}")
        return copy

    def share(self, error: BaseException) -> BaseException:
        if getattr(error, "_shared_by", None) == self.comm.handle:
            return error
        owed: list[_Call] = []
        if self._done and len(set(self._column(HEADER))) > 1:  # interrupted on leaving a meeting with a fault
            return self._exchange_errors(_Failure(True, self.rank, error))
        if self._done and self._sequel:
            owed = self._sequel(True)[len(self._done) - 1 :]
        self._header[HEADER] = _FAULT
        self._done += starmap(call, owed + self._meeting)
        return self._exchange_errors(_Failure(not owed, self.rank, error))

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        if error is None:
            try:
                self._operation(_LEAVE)
                return
            except BaseException as late:
                if self._done and len(set(self._column(HEADER))) == 1:  # the others have left
                    self._done = []
                    raise
                raise self.share(late) from None
        if (shared := self.share(error)) is not error:
            raise shared from None

    def _then(self, *calls: _Call) -> Any:
        """Hear of faults, run collectives whose arguments are ready, and return the last one's result."""
        self.watch.poll()
        return self._operation(_OTHER, lambda failed: list(calls))

    def meet(self, *numbers: float) -> list[list[float]]:
        self.watch.poll()
        struct.pack_into("d" * len(numbers), self._mine, 0, *numbers)
        self._operation(_MEET)
        return [self._column(k) for k in range(len(numbers))]

    def check(self) -> None:
        self.meet()

    def collect(
        self,
        numbers: NDArray,
        plan: Callable[[HeaderField], Delivery],
        pack: Callable[[int], NDArray],
        inbox: NDArray,
    ) -> NDArray:
        def sequel(failed: bool) -> list[_Call]:
            counts, to_all = plan(self._column)
            if not any(counts):
                return []
            mine = counts[self.rank]
            data = np.zeros(mine) if failed or not mine else pack(mine)
            if to_all:
                return [(self.comm.Allgatherv, data, [inbox, counts])]
            return [(self.comm.Gatherv, data, None if self.rank else [inbox, counts])]

        self.watch.poll()
        self._mine[:HEADER] = numbers.data
        self._operation(_COLLECT, sequel)
        return self._headers

    def announce(self, numbers: NDArray) -> list[float]:
        """A meeting is the broadcast, so that no rank goes on with numbers that were made from blank data."""
        heard: list[float] = []
        size = 1.0
        while len(heard) < size:
            if not self.rank:
                part = numbers.data[len(heard) : len(heard) + HEADER - 1]
                self._mine[0], self._mine[1 : 1 + len(part)] = numbers.size, part
            self._operation(_ANNOUNCE)
            size, *more = self._all[:HEADER].tolist()
            heard += more
        return heard[: int(size)]

    def combine(self, value: T, operation: Callable[[T, T], T] = operator.add) -> T:
        return self._then((self.comm.allreduce, value, operation))

    def broadcast(self, value: T) -> T:
        return self._then((self.comm.bcast, value))

    def sum_before(self, values: NDArray) -> NDArray:
        self._then((self.comm.Exscan, values, before := np.zeros_like(values)))
        return before if self.rank else np.zeros_like(values)

    def sum(self, values: NDArray, to_all: bool = True) -> NDArray:
        values = np.ascontiguousarray(values)
        total, calls = np.empty_like(values), list[_Call]()
        for start in range(0, values.size, LONGEST_MESSAGE):
            part = slice(start, start + LONGEST_MESSAGE)
            calls.append((self.comm.Reduce, values[part], total[part]))
            if to_all:  # Allreduce may round differently on each rank
                calls.append((self.comm.Bcast, total[part]))
        self._then(*calls)
        return total

    def gather(self, arrays: Sequence[NDArray], admit: Callable[[int], None] | None = None) -> list[NDArray]:
        arrays = [np.ascontiguousarray(array) for array in arrays]
        counts = list(map(int, self.meet(arrays[0].size)[0]))
        _check_length(total := sum(counts))
        if admit:
            admit(total)
        joined = [np.empty(0 if self.rank else total, array.dtype) for array in arrays]
        pairs = zip(arrays, joined, strict=True)
        self._then(
            *((self.comm.Gatherv, array, None if self.rank else [target, counts]) for array, target in pairs)
        )
        self.gathered += total
        return joined

    def exchange(self, arrays: Sequence[NDArray], counts: NDArray) -> list[NDArray]:
        arrays = [np.ascontiguousarray(array) for array in arrays]
        sent, received = np.array(counts, np.int64), np.empty(self.size, np.int64)
        self._then((self.comm.Alltoall, sent, received))
        _check_length(max(sent.sum(), received.sum()))
        joined = [np.empty(received.sum(), array.dtype) for array in arrays]
        self.gathered += int(self.meet(joined[0].size)[0][0])
        pairs = zip(arrays, joined, strict=True)
        self._then(*((self.comm.Alltoallv, [a, sent.tolist()], [b, received.tolist()]) for a, b in pairs))
        return joined

    @contextlib.contextmanager
    def first(self, count: int) -> Iterator[Team | None]:
        comm = self._then((self.comm.Split, int(self.rank >= count)))
        try:
            with Ranks(comm, self.threads, self.watch) as part:
                yield part if self.rank < count else None
        finally:
            comm.Free()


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
