"""A call on more ranks than the machine has: every rank's real code, with a stand-in for the network."""

import functools
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.parallel.ranks import Ranks
from mpiproj.parallel.team import Team
from mpiproj.parallel.threads import run_threads

_TIMED_RANKS = 16
"""So many evenly spaced ranks, among them rank 0, stand for all."""

_LONG = 0.1
"""Seconds; a rank's work is not timed again once it has taken so long."""


class Costs(NamedTuple):
    """What a call takes, apart from the network's time."""

    result: Any
    seconds: float
    """The slowest rank's work between each two collectives, added up."""
    collectives: int
    bytes: int
    """What the rank that receives most in each collective receives, added up. Pickled objects are not counted."""


def _collective(method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method)
    def timed(self: "_Communicator", *arguments: Any, **options: Any) -> Any:
        self.seconds.append(time.perf_counter() - self.resumed)
        self.bytes.append(0)
        result = method(self, *arguments, **options)
        self.resumed = time.perf_counter()
        return result

    return timed


class _Communicator:
    """The collectives that the methods use, on top of a function that gives every rank's contribution."""

    handle = 0

    def __init__(self, rank: int, size: int, exchange: Callable[[Any], list[Any]]) -> None:
        self.rank, self.size, self.exchange = rank, size, exchange
        self.seconds, self.bytes, self.resumed = list[float](), list[int](), time.perf_counter()

    def Get_rank(self) -> int:
        return self.rank

    def Get_size(self) -> int:
        return self.size

    def _receive(self, parts: list[NDArray], target: NDArray) -> None:
        joined = np.concatenate(parts)
        target.reshape(-1)[: joined.size], self.bytes[-1] = joined, joined.nbytes

    @_collective
    def Allgather(self, data: NDArray, target: NDArray) -> None:
        self._receive(self.exchange(data.copy()), target)

    @_collective
    def Gatherv(self, data: NDArray, target: Any) -> None:
        parts = self.exchange(data.copy())
        if target:
            self._receive(parts, target[0])

    Allgatherv = Gatherv

    @_collective
    def Exscan(self, data: NDArray, target: NDArray) -> None:
        target[...] = sum(self.exchange(data.copy())[: self.rank])

    @_collective
    def Alltoall(self, data: NDArray, target: NDArray) -> None:
        self._receive([part[self.rank : self.rank + 1] for part in self.exchange(data.copy())], target)

    @_collective
    def Alltoallv(self, data: Any, target: Any) -> None:
        parts = self.exchange((data[0], np.cumsum([0, *data[1]])))
        self._receive([array[ends[self.rank] : ends[self.rank + 1]] for array, ends in parts], target[0])

    @_collective
    def allreduce(self, value: Any, op: Callable[[Any, Any], Any]) -> Any:
        return functools.reduce(op, self.exchange(value))

    @_collective
    def bcast(self, value: Any) -> Any:
        return self.exchange(value)[0]


def simulate(call: Callable[[Team], Any], ranks: int, repeats: int) -> Costs:
    """Run a call with a thread for each rank and record its messages; then time some ranks alone on that record."""
    record: list[list[Any]] = []
    contributions: list[Any] = [None] * ranks
    barrier = threading.Barrier(ranks, lambda: record.append(contributions.copy()))

    def live(rank: int, thread: int) -> Any:
        def exchange(value: Any) -> list[Any]:
            contributions[rank] = value
            barrier.wait()
            return record[-1]

        try:
            with Ranks(_Communicator(rank, ranks, exchange)) as team:
                return call(team)
        except BaseException:
            barrier.abort()
            raise

    def replayed(rank: int) -> _Communicator:
        messages = iter(record)
        with Ranks(comm := _Communicator(rank, ranks, lambda value: next(messages))) as team:
            call(team)
        return comm

    def best_of(rank: int) -> tuple[NDArray, list[int]]:
        runs, began = [replayed(rank)], time.perf_counter()
        while len(runs) < repeats and time.perf_counter() - began + sum(runs[0].seconds) < _LONG:
            runs.append(replayed(rank))
        return np.min([comm.seconds for comm in runs], axis=0), runs[0].bytes

    result = run_threads(live, [[rank] for rank in range(ranks)])[0]
    timed = [best_of(rank) for rank in range(0, ranks, -(-ranks // _TIMED_RANKS))]
    seconds, received = (np.max(figures, axis=0).sum() for figures in zip(*timed, strict=True))
    return Costs(result, float(seconds), len(record), int(received))
