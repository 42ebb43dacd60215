"""The threshold when entries have bounds of their own."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from mpiproj.errors import out_of_range
from mpiproj.kernels import newton
from mpiproj.methods.auto.search import search
from mpiproj.methods.auto.sums import Bracket
from mpiproj.methods.problem import Line, Problem, Threshold
from mpiproj.parallel.team import Team
from mpiproj.vectors.blocks import Chunk


class _Measure(NamedTuple):
    line: Line
    size: float


def _shifted(chunk: Chunk, terms: tuple[float, ...]) -> Chunk:
    x = chunk.d.astype(np.float64)
    for term in terms:
        newton.shift(x, chunk.w, term)
    return chunk._replace(d=x)


def _measure(problem: Problem, terms: tuple[float, ...], team: Team) -> _Measure:
    """The sum of the result that these terms give, with its slope, and the sum of its terms' magnitudes."""

    def work(start: int, stop: int, thread: int) -> tuple[float, float, float]:
        d, w, lower, upper = _shifted(problem.block.read(start, stop), terms[:-1])
        return newton.evaluate(d, w, lower, upper, terms[-1])

    parts = problem.block.sweep(team, work, "check")
    line = sum((Line.through(0.0, value, slope) for value, slope, _ in parts), Line())
    mine = _Measure(line, sum(size for _, _, size in parts))
    return team.combine(mine, lambda a, b: _Measure(a.line + b.line, a.size + b.size))


def bounded(problem: Problem, team: Team) -> Threshold:
    """Find tau for a radius that the bounds can reach. Collective.

    Terms of both signs cancel, so a line summed far from tau may be too coarse. A second pass therefore
    measures the result, and the search is repeated closer to tau until that measure is rounding noise.
    """
    shifts: tuple[float, ...] = ()
    hints: list[Bracket] = []
    for _ in range(2 * newton.MOST_TERMS):
        block = problem.block
        if shifts:
            block = block.through(lambda chunk, start, shifts=shifts: _shifted(chunk, shifts))  # type: ignore[misc]
        terms = search(dataclasses.replace(problem, block=block), team, hints).terms
        line, size = _measure(problem, shifts + terms, team)
        excess = float(line.intercept) - problem.radius
        if abs(excess) <= max(2.0**-46 * size, 2.0**-1070 * max(float(line.slope), 1)):
            return Threshold(shifts + terms)
        error, centre = 4 * abs(excess) / (float(line.slope) or 1.0), terms[0]
        if error < math.ulp(centre):
            shifts, centre = (*shifts, centre), math.fsum(terms[1:])
        error = max(error, math.ulp(centre))
        hints = [Bracket(centre - error, centre + error)]
    raise out_of_range()
