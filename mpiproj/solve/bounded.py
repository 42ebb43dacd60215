"""The threshold when entries have bounds of their own."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpiproj.errors import EmptySetError, NotConvergedError, out_of_range
from mpiproj.kernels import newton
from mpiproj.kernels.limits import LARGEST, TINY, UNDERFLOW, bounds_slack
from mpiproj.parallel.team import Team
from mpiproj.solve.problem import Bracket, Problem, Threshold, Warm
from mpiproj.solve.search import IsFinal, search
from mpiproj.solve.variables import shift_block, standard

_ACCURACY = 2.0**-46
"""Of the sum of the terms' magnitudes: a seventh of what is promised."""

_ROUNDING = 2.0**-50
"""What a compensated sum of rounded terms can be off by, as a share of their magnitudes."""


class _Fit(NamedTuple):
    """How far a threshold's sum may be from the radius."""

    miss: float
    rounding: float
    """By how much the miss itself may be off."""
    allowed: float

    @property
    def is_accurate(self) -> bool:
        return self.miss <= self.allowed and self.rounding <= self.allowed


def _fit_of(problem: Problem, threshold: Threshold) -> _Fit:
    check = threshold.check
    assert check is not None
    miss = abs(check.residual)
    if problem.at_most and not any(threshold.terms):  # at tau = 0 the sum may stay under the radius
        miss = max(check.residual, 0.0)
    size = min(max(check.size, abs(problem.radius)), LARGEST)
    # tau can be off by a few of the smallest float, and subnormal sums are exempt from the accuracy.
    allowed = max(_ACCURACY * size, UNDERFLOW * check.slope, TINY)
    return _Fit(miss, _ROUNDING * check.noise, allowed)


def is_accurate(problem: Problem, threshold: Threshold) -> bool:
    """Whether `search_bounded` takes a search's threshold as it is."""
    return _fit_of(problem, threshold).is_accurate


def search_bounded(
    problem: Problem,
    team: Team,
    hints: Sequence[Bracket] = (),
    warm: Warm | None = None,
    is_final: IsFinal | None = None,
) -> Threshold:
    """Find tau, if the bounds can reach the radius. Collective.

    Terms of both signs cancel, so a line that was summed far from tau may be too coarse. The search tells how
    coarse; it is repeated closer to tau until that is rounding noise, which rarely takes a second one.
    """
    shifts: tuple[float, ...] = ()  # the terms of tau that have been taken off the entries
    radius_is_reachable = problem.centered  # a ball holds its centre
    largest_parameter = 0.0

    for _ in range(2 * newton.MOST_TERMS):
        threshold = search(problem, team, hints, warm, is_final)
        assert threshold.check is not None
        fit = _fit_of(problem, threshold)
        largest_parameter = max(largest_parameter, threshold.largest_parameter)  # a shift hides the metric
        if fit.is_accurate:
            return threshold._replace(terms=shifts + threshold.terms, largest_parameter=largest_parameter)
        warm = is_final = None  # neither would see the shifts

        # To ask whether any tau meets the radius takes another read of the block, so it waits for a reason.
        if not fit.miss <= fit.allowed and not radius_is_reachable:
            problem = problem._replace(radius=_reachable_radius(problem, team))
            radius_is_reachable = True

        # Search again around this tau, as far as it may be off. The line is then summed close to tau.
        origin = threshold.terms[0]
        error = 4 * (fit.miss + fit.rounding) / (threshold.check.slope or 1.0)
        if error < math.ulp(origin):  # no float is closer, so take this one off and search for the rest
            problem = problem._replace(block=shift_block(problem.block, origin), at_most=False)
            shifts += (origin,)
            origin = math.fsum(threshold.terms[1:])
        error = max(error, math.ulp(origin))
        hints = [Bracket(origin - error, origin + error, origin=origin)]
    raise NotConvergedError


def _reachable_radius(problem: Problem, team: Team) -> float:
    """The radius, moved by no more than rounding to where a float tau can reach it. Collective.

    The bounds allow sums from `least` to `most`. Of those, a finite tau gives the ones from `lowest` to `highest`.
    """
    block = problem.block.through(standard)

    def sum_extremes(start: int, stop: int, thread: int) -> list[float]:
        d, w, lower, upper, _, _ = block.read(start, stop)
        assert lower is not None
        assert upper is not None
        least, _, least_size = newton.evaluate(lower, w, lower, upper, 0.0)
        most, _, most_size = newton.evaluate(upper, w, lower, upper, 0.0)
        lowest, _, _ = newton.evaluate(d, w, lower, upper, LARGEST)
        highest, _, _ = newton.evaluate(d, w, lower, upper, -LARGEST)
        return [least, least_size, most, most_size, lowest, highest]

    with np.errstate(all="ignore"):
        zeros = [0.0] * 6  # an empty block has no chunk to give the table its shape
        by_chunk = np.array([zeros, *block.sweep(team, sum_extremes)])
        own_sums = by_chunk.T.copy().sum(axis=1)  # NumPy sums pairwise only along contiguous memory
        least, least_size, most, most_size, lowest, highest = team.sum(own_sums).tolist()
    if problem.at_most:  # no radius is too large
        most = math.inf
        highest = math.inf

    radius = problem.radius
    slack = bounds_slack(problem.block.dtype.itemsize)
    if not least - slack * least_size <= radius <= most + slack * most_size:
        if radius < least:
            reason = f"lower bounds already sum to {least:.16g}"
        else:
            reason = f"upper bounds only sum to {most:.16g}"
        name = "vector's own sum" if problem.own_radius else "radius"
        raise EmptySetError(f"the set is empty: the {name} is {radius:.16g}, but the weighted {reason}")
    if (lowest > radius and lowest != least) or (highest < radius and highest != most):
        raise out_of_range()  # the set has a point, but its tau is beyond the floats
    return min(max(radius, least), most)
