"""A model of the time on more ranks than the machine has. Its figures are estimates, not measurements."""

import dataclasses
import functools
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpiproj.bench.measure import check_threshold, in_turns, require_right
from mpiproj.bench.processes import on_two_ranks, two_ranks
from mpiproj.bench.setting import Plot, Setting, Table
from mpiproj.files.generate import draw
from mpiproj.methods.auto.sample import Sample
from mpiproj.methods.auto.search import search
from mpiproj.methods.auto.sieve import sift_block
from mpiproj.methods.auto.sums import Bracket, Grid
from mpiproj.methods.classic import condat, pivot
from mpiproj.methods.classic.values import Values, load
from mpiproj.methods.problem import Line, Problem
from mpiproj.parallel.team import Team
from mpiproj.projection import threshold
from mpiproj.vectors.blocks import Block, Chunk, share

_RANKS = (2, 8, 80, 1000, 10_000, 100_000)
_HOP = 10e-6
"""Seconds for one level of a collective's tree."""
_LINK = 10e9
"""Bytes a second into rank 0."""
_COLLECTIVES = 20
_TIMED_BLOCKS = 32

_SCHEMES: dict[str, tuple[Callable[[Values, float], Values], Callable[[Values, float], float]]] = {
    "michelot": (functools.partial(pivot.survivors, pivot.michelot), pivot.michelot),
    "condat": (condat.survivors, condat.finish),
}


@dataclasses.dataclass(frozen=True)
class _TimedBlock(Block):
    """Notes how long the passes over it take."""

    seconds: list[float] = dataclasses.field(default_factory=list)

    def sweep(self, team: Team, work: Callable[[int, int, int], Any], label: str | None = None) -> list[Any]:
        start = time.perf_counter()
        results = super().sweep(team, work, label)
        self.seconds.append(time.perf_counter() - start)
        return results


def _problem(d: NDArray) -> Problem:
    return Problem(Block.holding(Chunk(d)), 1.0)


def _sift(d: NDArray, bracket: Bracket) -> None:
    sift_block(problem := _problem(d), Grid(problem), bracket, {}, Team(), None)


def _around_the_pass(d: NDArray, hints: list[Bracket]) -> tuple[float, int]:
    """The seconds of a search outside its pass over d, and the entries that it gathers."""
    best = math.inf
    for _ in range(5):
        block, team, start = _TimedBlock.holding(Chunk(d)), Team(), time.perf_counter()
        search(Problem(block, 1.0), team, hints)
        best = min(best, time.perf_counter() - start - sum(block.seconds))  # type: ignore[attr-defined]
    return best, team.gathered


def _modelled(d: NDArray, tau: float, method: str, ranks: int) -> dict[str, Any]:
    blocks = [d[slice(*share(d.size, rank, ranks))] for rank in range(ranks)]
    if method == "auto":
        bracket = Sample.draw((problem := _problem(d)).block, problem, Line(), Team()).bracket(
            -math.inf, math.inf, None
        )
        solve, gathered = _around_the_pass(d, [])
    else:
        survivors, finish = _SCHEMES[method]
        kept = np.concatenate([survivors(Values(block), 1.0).r for block in blocks])
        [solve], [estimate] = in_turns([lambda: finish(Values(kept.copy()), 1.0)], 2)
        require_right(abs(estimate - tau) < 1e-9, method)
        bracket, gathered = Bracket(tau - 1e-9, math.inf), kept.size
        solve += _around_the_pass(d, [bracket, bracket._replace(high=tau + 1e-9)])[0]

    def local(block: NDArray) -> None:
        if method != "auto":
            survivors(load(_problem(block), Team()), 1.0)
        _sift(block, bracket)

    timed = blocks[:: max(1, ranks // _TIMED_BLOCKS)]
    slowest = max(in_turns([functools.partial(local, block) for block in timed], 2)[0])
    talk = _COLLECTIVES * math.ceil(math.log2(ranks)) * _HOP + 8 * gathered / _LINK
    parts = {"slowest block": slowest, "gathered": gathered, "rank 0": solve, "collectives": talk}
    return {"method": method, "ranks": ranks, **parts, "modelled seconds": slowest + solve + talk}


def _measured(n: int, setting: Setting) -> list[dict[str, Any]]:
    rows = []
    with setting.team.first(2) as pair:
        d = draw("normal", n, part=share(n, pair.rank, 2)) if pair else np.empty(0)
        for method in ("auto", *_SCHEMES) if pair else ():
            [seconds], [tau] = in_turns(
                [functools.partial(threshold, d, method=method, comm=pair)], setting.repeats, pair
            )
            require_right(math.isclose(tau, threshold(d, comm=pair)), method)
            rows.append({"method": method, "ranks": 2, "measured seconds": seconds})
    return rows


def model(setting: Setting) -> Table:
    """a model of the time on 8 to 100,000 ranks; under a launcher, only the real runs that check it"""
    n = setting.n()
    if setting.team.size > 1:
        return Table(f"Real runs of threshold on 2 ranks: normal, n = {n:,}", _measured(n, setting))
    d, rows = draw("normal", n), list[dict[str, Any]]()
    check_threshold(d, 1.0, tau := threshold(d))
    for method in ("auto", *_SCHEMES):
        for ranks in (count for count in _RANKS if count <= n):
            setting.tell("model", len(rows), 3 * len(_RANKS))
            rows.append(_modelled(d, tau, method, ranks))
    for real in on_two_ranks("model", setting, n) if two_ranks() else ():
        next(row for row in rows if (row["method"], row["ranks"]) == (real["method"], 2)).update(real)
    note = (
        f"A model: the slowest of up to {_TIMED_BLOCKS} blocks' real local steps, rank 0's real work, {_COLLECTIVES} "
        f"collectives at {_HOP * 1e6:g} us a level of their tree, and {_LINK / 1e9:g} GB/s into rank 0. "
        "It gives each rank one core's memory bandwidth, which the ranks of a full node do not get."
    )
    plots = (Plot("ranks", "modelled seconds", "method", log="xy"),)
    return Table(
        f"MODEL, not a measurement: threshold on many ranks, normal, n = {n:,}", rows, (note,), plots
    )
