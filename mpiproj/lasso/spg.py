"""The Lasso's default solver: rounds of spectral projected gradient on a working set of features.

Most of a wide problem's features never leave 0, so steps pass them over; the gap that ends the fit is measured on all.
Where the steps are slow, as among correlated columns, or the working set is small, the active-set method finishes it.

Start reading at `spg`, near the end. The steps are those of Birgin, Martinez and Raydan (2000).
"""

import collections
import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.blocks import Chunk
from mpiproj.arrays.segments import Segments
from mpiproj.lasso.objective import ZERO, Evaluation, LassoProblem, Point, dot, squared_norm, stored_part
from mpiproj.lasso.subproblem import LARGEST_GRAM, GramProduct, Subproblem, set_up_subproblem
from mpiproj.mixtures.active_set import fit_afresh, fit_from
from mpiproj.projection import project
from mpiproj.sets.base import describe

_MEMORY = 10
"""A step may be worse than the last point, if it is better than one of so many. The method's authors chose it."""

_MUCH_SHORTER = 0.5
_SHORT_STEPS = 3
"""For `_next_step_size`. Of the few pairs that were tried on text-like data, this took the fewest steps."""

_STALLED = 2.0**-100
"""A move whose square is this share of the point's is rounding."""

_FEWEST = 256
"""Features that a round adds to those in use, at the least. A step on so few costs little more than its Python."""

_MOST_TO_FINISH = LARGEST_GRAM - 64
"""Features in use. With room for fewer new ones in a Gram matrix, the finish would need too many rounds."""

_CUT = 10
_LAST_CUT = 1e4
"""How far a round cuts the slack while features may be missing (5 to 100 did about as well), and once none is."""

_PATIENCE = 5
"""Rounds that may fail to lower the objective, once the working set can grow no more."""

_MARGIN = 1e-14
"""The share of the radius that is left free, so that x lies in the ball however its norm is rounded."""

_QUICK_FINISH = 1 << 21
"""The features of a working set, times the square of those that can be free. That takes about a millisecond."""

_FEW_ENTRIES = 1 << 15
"""A working set with no more is finished on its rows, which keeps the digits that a Gram matrix would lose."""

_MOST_NEWTON_STEPS = 50

_FIRST_STEPS = 30
_STEPS_A_FEATURE = 1
"""A round's steps, which take about as long as the active-set method would. A round that needs more is slow."""


# Rank 0's two ways to lower the objective on a working set. Both scale the columns to unit norm: in the variables
# ``z = norms * x`` the ball has the weights ``1 / norms``.


class _RoundStart(NamedTuple):
    """What rank 0 needs of the working set's features."""

    x: NDArray
    correlations: NDArray
    norms: NDArray


class _RoundGoal(NamedTuple):
    """A round ends when its own features reach either."""

    slack: float
    gap: float


def _next_step_size(
    move: NDArray,
    gradient_change: NDArray,
    normal: NDArray,
    long_step: float,
    short_steps: collections.deque[float],
) -> float:
    """Barzilai and Borwein's long step; or, if their short one is much shorter, the least of the last few of those.

    Short steps damp the steep directions, after which a long one is safe. This move's is added to `short_steps`.
    """
    # A short step sees only the change of the gradient within the face of the ball that has this normal.
    change = gradient_change * (normal != 0)
    change -= normal * (dot(normal, change) / (squared_norm(normal) or 1.0))
    squared_change = squared_norm(change) or math.inf
    short_step = abs(dot(move, change)) / squared_change
    if short_step == 0:
        short_step = long_step
    short_steps.append(short_step)
    step_size = min(short_steps) if short_step < _MUCH_SHORTER * long_step else long_step
    return min(step_size, 1e12)


