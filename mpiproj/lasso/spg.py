"""The Lasso's default solver: rounds of spectral projected gradient on a working set of features.

Most of a wide problem's features never leave 0, so steps pass them over; the gap that ends the fit is measured on all.
Where the steps are slow, as among correlated columns, the active-set method finishes the working set.
"""

import collections
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.blocks import Chunk
from mpiproj.arrays.segments import Segments
from mpiproj.lasso.objective import ZERO, LeastSquares, Point, Standing, dot, squared, stored
from mpiproj.lasso.subproblem import LARGEST_GRAM, Subproblem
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


_FEWEST = 256
"""Features that a round adds to those in use, at the least. A step on so few costs little more than its Python."""

_MOST_TO_FINISH = LARGEST_GRAM - 64
"""Features in use. With room for fewer new ones in a Gram matrix, the finish would need too many rounds."""

_CUT, _LAST_CUT = 10, 1e4
"""How far a round cuts the slack while features may be missing (5 to 100 did about as well), and once none is."""

_PATIENCE = 5
"""Rounds that may fail to lower the objective, once the working set can grow no more."""

_MARGIN = 1e-14
"""The share of the radius that is left free, so that x lies in the ball however its norm is rounded."""

_FIRST_STEPS, _STEPS_A_FEATURE = 30, 1
"""A round's steps, which take about as long as the active-set method would. A round that needs more is slow."""


def _largest(values: NDArray, count: int) -> NDArray:
    """The positions of so many of the largest values, in no order."""
    return np.argpartition(-values, count)[:count] if count < values.size else np.arange(values.size)


def _working_set(problem: LeastSquares, used: NDArray, standing: Standing, extra: int) -> NDArray:
    """The features in use, and the `extra` others of all ranks that would lower the objective the most steeply."""
    team, is_other = problem.team, problem.norms > 1e-150
    is_other[used] = False
    others = np.flatnonzero(is_other)
    pulls = problem.pulls(standing.correlations[others])
    mine = _largest(pulls, extra)
    # Rank 0 deals out counts rather than a least pull, which any number of equal columns might share.
    best, owners = team.gather([pulls[mine], np.full(mine.size, team.rank)])
    counts = team.decide(lambda: np.bincount(owners[_largest(best, extra)], minlength=team.size))
    return np.sort(np.concatenate([used, others[mine[_largest(pulls[mine], counts[team.rank])]]]))


def _inside(problem: LeastSquares, point: Point, radius: float) -> Point:
    """The point, pulled in if rounding has left it a hair outside the ball."""
    norm, limit = problem.norm(point), radius * (1 - _MARGIN)
    values = point.values * (limit / norm) if norm > limit else point.values
    kept = values > 0 if problem.positive else values != 0
    return Point(point.features[kept], values[kept])


def _goal(sub: Subproblem, standing: Standing, has_all: bool, tol: float) -> Goal:
    """Steps on a Gram matrix are cheap beside making it, so they go all the way."""
    return Goal(0.0 if sub.steps_on_gram else standing.slack / (_LAST_CUT if has_all else _CUT), tol / 2)


class _Fit:
    """A point, and the rounds that improve it. Collective."""

    def __init__(self, problem: LeastSquares, radius: float, point: Point, is_slow: bool = False) -> None:
        self.problem, self.radius, self.is_slow = problem, radius, is_slow
        self.features, self.sub = problem.team.combine(problem.everything.size), Subproblem(problem)
        self._go_to(point)
        self.least, self.fewest, self.idle = self.standing.objective, _FEWEST, 0

    def _go_to(self, point: Point) -> None:
        self.point = _inside(self.problem, point, self.radius)
        self.standing = self.problem.standing(self.point, self.radius)
        self.used, self.values = stored(self.problem.columns, self.point)
        self.in_use = self.problem.team.combine(self.used.size)

    def round(self, tol: float, most: int) -> int:
        """Work on the features in use and the steepest others, and return the steps.

        So the objective falls in every round, unless rounding stops it.
        """
        if self.is_slow and self.in_use <= _MOST_TO_FINISH:
            room = min(self.features, LARGEST_GRAM) - self.in_use
            extra = min(self.fewest, room)  # few, as the finish takes cubic time
        else:
            room = self.features - self.in_use
            extra = min(max(self.fewest, self.in_use), room)
        wanted = _working_set(self.problem, self.used, self.standing, extra)
        x, steps = self._solve(wanted, self.in_use + extra == self.features, tol, most)
        self._go_to(Point(self.problem.columns.features[wanted], x))
        if self.standing.objective < self.least:
            self.least, self.idle = self.standing.objective, 0
        elif extra < room:
            self.fewest = 2 * max(self.fewest, extra)
        else:
            self.idle += 1
        return steps

    def _solve(self, wanted: NDArray, has_all: bool, tol: float, most: int) -> tuple[NDArray, int]:
        """This rank's part of a better x on a working set, and the steps."""
        problem, team, standing = self.problem, self.problem.team, self.standing
        sub, x = self.sub, np.zeros(wanted.size)
        sub.choose(wanted)
        x[np.searchsorted(wanted, self.used)] = self.values
        start = Start(*team.gather([x, standing.correlations[wanted], problem.norms[wanted]]))
        # Pulling x in afterwards would blur the gradient of a close fit.
        radius = self.radius * (1 - 2 * _MARGIN)

        # Inside the ball the gap ends only with a gradient of 0, which steps approach and the finish attains.
        if sub.size <= LARGEST_GRAM and (
            self.is_slow or (has_all and 0 < problem.norm(self.point) < radius / 2)
        ):
            gram = sub.gram()
            x, steps = team.decide(lambda: finish(problem, radius, start, gram)), 1
        else:
            goal = _goal(sub, standing, has_all, tol)
            # The finish frees about one feature a row at most.
            needed = min(sub.size, max(problem.y.size, _FEWEST))
            most = min(most, _FIRST_STEPS + _STEPS_A_FEATURE * needed)
            x, steps, reached = sub.lead(
                functools.partial(descend, problem, radius, start, standing, goal, most)
            )
            self.is_slow = not reached
        return x[sub.first : sub.first + wanted.size], steps


def spg(
    problem: LeastSquares, radius: float, point: Point, tol: float, max_steps: int
) -> tuple[Point, Standing, int]:
    """Fit from a starting point. Collective."""
    fit = first = _Fit(problem, radius, point)
    steps, has_slowed = 0, False
    while fit.standing.gap > tol and steps < max_steps and fit.idle < _PATIENCE:
        if fit.is_slow and not has_slowed:
            has_slowed = True
            # Steps spread x over correlated columns, though some best x has no more features than there are rows.
            if fit.in_use > min(problem.y.size, _MOST_TO_FINISH):
                fit = _Fit(problem, radius, ZERO, is_slow=True)
        steps += fit.round(tol, max_steps - steps)
    best = min(fit, first, key=lambda each: (each.standing.gap > tol, each.standing.objective))
    return best.point, best.standing, steps
