"""The threshold when entries have bounds of their own."""

import dataclasses
import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from mpiproj.errors import BadEntryError, InputError, NotConvergedError, out_of_range
from mpiproj.kernels import newton, rows
from mpiproj.kernels.limits import LARGEST
from mpiproj.methods.auto.search import search
from mpiproj.methods.auto.sums import Bracket
from mpiproj.methods.problem import Line, Problem, Threshold, bounds_slack
from mpiproj.parallel.team import Team
from mpiproj.vectors.blocks import Block, Chunk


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


def _survey(block: Block, team: Team) -> list[float]:
    """Check the weights and bounds; return `rows.sum_range` for all of them, and the largest finite one."""
    bounds = dataclasses.replace(block, columns=(block.columns[2], *block.columns[1:]))

    def work(start: int, stop: int, thread: int) -> list[float]:
        _, w, lower, upper = chunk = bounds.read(start, stop)
        good, *sums = rows.sum_range(w, lower, upper)  # type: ignore[arg-type]
        if not good:
            raise BadEntryError
        return [*sums, max(rows.largest_finite(array) for array in chunk.arrays[1:])]

    parts = np.array([[0.0] * 5, *bounds.sweep(team, work)])
    with np.errstate(all="ignore"):
        totals = team.sum(np.ascontiguousarray(parts[:, :4].T).sum(axis=1))
    return [*totals.tolist(), team.combine(float(parts[:, 4].max()), max)]


def bounded(problem: Problem, team: Team) -> Threshold:
    """Find tau, if the bounds can reach the radius. Collective."""
    least, least_size, most, most_size, largest = _survey(problem.block, team)
    radius, most = problem.radius, math.inf if problem.at_most else most
    if not rows.within(radius, least, least_size, most, most_size, bounds_slack(problem.block.dtype)):
        side = (
            f"lower bounds already sum to {least:.16g}"
            if radius < least
            else f"upper bounds only sum to {most:.16g}"
        )
        raise InputError(f"the set is empty: the radius is {radius:.16g}, but the weighted {side}")
    terms = _refine(dataclasses.replace(problem, radius=min(max(radius, least), most)), team)
    return Threshold(terms, largest_parameter=largest)


def _refine(problem: Problem, team: Team) -> tuple[float, ...]:
    """Find tau's terms for a radius that the bounds can reach. Collective.

    Terms of both signs cancel, so a line summed far from tau may be too coarse. A second pass therefore
    measures the result, and the search is repeated closer to tau until that measure is rounding noise.
    """
    shifts: tuple[float, ...] = ()
    hints: list[Bracket] = []
    for _ in range(2 * newton.MOST_TERMS):
        block = problem.block
        if shifts:
            block = block.through(lambda chunk, start, shifts=shifts: _shifted(chunk, shifts))  # type: ignore[misc]
        terms = search(
            dataclasses.replace(problem, block=block, at_most=problem.at_most and not shifts), team, hints
        ).terms
        line, size = _measure(problem, shifts + terms, team)
        excess = float(line.intercept) - problem.radius
        if problem.at_most and not any(shifts + terms):
            excess = max(excess, 0.0)
        if abs(excess) <= max(2.0**-46 * size, 2.0**-1070 * max(float(line.slope), 1)):
            return shifts + terms
        error, centre = 4 * abs(excess) / (float(line.slope) or 1.0), terms[0]
        if error < math.ulp(centre):
            shifts, centre = (*shifts, centre), math.fsum(terms[1:])
        error = max(error, math.ulp(centre))
        hints = [Bracket(centre - error, centre + error)]
    at_the_end = _measure(problem, (math.copysign(LARGEST, excess),), team).line.intercept - Fraction(
        problem.radius
    )
    raise out_of_range() if (at_the_end > 0) == (excess > 0) else NotConvergedError()
