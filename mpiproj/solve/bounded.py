"""The threshold when entries have bounds of their own."""

import math
from collections.abc import Sequence

import numpy as np

from mpiproj.errors import BadEntryError, EmptySetError, NotConvergedError, out_of_range
from mpiproj.kernels import newton, rows
from mpiproj.kernels.limits import LARGEST, TINY
from mpiproj.parallel.team import Team
from mpiproj.solve.problem import Bracket, Problem, Threshold, bounds_slack
from mpiproj.solve.search import search, shifted

_ACCURACY = 2.0**-46
"""Of the sum of the terms' magnitudes: a seventh of what is promised."""

_ROUNDING = 2.0**-50
"""What a compensated sum of rounded terms can be off by, as a share of their magnitudes."""

_UNDERFLOW = 2.0**-1070
"""A few of the smallest float, which tau can be off by. Subnormal sums are exempt from the accuracy too."""


def bounded(problem: Problem, team: Team, hints: Sequence[Bracket] = ()) -> Threshold:
    """Find tau, if the bounds can reach the radius. Collective.

    Terms of both signs cancel, so a line that was summed far from tau may be too coarse. The search tells how
    coarse; it is repeated closer to tau until that is rounding noise, which rarely takes a second one.
    """
    shifts: tuple[float, ...] = ()
    if problem.above_lower:
        problem = problem._replace(radius=_radius_from_zero(problem, team), above_lower=False)
    reachable = False
    for _ in range(2 * newton.MOST_TERMS):
        found = search(problem, team, hints)
        assert found.check is not None
        (residual, size, noise, slope), centre = found.check, found.terms[0]
        miss = max(residual, 0.0) if problem.at_most and not any(found.terms) else abs(residual)
        allowed = max(_ACCURACY * min(max(size, abs(problem.radius)), LARGEST), _UNDERFLOW * slope, TINY)
        if miss <= allowed and _ROUNDING * noise <= allowed:
            return found._replace(terms=shifts + found.terms)
        if not (reachable or miss <= allowed):
            problem, reachable = problem._replace(radius=_reachable_radius(problem, team)), True
        error = 4 * (miss + _ROUNDING * noise) / (slope or 1.0)
        if error < math.ulp(centre):
            problem = problem._replace(block=shifted(problem.block, centre), at_most=False)
            shifts, centre = (*shifts, centre), math.fsum(found.terms[1:])
        error = max(error, math.ulp(centre))
        hints = [Bracket(centre - error, centre + error, centre=centre)]
    raise NotConvergedError


def _radius_from_zero(problem: Problem, team: Team) -> float:
    """The radius plus the weighted sum of the lower bounds. Collective."""

    def work(start: int, stop: int, thread: int) -> float:
        good, least, *_ = rows.sum_range(*problem.block.read(start, stop)[1:])  # type: ignore[arg-type]
        if not good:
            raise BadEntryError
        return least

    def total(terms: list[float]) -> float:
        return math.fsum(terms) if sum(map(abs, terms)) < math.inf else math.nan

    radius = total([problem.radius, *team.meet(total(problem.block.sweep(team, work, "centre")))[0]])
    if math.isnan(radius):
        raise out_of_range()
    return radius


def _reachable_radius(problem: Problem, team: Team) -> float:
    """The radius, moved by no more than rounding to where a float tau can reach it. Collective."""

    def work(start: int, stop: int, thread: int) -> list[float]:
        d, w, lower, upper = problem.block.read(start, stop)
        _, *sums = rows.sum_range(w, lower, upper)  # type: ignore[arg-type]
        ends = [newton.evaluate(d, w, lower, upper, t) for t in (LARGEST, -LARGEST)]
        return [*sums, *(value for value, _, _ in ends)]

    with np.errstate(all="ignore"):
        mine = np.array([[0.0] * 6, *problem.block.sweep(team, work)]).T.copy().sum(axis=1)
        least, least_size, most, most_size, lowest, highest = team.sum(mine).tolist()
    radius, slack = problem.radius, bounds_slack(problem.block.dtype)
    most, highest = (math.inf, math.inf) if problem.at_most else (most, highest)
    if not rows.within(radius, least, least_size, most, most_size, slack):
        side = (
            f"lower bounds already sum to {least:.16g}"
            if radius < least
            else f"upper bounds only sum to {most:.16g}"
        )
        raise EmptySetError(f"the set is empty: the radius is {radius:.16g}, but the weighted {side}")
    if (lowest > radius and lowest != least) or (highest < radius and highest != most):
        raise out_of_range()
    return min(max(radius, least), most)