def _descend(
    product: GramProduct,
    *,
    problem: LassoProblem,
    radius: float,
    start: _RoundStart,
    at_start: Evaluation,
    goal: _RoundGoal,
    max_steps: int,
) -> tuple[NDArray, int, bool]:
    """Step on the working set until its own gap reaches the goal. Returns x, the steps, and whether it did."""
    watch = problem.team.watch
    scales = 1 / start.norms
    ball = problem.ball(radius, scales)
    z = start.x / scales
    gradient = start.correlations * scales  # half of the objective's
    objective = at_start.objective
    step_size = 1.0
    recent_objectives = collections.deque([objective], maxlen=_MEMORY)
    short_steps = collections.deque[float](maxlen=_SHORT_STEPS)
    for steps in range(1, max_steps + 1):
        move = project(z - step_size * gradient, ball) - z
        gradient_change = product(move * scales) * scales
        # At z + t * move, the objective is higher by 2 * t * slope + t**2 * curvature.
        slope = dot(move, gradient)
        curvature = dot(move, gradient_change)
        squared_length = squared_norm(move)
        if not (squared_length > _STALLED * squared_norm(z) and curvature > 0):
            break
        # This bound is true of any projected step, and serves where the dot product has lost its digits.
        slope = min(slope, -squared_length / step_size)

        # Take the whole move unless it is worse than the last few points; then go to the line's minimum.
        is_good_enough = objective + 2 * slope + curvature <= max(recent_objectives) + 2e-4 * slope
        t = 1.0 if is_good_enough else -slope / curvature
        z += t * move
        gradient += t * gradient_change
        objective += t * (2 * slope + t * curvature)
        recent_objectives.append(objective)
        normal = np.sign(z) * scales
        step_size = _next_step_size(move, gradient_change, normal, squared_length / curvature, short_steps)

        # The slack as `evaluate` has it, but of the working set alone.
        certain_rates = (problem.descent_rates(gradient) - at_start.noise) * start.norms
        slack = radius * max(float(certain_rates.max()), 0.0) + dot(z, gradient)
        # A running objective that has fallen this far has lost its digits, and must be measured afresh.
        has_lost_digits = objective < 1e-8 * at_start.objective
        if has_lost_digits or slack <= goal.slack or problem.gap(objective, slack) <= goal.gap:
            return z * scales, steps, True
        watch.poll()
        digits_of_gap = min(max(-math.log10(at_start.gap), 0), 6)
        watch.advance("fitting", digits_of_gap, 6)
    return z * scales, steps, False


def _cholesky_with_ridge(gram: NDArray) -> NDArray | None:
    """The lower factor of a matrix with a unit diagonal, plus the first of some growing ridges that is enough."""
    size = len(gram)
    for ridge in 2.0 ** np.arange(-50 + math.log2(size), 1, 4):
        try:
            return np.linalg.cholesky(gram + ridge * np.eye(size))
        except np.linalg.LinAlgError:
            continue
    return None


def _finish_on_gram(problem: LassoProblem, radius: float, start: _RoundStart, gram: NDArray) -> NDArray:
    """The best x on the working set, by the active-set method on a factor of its Gram matrix.

    Rounding blurs that matrix, so a small ridge about the start keeps it definite. The gradient is fresh, so each
    round refines the last.
    """
    lower = _cholesky_with_ridge(gram / np.outer(start.norms, start.norms))
    if lower is None:
        return start.x
    z = start.x * start.norms
    gradient = start.correlations / start.norms
    # With this target, ||lower' z - target||^2 has the objective's gradient at the start, and its curvature.
    target = z @ lower - np.linalg.solve(lower, gradient)
    weights = 1 / start.norms
    best_z = fit_from(
        lower.T, target, describe(problem.ball(radius)), Segments.one(Chunk(z, weights), radius)
    )
    return best_z / start.norms


def _finish_on_rows(
    problem: LassoProblem, radius: float, start: _RoundStart, array: NDArray, is_quick: bool
) -> NDArray:
    """The best x on the working set, by the active-set method on its columns."""
    y = problem.y.copy()
    problem.centre(y)
    weights = 1 / start.norms
    ball = describe(problem.ball(radius))
    # Steps spread x over more columns than can be free, and so make a poor start.
    starts_afresh = is_quick or np.count_nonzero(start.x) > y.size
    solve = fit_afresh if starts_afresh else fit_from
    z = solve(array * weights, y, ball, Segments.one(Chunk(start.x * start.norms, weights), radius))
    return z * weights


# The rounds, in which all ranks take part.


class _Iterate(NamedTuple):
    """A point in the ball, with what a round needs to know of it."""

    point: Point
    evaluation: Evaluation
    support: NDArray
    """The positions of this rank's non-zeros among its stored columns."""
    values: NDArray
    """The coefficients there."""
    in_use: int
    """The size of the support on all ranks."""


def _make_iterate(problem: LassoProblem, point: Point, radius: float) -> _Iterate:
    """Pull a point in if rounding has left it a hair outside the ball, drop its zeros, and measure it. Collective."""
    norm = problem.l1_norm(point)
    limit = radius * (1 - _MARGIN)
    values = point.values * (limit / norm) if norm > limit else point.values
    is_kept = values > 0 if problem.positive else values != 0
    point = Point(point.features[is_kept], values[is_kept])
    evaluation = problem.evaluate(point, radius)
    support, values = stored_part(problem.columns, point)
    return _Iterate(point, evaluation, support, values, in_use=problem.team.combine(support.size))


