"""Spectral projected gradient (Birgin, Martinez and Raydan, 2000), on columns scaled to unit norm.

In the variables ``z = norms * x`` the ball has weights ``1 / norms``. Steps are taken on a working set of
features, since most of a wide problem's never leave 0; the gap that ends the fit is measured on all. Where the steps
are slow, as among correlated columns, the active-set method finishes the working set.
"""

import collections
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.fitting.active_set import Factor
from mpiproj.fitting.problem import LeastSquares, Point, Standing, dot, squared, stored
from mpiproj.fitting.subproblem import LARGEST_GRAM, Subproblem
from mpiproj.projection import project
from mpiproj.sets import describe
from mpiproj.vectors.blocks import Chunk
from mpiproj.vectors.segments import Segments

_MEMORY = 10
"""A step may be worse than the last point, if it is better than one of so many. The method's authors chose it."""

_FEWEST = 256
"""Features in the first working set. A step on so few costs little more than its Python."""

_MUCH_SHORTER, _SHORT_STEPS = 0.5, 3
"""Of the few pairs that were tried on text-like data, this took the fewest steps."""

_STALLED = 2.0**-100
"""A move whose square is this share of the point's is rounding."""

_PATIENCE = 5
"""Rounds on all features that may fail to lower the objective."""

_FIRST_STEPS, _STEPS_A_FEATURE = 30, 1
"""A round's steps, which take about as long as the active-set method does on its features."""


class _Start(NamedTuple):
    """What rank 0 needs of the working set's features."""

    x: NDArray
    correlations: NDArray
    norms: NDArray


def _working_set(problem: LeastSquares, which: NDArray, standing: Standing, count: int) -> NDArray:
    """The features in use, and about `count` in all that would lower the objective the most steeply."""
    pulls, team = problem.pulls(standing.correlations), problem.team
    mine = pulls if pulls.size <= count else np.partition(pulls, -count)[-count:]
    [best] = team.gather([mine])
    least = team.decide(lambda: float(np.partition(best, -count)[-count]) if best.size >= count else -np.inf)
    chosen = (pulls >= least) & (problem.norms > 1e-150)
    chosen[which] = True
    return np.flatnonzero(chosen)


def _next_step(
    move: NDArray, change: NDArray, normal: NDArray, long: float, shorts: collections.deque
) -> float:
    """Barzilai and Borwein's long step; or, if their short one is much shorter, the least of the last few of those.

    Short steps damp the steep directions, after which a long one is safe. They see only the change of the gradient
    within the face that has this `normal`.
    """
    change = change * (normal != 0)
    change -= normal * (dot(normal, change) / (squared(normal) or 1.0))
    shorts.append(abs(dot(move, change)) / (squared(change) or math.inf) or long)
    return min(min(shorts) if shorts[-1] < _MUCH_SHORTER * long else long, 1e12)


def _descend(
    problem: LeastSquares,
    radius: float,
    start: _Start,
    standing: Standing,
    goal: float,
    most: int,
    product: Callable,
) -> tuple[NDArray, int, bool]:
    """Step on some features until their own gap reaches the goal. Returns x, the steps, and whether it did."""
    scales, objective, step = 1 / start.norms, standing.objective, 1.0
    ball, z, gradient = problem.ball(radius, scales), start.x / scales, start.correlations * scales
    recent, short_steps = (
        collections.deque([objective], _MEMORY),
        collections.deque[float](maxlen=_SHORT_STEPS),
    )
    for steps in range(1, most + 1):
        move = project(z - step * gradient, ball) - z
        change = product(move * scales) * scales
        slope, length, curvature = dot(move, gradient), squared(move), dot(move, change)
        if not (length > _STALLED * squared(z) and curvature > 0):
            break
        slope = min(
            slope, -length / step
        )  # true of any projected step, where the sum above has lost its digits
        # Take the whole step unless it is worse than the last few points; then go to the line's minimum.
        share = 1.0 if objective + 2 * slope + curvature <= max(recent) + 2e-4 * slope else -slope / curvature
        z += share * move
        gradient += share * change
        step = _next_step(move, change, np.sign(z) * scales, length / curvature, short_steps)
        recent.append(objective := objective + share * (2 * slope + share * curvature))
        top = max(float(((problem.pulls(gradient) - standing.noise) * start.norms).max()), 0.0)
        # A running objective that has fallen this far has lost its digits, and must be measured afresh.
        if (
            objective < 1e-8 * standing.objective
            or problem.gap(objective, radius, top, dot(z, gradient)) <= goal
        ):
            return z * scales, steps, True
        problem.team.watch.poll()
        problem.team.watch.advance(
            "fitting", min(max(-math.log10(standing.gap), 0), 6), 6
        )  # digits of the gap
    return z * scales, steps, False


