"""The methods: each finds the threshold of a `Problem`, in one process or on ranks."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mpiproj.arrays.blocks import Chunk, Position
from mpiproj.parallel.host import require_memory
from mpiproj.parallel.team import Team
from mpiproj.solve import classic, sorting
from mpiproj.solve.bounded import bounded
from mpiproj.solve.classic import TRY_AUTO, WORTH_CHECKING, Values, is_borrowed, load
from mpiproj.solve.problem import Bracket, Problem, Threshold
from mpiproj.solve.search import search

_PROBE = 1 << 14
"""Evenly spaced entries that show how many are active, and how large."""

_ESTIMATE_ERROR = 2.0**-36
"""Of the active entries' size: what a plain running sum of a billion terms typically drifts by, and more."""

_SPARSE = 1 / 128
"""Keeping this share of the entries costs little beside the pass."""


class Method(NamedTuple):
    """A named method: its estimate of tau, and how many copies of the values it may hold beside them."""

    estimate: Callable[[Values, float, Team], float]
    copies: int


NAMED = {
    "sort-scan": Method(sorting.sort_scan, 3),
    "sort-partial-scan": Method(sorting.sort_partial_scan, 3),
    "pivot-random": Method(functools.partial(classic.distributed_pivot, classic.random_pivot), 1),
    "pivot-median": Method(functools.partial(classic.distributed_pivot, classic.median_pivot), 1),
    "michelot": Method(functools.partial(classic.distributed_pivot, classic.michelot), 1),
    "condat": Method(classic.condat, 1),
    "bucket": Method(functools.partial(classic.distributed_pivot, classic.bucket), 1),
}

METHODS = ("auto", *NAMED)


def run_auto(problem: Problem, team: Team) -> Threshold:
    """Find tau by the search. Collective."""
    return bounded(problem, team) if problem.bounded else search(problem, team)


def run_named(method: str, problem: Problem, team: Team) -> Threshold:
    """Find tau by the method of this name, and finish with the search. Collective."""
    if problem.above_lower:  # a ball about a centre, which has no upper bounds
        heights = Problem(problem.block.through(_heights), problem.radius, at_most=True)
        return bounded(problem, team, _estimate(heights, method, team))
    return search(problem, team, _estimate(problem, method, team))


@np.errstate(all="ignore")
def _heights(chunk: Chunk, at: Position) -> Chunk:
    return Chunk(chunk.d - chunk.lower, chunk.w)


def _estimate(problem: Problem, name: str, team: Team) -> list[Bracket]:
    """Run a named method, and turn its estimate into tight brackets for the finish to check against all of d."""
    method, block = NAMED[name], problem.block
    if block.size > WORTH_CHECKING:
        copies = (method.copies + (not is_borrowed(problem))) * (1 if problem.is_exact else 2)
        length = max(block.length, block.size // team.size)
        require_memory(8 * copies * length, team, f"method {name!r}", TRY_AUTO)
    values = load(problem, team)
    tau = method.estimate(values, problem.radius, team)
    if not math.isfinite(tau):
        return []
    some = values.r[:: 1 + (block.size // _PROBE)]
    active = some[some >= tau]
    with np.errstate(all="ignore"):
        counts, sizes, means = team.meet(active.size, some.size, abs(active.sum()) / max(active.size, 1))
    count, size, scale = sum(counts), sum(sizes), max(means)
    slack = min(_ESTIMATE_ERROR * max(abs(tau), scale), 1e300) + 5e-324
    tight = Bracket(tau - slack, tau + slack)
    # When few are active, keep them all in the first round, which spares a sparse result another pass.
    return [Bracket(tight.start, math.inf), tight] if count <= size * _SPARSE else [tight]
