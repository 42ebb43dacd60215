"""A model of the time on more ranks than the machine has. Its figures are estimates, not measurements.

Every rank's real code runs in this process, with a stand-in for the network.
"""

import functools
import math
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.blocks import Block, Chunk, share
from mpiproj.bench.measure import (
    Setting,
    check_threshold,
    has_launcher,
    require_right,
    rerun_on_two_ranks,
    time_call,
)
from mpiproj.bench.tables import Plot, Row, Table
from mpiproj.bench.traffic import MOST_REAL_RANKS, count_traffic, find_tau, most_useful_ranks
from mpiproj.files.generate import draw
from mpiproj.parallel.host import free_bytes
from mpiproj.parallel.ranks import Ranks
from mpiproj.parallel.team import Team
from mpiproj.parallel.threads import run_threads
from mpiproj.projection import threshold
from mpiproj.sets.base import describe
from mpiproj.sets.simplex import Simplex
from mpiproj.solve.problem import Warm
from mpiproj.solve.routes import solve_block

_RANK_COUNTS = (1, 2, 8, MOST_REAL_RANKS, 1024, 4096)

_METHODS = ("auto", "michelot", "condat")
"""The other methods take minutes."""

_WARM = "a warm projector"

_EARLIER_RADII = (1.03, 0.97)
"""Of that projector's last calls. They move tau about as far as noise of 1% in d would, and take no second vector."""

_LATENCY = 10e-6
"""Seconds for one level of a collective's tree."""

_BANDWIDTH = 10e9
"""Bytes a second into a rank."""

_TIMED_RANKS = 16
"""So many evenly spaced ranks, among them rank 0, stand for all."""

_ENOUGH_SECONDS = 0.1
"""A rank's work is not timed again once it has taken so long."""


def model(setting: Setting) -> Table:
    """a model of the time on up to 4,096 ranks; under a launcher, only the real runs that check it"""
    n = setting.choose_size()
    if setting.team.size > 1:
        with setting.team.first(2) as pair:
            real_rows = [] if pair is None else _time_real_ranks(n, setting.slow_repeats, pair)
        return Table(f"Real runs of threshold on 2 ranks: normal, n = {n:,}", real_rows)

    d = draw("normal", n)
    tau = threshold(d)
    check_threshold(d, 1.0, tau)
    # The real ranks draw d again, and the other methods copy it.
    methods = _METHODS if free_bytes() > 3 * d.nbytes else ("auto",)
    warm = Warm()
    for radius in _EARLIER_RADII:
        solve_block(describe(Simplex(radius)), Block.holding(Chunk(d)), radius, "auto", Team(), warm)
    rows: dict[tuple[str, int], Row] = {}
    for ranks in _RANK_COUNTS:
        if ranks > most_useful_ranks(n):
            break
        setting.show_progress("model", len(rows), (len(_METHODS) + 1) * len(_RANK_COUNTS))
        real_counts = {}
        if 1 < ranks <= MOST_REAL_RANKS and has_launcher() and methods == _METHODS:
            real_counts = {row["method"]: row for row in count_traffic("normal", n, ranks, methods)}
        rows[_WARM, ranks] = _estimate(d, tau, "auto", ranks, None, setting.repeats, warm) | {"method": _WARM}
        for method in methods:
            rows[method, ranks] = _estimate(d, tau, method, ranks, real_counts.get(method), setting.repeats)
    if has_launcher() and methods == _METHODS:
        for real_row in rerun_on_two_ranks("model", n, setting.repeats):
            rows[real_row["method"], 2] |= real_row

    title = f"MODEL, not a measurement: threshold on many ranks, normal, n = {n:,}"
    note = (
        "A model: the slowest rank's real work between each two collectives, each collective at "
        f"{_LATENCY * 1e6:g} us a level of its tree, and {_BANDWIDTH / 1e9:g} GB/s into the rank that receives most. "
        "It gives each rank one core's memory bandwidth, which the ranks of a full node do not get."
    )
    plot = Plot("ranks", "modelled seconds", line="method", log="xy")
    return Table(title, list(rows.values()), (note,), (plot,))


def _time_real_ranks(n: int, repeats: int, pair: Team) -> list[Row]:
    d = draw("normal", n, part=share(n, pair.rank, 2))
    rows = []
    for method in _METHODS:
        seconds, tau = time_call(functools.partial(threshold, d, method=method, comm=pair), repeats, pair)
        require_right(math.isclose(tau, threshold(d, comm=pair)), method)
        rows.append({"method": method, "ranks": 2, "measured seconds": seconds})
    return rows


def _estimate(
    d: NDArray,
    tau: float,
    method: str,
    ranks: int,
    real_counts: Row | None,
    repeats: int,
    warm: Warm | None = None,
) -> Row:
    """A method's time on so many ranks. `real_counts` is the traffic of a real run on them, if there was one."""

    def solve(team: Team) -> float:
        start, stop = share(d.size, team.rank, ranks)
        own_warm = None
        if warm:  # a call changes it
            own_warm = Warm()
            own_warm.memory[:] = warm.memory
        return find_tau(d[start:stop], method, team, own_warm)

    if ranks == 1:
        seconds, result = time_call(lambda: solve(Team()), repeats if method == "auto" else 1)
        require_right(result == tau, method)
        return {"method": method, "ranks": 1, "work": seconds, "modelled seconds": seconds}

    run = _simulate(solve, ranks, repeats)
    require_right(run.result == tau, method)
    collectives = real_counts["collectives"] if real_counts else run.collectives
    received = real_counts["bytes"] if real_counts else run.bytes
    tree_levels = math.ceil(math.log2(ranks))
    network = collectives * tree_levels * _LATENCY + received / _BANDWIDTH
    return {
        "method": method,
        "ranks": ranks,
        "work": run.seconds,
        "collectives": collectives,
        "bytes": received,
        "counted on": "real ranks" if real_counts else "a stand-in",
        "network": network,
        "modelled seconds": run.seconds + network,
    }


