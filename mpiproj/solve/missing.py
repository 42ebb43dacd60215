"""Missing entries, and vectors that have no projection, under the policies that do not raise."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.blocks import Block, Chunk
from mpiproj.arrays.segments import Segments
from mpiproj.errors import EmptySetError
from mpiproj.parallel.team import Team
from mpiproj.sets.description import Description, Solution
from mpiproj.solve.problem import Support

_CLEARLY = 1e-5
"""Bounds that miss the radius by this share of their size miss it beyond the rounding of any type."""


def around_missing(
    onto: Description, block: Block, solve: Callable[[Block], Solution], team: Team
) -> Solution:
    """Solve with each missing entry replaced by one that can take no share. Collective."""
    neutral = (-math.inf if onto.takes_minus_infinity else 0.0, 1.0, 0.0, 0.0)
    met = {"missing": False, "present": False}

    def replaced(chunk: Chunk, at: Any = None) -> Chunk:
        missing = np.isnan(chunk.d)
        count = np.count_nonzero(missing)
        met.update(
            {name: True for name, some in (("missing", count), ("present", missing.size - count)) if some}
        )
        if not count:
            return chunk
        pairs = zip(chunk, neutral, strict=True)
        return chunk.like(
            np.where(missing, value, array) for array, value in pairs if array is not None
        ).frozen()

    try:
        solution: Solution | None = solve(block.through(replaced))
    except EmptySetError:  # raised by all ranks at the same step, after a pass over all entries
        solution = None
    any_missing, any_present = map(any, team.meet(*met.values()))
    if solution is None or not any_present or (any_missing and onto.nan_policy == "propagate"):
        nothing = Support(np.empty(0, np.int64), Chunk(np.empty(0, block.dtype)))
        return Solution(math.nan, lambda chunk, start, out: out.fill(np.nan), nothing, gives_nan=True)
    if not any_missing:
        return solution
    rebuild = solution.rebuild

    def write(chunk: Chunk, start: int, out: NDArray) -> None:
        missing = np.isnan(chunk.d)
        rebuild(replaced(chunk), start, out)
        out[missing] = np.nan

    return solution._replace(rebuild=write, gives_nan=True)


@np.errstate(all="ignore")
def has_no_point(onto: Description, segments: Segments) -> NDArray:
    """The vectors for which the set is clearly empty. The search judges the others, but takes far longer."""
    d, w, lower, upper = segments.entries
    w = np.ones(d.size) if w is None else w
    if onto.magnitudes or (onto.at_most and lower is None):
        return np.zeros(segments.rows, bool)
    if lower is None or upper is None:
        allowed, weightless = (
            segments.reduce(np.logical_or, each, False) for each in ((d > -np.inf) & (w > 0), w == 0)
        )
        return ~allowed & ~(weightless & (segments.radii == 0))
    least, most = (
        segments.reduce(np.add, np.where(w > 0, w * (bound + margin * np.abs(bound)), 0.0), 0.0)
        for bound, margin in ((lower, -_CLEARLY), (upper, _CLEARLY))
    )
    return (least > segments.radii) | ((most < segments.radii) & (not onto.at_most))