def _finish(problem: LeastSquares, radius: float, start: _Start, gram: NDArray) -> NDArray:
    """The best x on some features, by the active-set method on a factor of their Gram matrix.

    Rounding blurs that matrix, so a small ridge about the start keeps it definite. The gradient is fresh, so each
    round refines the last.
    """
    gram, size = gram / np.outer(start.norms, start.norms), start.x.size
    for ridge in 2.0 ** np.arange(-50 + math.log2(size), 1, 4):
        try:
            lower = np.linalg.cholesky(gram + ridge * np.eye(size))
            break
        except np.linalg.LinAlgError:
            continue
    else:
        return start.x
    z = start.x * start.norms
    target, factor = z @ lower - np.linalg.solve(lower, start.correlations / start.norms), Factor(lower.T)
    starts = Segments.one(Chunk(z, 1 / start.norms), radius, None)
    return factor.fit(factor.reduced(target[None]), describe(problem.ball(radius)), starts) / start.norms


def _inside(problem: LeastSquares, point: Point, radius: float) -> Point:
    """The point, pulled in if rounding has left it a hair outside the ball."""
    norm, limit = problem.norm(point), radius * (1 - 1e-14)
    values = point.values * (limit / norm) if norm > limit else point.values
    kept = values > 0 if problem.positive else values != 0
    return Point(point.features[kept], values[kept])


def spg(
    problem: LeastSquares, radius: float, point: Point, tol: float, max_steps: int
) -> tuple[Point, Standing, int]:
    """Fit from a starting point. Collective."""
    team, point = problem.team, _inside(problem, point, radius)
    standing, steps, count, idle, is_slow = problem.standing(point, radius), 0, _FEWEST, 0, False
    features, which, sub = team.combine(problem.everything.size), problem.everything, None
    while standing.gap > tol and steps < max_steps and idle < _PATIENCE:
        used, values = stored(problem.columns, point)
        count = max(count, 2 * team.combine(used.size))
        wanted = _working_set(problem, used, standing, count)
        if sub is None or team.combine(not np.array_equal(wanted, which), max):
            which, sub = wanted, Subproblem(problem, wanted)
        x = np.zeros(wanted.size)
        x[np.searchsorted(wanted, used)] = values
        start = _Start(*team.gather([x, standing.correlations[wanted], problem.norms[wanted]]))

        can_finish, most = sub.size <= LARGEST_GRAM, max_steps - steps
        # Inside the ball the gap ends only with a gradient of 0, which steps approach and the finish attains.
        if can_finish and (is_slow or (count >= features and 0 < problem.norm(point) < radius / 2)):
            gram = sub.gram
            x, taken = team.decide(lambda: _finish(problem, radius, start, gram)), 1  # noqa: B023
        else:
            goal = (
                tol / 2
                if sub.steps_on_gram
                else max(tol / 2, standing.gap / (1e4 if count >= features else 30))
            )
            most = min(most, _FIRST_STEPS + _STEPS_A_FEATURE * sub.size) if can_finish else most
            x, taken, reached = sub.lead(
                functools.partial(_descend, problem, radius, start, standing, goal, most)
            )
            is_slow = not reached
        mine = Point(problem.columns.features[wanted], x[sub.first : sub.first + wanted.size])
        point, before = _inside(problem, mine, radius), standing
        standing, steps = problem.standing(point, radius), steps + taken
        idle = idle + 1 if count >= features and standing.objective >= before.objective else 0
        count *= 2 if standing.gap > before.gap / 4 else 1
    return point, standing, steps