def _largest(values: NDArray, count: int) -> NDArray:
    """The positions of so many of the largest values, in no order."""
    if count >= values.size:
        return np.arange(values.size)
    return np.argpartition(-values, count)[:count]


def _choose_working_set(problem: LassoProblem, iterate: _Iterate, extra: int) -> NDArray:
    """The features in use, and the `extra` others of all ranks that would lower the objective the most steeply.

    Returns this rank's, as ascending positions among its stored columns. Collective.
    """
    team = problem.team
    may_enter = problem.norms > 1e-150  # the steps divide by the norms
    may_enter[iterate.support] = False
    others = np.flatnonzero(may_enter)
    rates = problem.descent_rates(iterate.evaluation.correlations[others])

    steepest = _largest(rates, extra)
    offered = others[steepest]
    offered_rates = rates[steepest]
    # Rank 0 deals out counts rather than a least rate, which any number of equal columns might share.
    all_rates, owners = team.gather([offered_rates, np.full(offered.size, team.rank)])
    counts = team.decide(lambda: np.bincount(owners[_largest(all_rates, extra)], minlength=team.size))
    entering = offered[_largest(offered_rates, counts[team.rank])]
    return np.sort(np.concatenate([iterate.support, entering]))


class _Rounds:
    """An iterate, and the rounds that improve it. `_start_rounds` makes it, and its methods are collective."""

    def __init__(
        self,
        problem: LassoProblem,
        radius: float,
        subproblem: Subproblem,
        stored_features: int,
        iterate: _Iterate,
    ) -> None:
        self.problem = problem
        self.radius = radius
        self.subproblem = subproblem
        self.stored_features = stored_features  # on all ranks
        self.iterate = iterate
        self.is_slow = False  # whether the last steps fell short of their goal
        self.least_objective = iterate.evaluation.objective
        self.fewest_extra = _FEWEST
        self.idle_rounds = 0

    def run_round(self, tol: float, max_steps: int) -> int:
        """Work on the features in use and the steepest others, and return the steps. Collective.

        So the objective falls in every round, unless rounding stops it.
        """
        problem = self.problem
        in_use = self.iterate.in_use
        if self.is_slow and in_use <= _MOST_TO_FINISH:
            room = min(self.stored_features, LARGEST_GRAM) - in_use
            extra = min(self.fewest_extra, room)  # few, as the finish takes cubic time
        else:
            room = self.stored_features - in_use
            extra = min(max(self.fewest_extra, in_use), room)
        working_set = _choose_working_set(problem, self.iterate, extra)
        has_all = in_use + extra == self.stored_features

        x, steps = self._solve(working_set, has_all, tol, max_steps)
        point = Point(problem.columns.features[working_set], x)
        self.iterate = _make_iterate(problem, point, self.radius)

        objective = self.iterate.evaluation.objective
        if objective < self.least_objective:
            self.least_objective = objective
            self.idle_rounds = 0
        elif extra < room:
            self.fewest_extra = 2 * max(self.fewest_extra, extra)
        else:
            self.idle_rounds += 1
        return steps

    def _solve(self, working_set: NDArray, has_all: bool, tol: float, max_steps: int) -> tuple[NDArray, int]:
        """This rank's part of a better x on a working set, and the steps. Collective."""
        problem = self.problem
        subproblem = self.subproblem
        subproblem.choose(working_set)
        start = self._gather_start(working_set)
        # Keep well inside, as pulling x in afterwards would blur the gradient of a close fit.
        radius = self.radius * (1 - 2 * _MARGIN)

        if self._should_finish(has_all, radius):
            x = self._finish(radius, start)
            steps = 1
        else:
            descend = functools.partial(
                _descend,
                problem=problem,
                radius=radius,
                start=start,
                at_start=self.iterate.evaluation,
                goal=self._goal(has_all, tol),
                max_steps=min(max_steps, self._steps_worth_taking()),
            )
            x, steps, has_reached_goal = subproblem.run_on_rank_0(descend)
            self.is_slow = not has_reached_goal
        return x[subproblem.first : subproblem.first + working_set.size], steps

    def _gather_start(self, working_set: NDArray) -> _RoundStart:
        """Empty except on rank 0. Collective."""
        iterate = self.iterate
        x = np.zeros(working_set.size)
        x[np.searchsorted(working_set, iterate.support)] = iterate.values
        correlations = iterate.evaluation.correlations[working_set]
        norms = self.problem.norms[working_set]
        x, correlations, norms = self.problem.team.gather([x, correlations, norms])
        return _RoundStart(x, correlations, norms)

    @property
    def _is_finish_quick(self) -> bool:
        size = self.subproblem.size
        return size * min(size, self.problem.y.size) ** 2 <= _QUICK_FINISH

    def _finish(self, radius: float, start: _RoundStart) -> NDArray:
        """The best x on the working set. Collective."""
        problem = self.problem
        size = self.subproblem.size
        if not size:
            return np.empty(0)
        if problem.y.size < size or problem.y.size * size <= _FEW_ENTRIES:
            array = self.subproblem.array()
            return problem.team.decide(
                lambda: _finish_on_rows(problem, radius, start, array, self._is_finish_quick)
            )
        gram = self.subproblem.gram()
        return problem.team.decide(lambda: _finish_on_gram(problem, radius, start, gram))

    def _should_finish(self, has_all: bool, radius: float) -> bool:
        """Collective."""
        if self.subproblem.size > LARGEST_GRAM:
            return False
        if self.is_slow or self._is_finish_quick:
            return True
        # Inside the ball the gap ends only with a gradient of 0, which steps approach and the finish attains.
        return has_all and 0 < self.problem.l1_norm(self.iterate.point) < radius / 2

    def _goal(self, has_all: bool, tol: float) -> _RoundGoal:
        if self.subproblem.steps_on_gram:
            # Steps on a Gram matrix are cheap beside making it, so they go all the way.
            return _RoundGoal(slack=0.0, gap=tol / 2)
        cut = _LAST_CUT if has_all else _CUT
        return _RoundGoal(slack=self.iterate.evaluation.slack / cut, gap=tol / 2)

    def _steps_worth_taking(self) -> int:
        """As many as take about as long as the finish, which frees about one feature a row at most."""
        freed = min(self.subproblem.size, max(self.problem.y.size, _FEWEST))
        return _FIRST_STEPS + _STEPS_A_FEATURE * freed


