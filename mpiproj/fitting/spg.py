"""Spectral projected gradient (Birgin, Martinez and Raydan, 2000), on columns scaled to unit norm.

In the variables ``z = norms * x`` the ball has weights ``1 / norms``. Steps are taken on a working set of
features, since most of a wide problem's never leave 0; the gap that ends the fit is measured on all.
"""

import collections
import math

import numpy as np
from numpy.typing import NDArray

from mpiproj.fitting.problem import LeastSquares, Point, Standing, dot, squared
from mpiproj.projection import project
from mpiproj.sets.l1_ball import L1Ball

_MEMORY = 10
_FEWEST = 512
_PATIENCE = 5


def _working_set(problem: LeastSquares, which: NDArray, standing: Standing, count: int) -> NDArray:
    """The features in use, and about `count` in all whose correlations are the largest."""
    sizes, team = np.abs(standing.correlations), problem.team
    mine = sizes if sizes.size <= count else np.partition(sizes, -count)[-count:]
    [best] = team.gather([mine])
    least = team.decide(lambda: float(np.partition(best, -count)[-count]) if best.size >= count else 0.0)
    chosen = (sizes >= least) & (problem.norms > 1e-150)
    chosen[which] = True
    return np.flatnonzero(chosen)


def _descend(
    problem: LeastSquares, radius: float, which: NDArray, x: NDArray, start: Standing, goal: float, most: int
) -> tuple[NDArray, int]:
    """Step on some features until their own gap reaches the goal. Returns x and the number of steps."""
    team, product, scales = problem.team, problem.normal_product(which), 1 / problem.norms[which]
    ball, comm = L1Ball(radius, weights=scales), team if team.size > 1 else None
    z, objective, gradient, step = x / scales, start.objective, start.correlations[which] * scales, 1.0
    recent = collections.deque([objective], _MEMORY)
    for steps in range(1, most + 1):  # noqa: B007
        move = project(z - step * gradient, ball, comm=comm) - z
        change = product(move * scales) * scales
        slope, length, curvature = problem.total(
            dot(move, gradient), squared(move), dot(move, change)
        ).tolist()
        if not (slope < 0 < curvature):
            break
        # Take the whole step unless it is worse than the last few points; then go to the line's minimum.
        share = 1.0 if objective + 2 * slope + curvature <= max(recent) + 2e-4 * slope else -slope / curvature
        z += share * move
        gradient += share * change
        step = min(length / curvature, 1e12)
        recent.append(objective := objective + share * (2 * slope + share * curvature))
        mine = float(np.abs(gradient / scales).max(initial=0)), dot(z, gradient)
        top, alignment = team.combine(mine, lambda a, b: (max(a[0], b[0]), a[1] + b[1]))
        # A running objective that has fallen this far has lost its digits, and must be measured afresh.
        if objective < 1e-8 * start.objective or problem.gap(objective, radius, top, alignment) <= goal:
            break
        team.watch.advance("fitting", min(max(-math.log10(start.gap), 0), 6), 6)  # digits of the gap
    return z * scales, steps


def _inside(problem: LeastSquares, point: Point, radius: float) -> Point:
    """The point, pulled in if rounding has left it a hair outside the ball."""
    norm, limit = float(problem.total(np.abs(point.values).sum())[0]), radius * (1 - 1e-14)
    values = point.values * (limit / norm) if norm > limit else point.values
    return Point(point.features[values != 0], values[values != 0])


def spg(
    problem: LeastSquares, radius: float, point: Point, tol: float, max_steps: int
) -> tuple[Point, Standing, int]:
    """Fit from a starting point. Collective."""
    point = _inside(problem, point, radius)
    standing, steps, count, idle = problem.standing(point, radius), 0, _FEWEST, 0
    while standing.gap > tol and steps < max_steps and idle < _PATIENCE:
        used, values = problem.stored(point)
        count = max(count, 2 * problem.team.combine(used.size))
        which = _working_set(problem, used, standing, count)
        x = np.zeros(which.size)
        x[np.searchsorted(which, used)] = values
        whole = count >= problem.team.combine(problem.everything.size)
        goal = max(tol / 2, standing.gap / (1e4 if whole else 30))
        x, taken = _descend(problem, radius, which, x, standing, goal, max_steps - steps)
        point, before = _inside(problem, Point(problem.columns.features[which], x), radius), standing
        standing, steps = problem.standing(point, radius), steps + taken
        count *= 2 if standing.gap > before.gap / 4 else 1
        idle = idle + 1 if whole and standing.objective >= before.objective else 0
    return point, standing, steps
