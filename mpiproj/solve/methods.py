"""The named methods, which are the paper's, and the table of all methods.

A named method only estimates tau, in plain floats. The search, which is `auto`, then starts from that estimate, and
so finishes it to the same accuracy.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mpiproj.arrays.blocks import Chunk, Position
from mpiproj.parallel.host import require_memory
from mpiproj.parallel.team import Team
from mpiproj.solve import classic, sorting
from mpiproj.solve.bounded import search_bounded
from mpiproj.solve.classic import TRY_AUTO, WORTH_CHECKING, Values, can_borrow_d, load_values
from mpiproj.solve.problem import Bracket, Problem, Threshold
from mpiproj.solve.search import IsFinal, search
from mpiproj.solve.variables import standard

_PROBE = 1 << 14
"""Evenly spaced entries that show how many are active, and how large."""

_ESTIMATE_ERROR = 2.0**-36
"""Of the active entries' size: what a plain running sum of a billion terms typically drifts by, and more."""

_SPARSE = 1 / 128
"""Keeping this share of the entries costs little beside the pass."""

# A bracket has some width even about 0, and a finite one even if the probe's sum overflows.
_LEAST_SLACK = 5e-324
_MOST_SLACK = 1e300


class Method(NamedTuple):
    """A named method."""

    estimate: Callable[[Values, float, Team], float]
    """From this rank's values and the radius to about tau. Collective."""
    copies: int
    """How many copies of the values it may hold beside them."""


def _pivot_method(serial: classic.Serial) -> Method:
    return Method(functools.partial(classic.distributed_pivot, serial), copies=1)


NAMED = {
    "sort-scan": Method(sorting.sort_scan, copies=3),
    "sort-partial-scan": Method(sorting.sort_partial_scan, copies=3),
    "pivot-random": _pivot_method(classic.random_pivot),
    "pivot-median": _pivot_method(classic.median_pivot),
    "michelot": _pivot_method(classic.michelot),
    "condat": Method(classic.condat, copies=1),
    "bucket": _pivot_method(classic.bucket),
}

METHODS = ("auto", *NAMED)


def run_named(method: str, is_final: IsFinal | None, problem: Problem, team: Team) -> Threshold:
    """Find tau by the method of this name, and finish with the search. Collective."""
    if problem.centered:
        # This ball has no box, so the heights over its centre have no bounds for a named method to know of.
        heights = Problem(problem.block.through(_heights), problem.radius, at_most=True)
        return search_bounded(problem, team, _estimate_brackets(method, heights, team), is_final=is_final)
    return search(problem, team, _estimate_brackets(method, problem, team), is_final=is_final)


def _heights(chunk: Chunk, at: Position) -> Chunk:
    return standard(chunk)._replace(lower=None, upper=None)


def _estimate_brackets(method: str, problem: Problem, team: Team) -> list[Bracket]:
    """Run a named method, and return brackets for the finish to check against all of d; none if it has failed.

    Collective.
    """
    size = problem.block.locate(team).size
    if size > WORTH_CHECKING:
        need = _bytes_needed(NAMED[method], problem, even_share=size // team.size)
        require_memory(need, team, f"method {method!r}", TRY_AUTO)
    values = load_values(problem, team)
    tau = NAMED[method].estimate(values, problem.radius, team)
    if not math.isfinite(tau):
        return []
    return _brackets_around(tau, values, size, team)


def _bytes_needed(method: Method, problem: Problem, even_share: int) -> int:
    """The memory that a method may take on this rank."""
    copies = method.copies
    if not can_borrow_d(problem):
        copies += 1
    bytes_per_entry = 8 if problem.is_exact else 16  # a ratio, and perhaps a mass
    # Sorting evens out the blocks, so a short one may grow.
    length = max(problem.block.length, even_share)
    return copies * bytes_per_entry * length


def _brackets_around(tau: float, values: Values, size: int, team: Team) -> list[Bracket]:
    """Brackets that allow for the rounding in an estimate of tau. `size` is that of the whole vector. Collective."""
    stride = 1 + size // _PROBE
    probe = values.ratios[::stride]
    active = probe[probe >= tau]
    own_sum = abs(np.einsum("i->", active))  # unlike `sum`, it overflows without a warning
    active_count, probe_size, active_sum = team.totals(active.size, probe.size, own_sum)

    scale = max(abs(tau), active_sum / max(active_count, 1))
    slack = min(_ESTIMATE_ERROR * scale, _MOST_SLACK) + _LEAST_SLACK
    tight = Bracket(tau - slack, tau + slack)
    if active_count <= probe_size * _SPARSE:
        # When few are active, keep them all in the first round, which spares a sparse result another pass.
        return [Bracket(tight.start, math.inf), tight]
    return [tight]
