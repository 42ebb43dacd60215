"""The ranks of a communicator, or one process, behind one interface. The only module that imports mpi4py.

Every collective opens with the same small all-reduce, which carries either a value or an error. A rank
that fails, anywhere inside `Team.together`, joins that all-reduce with its error; the others meet it at
whichever collective they reach next, and all raise it. So no failure leaves a rank waiting.
"""

import contextlib
import operator
import pickle
import socket
import traceback
from collections.abc import Callable, Iterator, Sequence
from types import TracebackType
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from mpiproj.errors import InputError, MissingExtraError
from mpiproj.parallel.progress import Watch

T = TypeVar("T")

LONGEST_MESSAGE = 2**31 - 1
"""Before MPI 4, counts and displacements are C ints."""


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

    def combine(self, value: T, operation: Callable[[T, T], T] = operator.add) -> T:
        """Reduce a small object in rank order. All ranks get the very same result."""
        self.watch.poll()
        return value

    def check(self) -> None:
        """Wait for all ranks, and hear of their errors."""
        self.combine(0)

    def each(self, value: T) -> list[T]:
        """Every rank's value."""
        return self.combine([value])

    def broadcast(self, value: T) -> T:
        """Rank 0's value."""
        return value

    def decide(self, choice: Callable[[], T]) -> T:
        """Run a function on rank 0 and give its result to all."""
        return self.broadcast(choice() if self.rank == 0 else None)  # type: ignore[return-value]

    def sum_before(self, values: NDArray) -> NDArray:
        """The sum of the lower ranks' arrays."""
        return np.zeros_like(values)

    def sum(self, values: NDArray) -> NDArray:
        """The sum of all ranks' arrays, with the same bits on each."""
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


class _Failure(NamedTuple):
    rank: int
    error: BaseException


class Ranks(Team):
    """The ranks of an mpi4py communicator."""

    def __init__(self, comm: Any, threads: int = 1, watch: Watch | None = None) -> None:
        super().__init__(threads, watch)
        self.comm, self.rank, self.size = comm, comm.Get_rank(), comm.Get_size()

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        if error is None:
            self._meet(0, operator.add)
        elif (shared := self.share(error)) is not error:
            raise shared from None

    def share(self, error: BaseException) -> BaseException:
        if getattr(error, "_shared_by", None) == self.comm.handle:
            return error
        failure = self._reduce(_Failure(self.rank, self._portable(error)), operator.add)
        return self._shared(failure._replace(error=error) if failure.rank == self.rank else failure)

    def _portable(self, error: BaseException) -> BaseException:
        try:
            copy = pickle.loads(pickle.dumps(error))
        except Exception:
            copy = RuntimeError(f"{type(error).__name__}: {error}")
        if not isinstance(error, InputError):
            lines = "".join(traceback.format_exception(error))
            copy.add_note(f"Raised on rank {self.rank}, on {socket.gethostname()}:\n{lines}")
        return copy

    def _shared(self, failure: _Failure) -> BaseException:
        failure.error._shared_by = self.comm.handle  # type: ignore[attr-defined]
        return failure.error

    def _reduce(self, value: Any, operation: Callable[[Any, Any], Any]) -> Any:
        def merge(a: Any, b: Any) -> Any:
            return a if isinstance(a, _Failure) else b if isinstance(b, _Failure) else operation(a, b)

        return self.comm.allreduce(value, op=merge)

    def _meet(self, value: T, operation: Callable[[T, T], T]) -> T:
        result = self._reduce(value, operation)
        if isinstance(result, _Failure):
            raise self._shared(result)
        return result

    def combine(self, value: T, operation: Callable[[T, T], T] = operator.add) -> T:
        self.watch.poll()
        return self._meet(value, operation)

    def broadcast(self, value: T) -> T:
        self.check()
        return self.comm.bcast(value)

    def sum_before(self, values: NDArray) -> NDArray:
        before = np.zeros_like(values)
        self.check()
        self.comm.Exscan(values, before)
        return before if self.rank else np.zeros_like(values)

    def sum(self, values: NDArray) -> NDArray:
        values = np.ascontiguousarray(values)
        total = np.empty_like(values)
        self.check()
        for start in range(0, values.size, LONGEST_MESSAGE):
            part = slice(start, start + LONGEST_MESSAGE)
            self.comm.Reduce(values[part], total[part])  # Allreduce may round differently on each rank
            self.comm.Bcast(total[part])
        return total

    def gather(self, arrays: Sequence[NDArray], admit: Callable[[int], None] | None = None) -> list[NDArray]:
        arrays = [np.ascontiguousarray(array) for array in arrays]
        total = self.combine(arrays[0].size)
        _check_length(total)
        if admit:
            admit(total)
        joined = [np.empty(0 if self.rank else total, array.dtype) for array in arrays]
        counts = np.empty(0 if self.rank else self.size, np.int64)
        self.check()
        self.comm.Gather(np.array([arrays[0].size], np.int64), None if self.rank else counts)
        for array, target in zip(arrays, joined, strict=True):
            self.comm.Gatherv(array, None if self.rank else [target, counts.tolist()])
        self.gathered += total
        return joined

    def exchange(self, arrays: Sequence[NDArray], counts: NDArray) -> list[NDArray]:
        arrays = [np.ascontiguousarray(array) for array in arrays]
        sent, received = np.array(counts, np.int64), np.empty(self.size, np.int64)
        self.check()
        self.comm.Alltoall(sent, received)
        _check_length(max(sent.sum(), received.sum()))
        joined = [np.empty(received.sum(), array.dtype) for array in arrays]
        self.gathered += self.combine(0 if self.rank else joined[0].size)
        for array, target in zip(arrays, joined, strict=True):
            self.comm.Alltoallv([array, sent.tolist()], [target, received.tolist()])
        return joined

    @contextlib.contextmanager
    def first(self, count: int) -> Iterator[Team | None]:
        self.check()
        comm = self.comm.Split(int(self.rank >= count))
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


def team_for(comm: Any, watched: bool = False) -> Team:
    """The team of a public call. The command line passes a team of its own as `comm`, to keep its watch.

    Only a call that is `watched` shows its progress; the others are steps of some larger work.
    """
    if comm is None:
        return Team()
    if isinstance(comm, Team):
        watch = comm.watch if watched else comm.watch.silent()
        return Ranks(comm.comm, watch=watch) if comm.size > 1 else Team(watch=watch)
    if not any(kind.__module__ == "mpi4py.MPI" and kind.__name__ == "Comm" for kind in type(comm).__mro__):
        raise InputError(f"comm must be an mpi4py communicator or None, not {type(comm).__name__}")
    if not comm or comm.Is_inter():
        raise InputError(
            "comm must be a live communicator within one group, not COMM_NULL or an intercommunicator"
        )
    return Ranks(comm) if comm.Get_size() > 1 else Team()


def load_mpi(start: bool = True) -> Any:
    """Import mpi4py's MPI. Only the main thread calls MPI, so no more thread support is asked for."""
    import mpi4py

    mpi4py.rc.thread_level = "funneled"
    mpi4py.rc.initialize = start
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise MissingExtraError(
            "no MPI library could be loaded; load your site's (module load ...), name it in MPI4PY_LIBMPI, "
            f"or install one: pip install mpich ({str(error).splitlines()[0]})"
        ) from error
    return MPI


def library_version() -> str:
    """The MPI library's name and version. This does not start MPI."""
    return " ".join(
        load_mpi(start=False).Get_library_version().splitlines()[0].strip("\0").split()[:3]
    ).rstrip(",")