class _SimulatedRun(NamedTuple):
    """What a call takes, apart from the network's time."""

    result: Any
    seconds: float
    """The slowest rank's work between each two collectives, added up."""
    collectives: int
    bytes: int
    """What the rank that receives most in each collective receives, added up. Pickled objects are not counted."""


_Transcript = list[list[Any]]
"""For each collective of a call, every rank's contribution."""


def _simulate(call: Callable[[Team], Any], ranks: int, repeats: int) -> _SimulatedRun:
    """Run a call on so many simulated ranks."""
    # Threads that share a few cores cannot be timed. So they only record, and some ranks then run again, alone.
    result, transcript = _record(call, ranks)
    seconds = []
    received = []
    for rank in range(0, ranks, math.ceil(ranks / _TIMED_RANKS)):
        replays = _replay_repeatedly(call, rank, ranks, transcript, repeats)
        seconds.append(np.min([comm.seconds for comm in replays], axis=0))
        received.append(replays[0].bytes)
    # Both have a row for each rank and a column for each collective, where all wait for the slowest.
    total_seconds = float(np.max(seconds, axis=0).sum())
    total_bytes = int(np.max(received, axis=0).sum())
    return _SimulatedRun(result, total_seconds, len(transcript), total_bytes)


def _record(call: Callable[[Team], Any], ranks: int) -> tuple[Any, _Transcript]:
    """Run a call with a thread for each rank. Returns rank 0's result, and the messages."""
    transcript: _Transcript = []
    contributions: list[Any] = [None] * ranks
    barrier = threading.Barrier(ranks, action=lambda: transcript.append(contributions.copy()))

    def run_rank(rank: int, thread: int) -> Any:
        def exchange(value: Any) -> list[Any]:
            contributions[rank] = value
            barrier.wait()
            return transcript[-1]

        try:
            return call(Ranks(_SimulatedComm(rank, ranks, exchange)))
        except BaseException:
            barrier.abort()  # or the other threads would wait for ever
            raise

    results = run_threads(run_rank, [[rank] for rank in range(ranks)])
    return results[0], transcript


def _replay(call: Callable[[Team], Any], rank: int, ranks: int, transcript: _Transcript) -> "_SimulatedComm":
    """Run one rank's part of a call on the recorded messages. Returns the communicator, which has the times."""
    messages = iter(transcript)
    comm = _SimulatedComm(rank, ranks, exchange=lambda value: next(messages))
    call(Ranks(comm))
    return comm


def _replay_repeatedly(
    call: Callable[[Team], Any], rank: int, ranks: int, transcript: _Transcript, repeats: int
) -> list["_SimulatedComm"]:
    replays = [_replay(call, rank, ranks, transcript)]
    deadline = time.perf_counter() + _ENOUGH_SECONDS - sum(replays[0].seconds)
    while len(replays) < repeats and time.perf_counter() < deadline:
        replays.append(_replay(call, rank, ranks, transcript))
    return replays


def _collective(method: Callable[..., Any]) -> Callable[..., Any]:
    """Note how long the rank has worked since its last collective, and stop its clock during this one."""

    @functools.wraps(method)
    def timed(self: "_SimulatedComm", *arguments: Any, **options: Any) -> Any:
        self.seconds.append(time.perf_counter() - self.resumed)
        self.bytes.append(0)
        result = method(self, *arguments, **options)
        self.resumed = time.perf_counter()
        return result

    return timed


class _SimulatedComm:
    """The collectives that the methods use, on top of a function that gives every rank's contribution.

    `seconds` has the work before each collective, and `bytes` what each delivered.
    """

    handle = 0

    def __init__(self, rank: int, size: int, exchange: Callable[[Any], list[Any]]) -> None:
        self.rank = rank
        self.size = size
        self.exchange = exchange
        self.seconds: list[float] = []
        self.bytes: list[int] = []
        self.resumed = time.perf_counter()

    def Get_rank(self) -> int:
        return self.rank

    def Get_size(self) -> int:
        return self.size

    def _receive(self, parts: list[NDArray], target: NDArray) -> None:
        joined = np.concatenate(parts)
        target.reshape(-1)[: joined.size] = joined
        self.bytes[-1] = joined.nbytes

    @_collective
    def Gather(self, data: NDArray, target: NDArray | None) -> None:
        parts = self.exchange(data.copy())
        if target is not None:
            self._receive(parts, target)

    @_collective
    def Bcast(self, data: NDArray) -> None:
        parts = self.exchange(None if self.rank else data.copy())
        if self.rank:
            self._receive(parts[:1], data)

    @_collective
    def Gatherv(self, data: NDArray, target: list | None) -> None:
        parts = self.exchange(data.copy())
        if target:
            inbox, *_ = target
            self._receive(parts, inbox)

    @_collective
    def Exscan(self, data: NDArray, target: NDArray) -> None:
        parts = self.exchange(data.copy())
        target[...] = np.sum(parts[: self.rank], axis=0)

    @_collective
    def gather(self, value: Any) -> list[Any] | None:
        values = self.exchange(value)
        return None if self.rank else values

    @_collective
    def allreduce(self, value: Any, op: Callable[[Any, Any], Any]) -> Any:
        return functools.reduce(op, self.exchange(value))

    @_collective
    def bcast(self, value: Any) -> Any:
        return self.exchange(value)[0]
