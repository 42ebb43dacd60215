"""A model of the time on more ranks than the machine has. Its figures are estimates, not measurements."""

import functools
import math
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.blocks import share
from mpiproj.bench.measure import Plot, Setting, Table, check_threshold, in_turns, require_right
from mpiproj.bench.processes import on_two_ranks, two_ranks
from mpiproj.bench.traffic import MOST_RANKS, SHORTEST_BLOCK, counted, find_tau
from mpiproj.files.generate import draw
from mpiproj.parallel.ranks import Ranks
from mpiproj.parallel.team import Team
from mpiproj.parallel.threads import run_threads
from mpiproj.projection import threshold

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


_RANKS = (1, 2, 8, MOST_RANKS, 1000)
_MEASURED = ("auto", "michelot", "condat")
"""The other methods take minutes."""
_HOP = 10e-6
"""Seconds for one level of a collective's tree."""
_LINK = 10e9
"""Bytes a second into a rank."""


def _modelled(
    d: NDArray, tau: float, method: str, ranks: int, real: dict[str, Any] | None, repeats: int
) -> dict[str, Any]:
    """`real` has the counts of a run on so many ranks, if there was one."""

    def call(team: Team) -> float:
        return find_tau(d[slice(*share(d.size, team.rank, ranks))], method, team)

    if ranks == 1:
        [seconds], [found] = in_turns([lambda: call(Team())], repeats if method == "auto" else 1)
        require_right(found == tau, method)
        return {"method": method, "ranks": 1, "work": seconds, "modelled seconds": seconds}
    costs = simulate(call, ranks, repeats)
    require_right(costs.result == tau, method)
    counts = {key: real[key] if real else getattr(costs, key) for key in ("collectives", "bytes")}
    network = counts["collectives"] * math.ceil(math.log2(ranks)) * _HOP + counts["bytes"] / _LINK
    parts = {
        "work": costs.seconds,
        **counts,
        "counted on": "real ranks" if real else "a stand-in",
        "network": network,
    }
    return {"method": method, "ranks": ranks, **parts, "modelled seconds": costs.seconds + network}


def _measured(n: int, setting: Setting) -> list[dict[str, Any]]:
    rows = []
    with setting.team.first(2) as pair:
        d = draw("normal", n, part=share(n, pair.rank, 2)) if pair else np.empty(0)
        for method in _MEASURED if pair else ():
            [seconds], [tau] = in_turns(
                [functools.partial(threshold, d, method=method, comm=pair)],
                max(setting.repeats // 2, 1),
                pair,
            )
            require_right(math.isclose(tau, threshold(d, comm=pair)), method)
            rows.append({"method": method, "ranks": 2, "measured seconds": seconds})
    return rows


def model(setting: Setting) -> Table:
    """a model of the time on up to 1,000 ranks; under a launcher, only the real runs that check it"""
    n = setting.n()
    if setting.team.size > 1:
        return Table(f"Real runs of threshold on 2 ranks: normal, n = {n:,}", _measured(n, setting))
    d, rows = draw("normal", n), list[dict[str, Any]]()
    check_threshold(d, 1.0, tau := threshold(d))
    for ranks in [count for count in _RANKS if count <= max(n // SHORTEST_BLOCK, 2)]:
        setting.tell("model", len(rows), len(_MEASURED) * len(_RANKS))
        can_run = 1 < ranks <= MOST_RANKS and two_ranks()
        counts: list[Any] = counted("normal", n, ranks, _MEASURED) if can_run else [None] * len(_MEASURED)
        rows += [
            _modelled(d, tau, method, ranks, real, setting.repeats)
            for method, real in zip(_MEASURED, counts, strict=True)
        ]
    for real in on_two_ranks("model", setting, n) if two_ranks() else ():
        next(row for row in rows if (row["method"], row["ranks"]) == (real["method"], 2)).update(real)
    note = (
        "A model: the slowest rank's real work between each two collectives, each collective at "
        f"{_HOP * 1e6:g} us a level of its tree, and {_LINK / 1e9:g} GB/s into the rank that receives most. "
        "It gives each rank one core's memory bandwidth, which the ranks of a full node do not get."
    )
    plots = (Plot("ranks", "modelled seconds", "method", log="xy"),)
    return Table(
        f"MODEL, not a measurement: threshold on many ranks, normal, n = {n:,}", rows, (note,), plots
    )