def _start_rounds(problem: LassoProblem, radius: float, point: Point) -> _Rounds:
    """Collective."""
    stored_features = problem.team.combine(problem.columns.features.size)
    subproblem = set_up_subproblem(problem)
    iterate = _make_iterate(problem, point, radius)
    return _Rounds(problem, radius, subproblem, stored_features, iterate)


def spg(
    problem: LassoProblem, radius: float, point: Point, tol: float, max_steps: int
) -> tuple[Point, Evaluation, int]:
    """Fit from a starting point. Returns the best point, how good it is, and the steps. Collective."""
    rounds = first_rounds = _start_rounds(problem, radius, point)
    steps = 0
    has_slowed = False
    while rounds.iterate.evaluation.gap > tol and steps < max_steps and rounds.idle_rounds < _PATIENCE:
        if rounds.is_slow and not has_slowed:
            has_slowed = True
            # Steps spread x over correlated columns, though some best x has no more features than there are rows.
            # So the finish does better to start again from 0.
            if rounds.iterate.in_use > min(problem.y.size, _MOST_TO_FINISH):
                rounds = _start_rounds(problem, radius, ZERO)
                rounds.is_slow = True
        steps += rounds.run_round(tol, max_steps - steps)

    def badness(iterate: _Iterate) -> tuple[bool, float]:
        return iterate.evaluation.gap > tol, iterate.evaluation.objective

    # A second start that has stopped short may be worse than where the first one ended.
    best = min(rounds.iterate, first_rounds.iterate, key=badness)
    return best.point, best.evaluation, steps


def spg_of_least_norm(
    problem: LassoProblem, radius: float, point: Point, tol: float, max_steps: int
) -> tuple[Point, Evaluation, int]:
    """As `spg`, from a best point at a smaller radius. Collective.

    Wide rows can have many exact fits within a radius. They predict differently, so this takes the one of least norm.
    """
    at_radius = spg(problem, radius, point, tol, max_steps)
    _, evaluation, _ = at_radius
    if not problem.is_exact(evaluation, tol) or problem.y.size > problem.size:
        return at_radius

    smaller = problem.l1_norm(point)
    last_objective = math.inf
    for _ in range(_MOST_NEWTON_STEPS):
        point, evaluation, steps = spg(problem, smaller, point, tol, max_steps)
        if (
            evaluation.objective >= last_objective
        ):  # so near the end, rounding hides the gradient; from 0 it does not
            point, evaluation, steps = spg(problem, smaller, ZERO, tol, max_steps)
        if problem.is_exact(evaluation, tol):
            return point, evaluation, steps
        last_objective = evaluation.objective
        if smaller == radius or not evaluation.steepest_rate:
            break
        # The root of the objective is convex in the radius, so Newton's method comes at its zero from below.
        smaller = min(smaller + evaluation.objective / evaluation.steepest_rate, radius)
    return at_radius
