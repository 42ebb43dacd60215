"""Rank 0's two ways to lower the Lasso's objective on a working set, with the columns scaled to unit norm.

One is spectral projected gradient (Birgin, Martinez and Raydan, 2000); the other is the active-set method. In the
variables ``z = norms * x`` the ball has weights ``1 / norms``.
"""

import collections
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.blocks import Chunk
from mpiproj.arrays.segments import Segments
from mpiproj.lasso.objective import LeastSquares, Standing, dot, squared
from mpiproj.mixtures.active_set import Factor
from mpiproj.projection import project
from mpiproj.sets.base import describe

_MEMORY = 10
"""A step may be worse than the last point, if it is better than one of so many. The method's authors chose it."""

_MUCH_SHORTER, _SHORT_STEPS = 0.5, 3
"""Of the few pairs that were tried on text-like data, this took the fewest steps."""

_STALLED = 2.0**-100
"""A move whose square is this share of the point's is rounding."""


class Start(NamedTuple):
    """What rank 0 needs of the working set's features."""

    x: NDArray
    correlations: NDArray
    norms: NDArray


class Goal(NamedTuple):
    """A round ends when its own features reach either."""

    slack: float
    gap: float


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


def descend(
    problem: LeastSquares,
    radius: float,
    start: Start,
    standing: Standing,
    goal: Goal,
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
        slack = radius * top + dot(z, gradient)
        if (
            objective < 1e-8 * standing.objective
            or slack <= goal.slack
            or problem.gap(objective, slack) <= goal.gap
        ):
            return z * scales, steps, True
        problem.team.watch.poll()
        problem.team.watch.advance(
            "fitting", min(max(-math.log10(standing.gap), 0), 6), 6
        )  # digits of the gap
    return z * scales, steps, False


def finish(problem: LeastSquares, radius: float, start: Start, gram: NDArray) -> NDArray:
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
