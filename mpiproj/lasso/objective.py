"""The Lasso's objective and duality gap, with the features spread over the ranks and the residual whole on each."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.errors import InputError
from mpiproj.lasso.matrix import Columns
from mpiproj.lasso.samples import Samples
from mpiproj.parallel.team import Team
from mpiproj.sets.base import ConvexSet
from mpiproj.sets.l1_ball import L1Ball
from mpiproj.sets.simplex import Simplex

_ROUNDING = 2.0**-50
"""Of a residual, as a share of the norms of its terms."""

_LEAST_OBJECTIVE = 1e-10
"""In the relative gap, an objective counts as at least this share of that at x = 0."""

_FAR_FROM_ZERO = 1e-4
"""A column is shifted if centring would leave less than this share of its squares."""


def dot(a: NDArray, b: NDArray) -> float:
    """A dot product that starts no BLAS threads, which would crowd a node full of ranks."""
    if a.size < 4096:
        return float(a.dot(b))
    return float(np.einsum("i,i->", a, b))


def squared_norm(a: NDArray) -> float:
    return dot(a, a)


def take_off_mean(vector: NDArray, roots: NDArray) -> float:
    """Centre in place a vector whose rows have been multiplied by the roots of their weights. Returns the mean."""
    total_weight = squared_norm(roots)
    mean = 0.0
    for _ in range(2):  # the second mean is the rounding of the first
        rest = dot(roots, vector) / total_weight
        vector -= rest * roots
        mean += rest
    return mean


class Point(NamedTuple):
    """This rank's non-zero coefficients, and their positions in its block."""

    features: NDArray
    values: NDArray


ZERO = Point(np.empty(0, np.int64), np.empty(0))


def stored_part(columns: Columns, point: Point) -> tuple[NDArray, NDArray]:
    """A point's positions among the stored columns, and its values there. Its other features multiply only zeros."""
    which = np.searchsorted(columns.features, point.features)
    is_stored = which < columns.features.size
    is_stored[is_stored] = columns.features[which[is_stored]] == point.features[is_stored]
    return which[is_stored], point.values[is_stored]


class Evaluation(NamedTuple):
    """How good a point is."""

    objective: float
    slack: float
    """Half of what the objective would fall within the ball, if it were linear. Unlike the gap, it has no ceiling."""
    gap: float
    intercept: float
    correlations: NDArray
    """Each stored column's dot product with the residual: half the gradient."""
    steepest_rate: float
    """The largest of their `descent_rates` on any rank."""
    noise: float
    """The rounding of a correlation, for a column of norm 1."""


@dataclasses.dataclass(frozen=True, eq=False)
class LassoProblem:
    """``||A x + c - y||^2``, as `set_up_problem` makes it.

    Rows with weights have been multiplied by the roots of those, and so has the intercept's column of ones. The best
    intercept c centres the residual, so it never appears as a variable.
    """

    columns: Columns
    """This rank's columns of A, less their `shifts`."""
    y: NDArray
    roots: NDArray
    total_weight: float
    team: Team
    intercept: bool
    positive: bool
    offset: int
    """The features of the lower ranks."""
    size: int
    """The features of all ranks."""
    shifts: NDArray
    means: NDArray
    """Of the stored columns as they were given, if there is an intercept, and else 0."""
    norms: NDArray
    """Of the stored columns, less their means if there is an intercept."""
    uncentred_norms: NDArray
    y_norm_bound: float
    """At least the norm of y, with its mean."""
    objective_at_zero: float

    def centre(self, residual: NDArray) -> float:
        """Take off the mean in place and return it, if there is an intercept."""
        return take_off_mean(residual, self.roots) if self.intercept else 0.0

    def ball(self, radius: float, weights: NDArray | None = None) -> ConvexSet:
        """The set in which x must lie."""
        if self.positive:
            return Simplex(radius, weights=weights, at_most=True)
        return L1Ball(radius, weights=weights)

    def descent_rates(self, correlations: NDArray) -> NDArray:
        """How steeply each feature would lower the objective by leaving 0, in a direction that is allowed."""
        return -correlations if self.positive else np.abs(correlations)

    def l1_norm(self, point: Point) -> float:
        """Over all ranks. Collective."""
        [norm] = self.team.totals(np.abs(point.values).sum())
        return norm

    def is_exact(self, evaluation: Evaluation, tol: float) -> bool:
        """Whether a solver with this tolerance cannot tell the objective from 0."""
        within_tolerance = tol * _LEAST_OBJECTIVE * self.objective_at_zero
        return evaluation.objective <= max(within_tolerance, (4 * evaluation.noise) ** 2)

    def gap(self, objective: float, slack: float) -> float:
        """The relative duality gap, where the dual point is the best multiple of the residual.

        The slack is the radius times the steepest descent rate, plus x's dot product with the correlations.
        """
        if not objective:
            return 0.0
        slack = min(max(slack, 0.0), objective)
        # The dual value is (objective - slack)^2 / objective.
        absolute_gap = slack * (2 - slack / objective)
        # Without a floor under the objective, an exact fit could never end.
        return absolute_gap / max(objective, _LEAST_OBJECTIVE * self.objective_at_zero)

    def evaluate(self, point: Point, radius: float) -> Evaluation:
        """Measure a point afresh, against all features. Collective."""
        team = self.team
        which, x = stored_part(self.columns, point)
        residual = team.sum(self.columns.times(which, x)) - self.y
        intercept = 0.0 - self.centre(residual)  # and not -0.0
        correlations = self.columns.dots(np.arange(self.norms.size), residual)
        correlations[self.norms == 0] = 0

        x_dot_correlations, x_dot_shifts, norms_of_terms = team.totals(
            dot(x, correlations[which]),
            dot(x, self.shifts[which]),
            dot(np.abs(x), self.uncentred_norms[which]),
        )

        # A huge radius would turn the rounding of a correlation into a gap that no fit can close. So only the part
        # of a rate that is over its rounding counts.
        noise = _ROUNDING * (norms_of_terms + self.y_norm_bound)
        rates = self.descent_rates(correlations)
        certain_rates = rates - noise * self.norms
        # The objective goes along so that all ranks have the same bits of it, and so take the same branches.
        steepest_rate, certain_rate, objective = team.maxima(
            float(rates.max(initial=0)), float(certain_rates.max(initial=0)), squared_norm(residual)
        )

        slack = radius * certain_rate + x_dot_correlations
        return Evaluation(
            objective=objective,
            slack=slack,
            gap=self.gap(objective, slack),
            intercept=intercept - x_dot_shifts,
            correlations=correlations,
            steepest_rate=steepest_rate,
            noise=noise,
        )


class _WeighedColumns(NamedTuple):
    """Columns whose rows have been multiplied by the roots of their weights."""

    columns: Columns
    squares: NDArray
    means: NDArray
    """0 without an intercept."""
    centred_squares: NDArray


def _measure(columns: Columns, roots: NDArray, has_weights: bool, intercept: bool) -> _WeighedColumns:
    if has_weights:
        columns = columns.scale_rows(roots)
    squares = columns.squares()
    if not intercept:
        return _WeighedColumns(columns, squares, np.zeros(squares.size), squares)
    sums = columns.dots(np.arange(squares.size), roots)
    means = sums / squared_norm(roots)
    return _WeighedColumns(columns, squares, means, np.maximum(squares - sums * means, _ROUNDING * squares))


def set_up_problem(
    samples: Samples, team: Team, *, intercept: bool = False, positive: bool = False
) -> LassoProblem:
    """Count all ranks' features, and measure this rank's columns. Collective."""
    offset, size = team.locate(samples.columns.width)
    if not size:
        raise InputError("the data has no features")
    if samples.weights is not None and not samples.weights.all():
        samples = samples.take(np.flatnonzero(samples.weights))
    columns, y, weights = samples
    has_weights = weights is not None
    roots = np.ones(y.size) if weights is None else np.sqrt(weights)

    with np.errstate(all="ignore"):
        measured = _measure(columns, roots, has_weights, intercept)
        # A column far from 0 would swamp its own variation in every product, so shift it; c makes up for that.
        # One of its own entries makes a constant column exactly 0, and the heaviest row's lies near the mean.
        is_near_zero = (measured.centred_squares >= _FAR_FROM_ZERO * measured.squares) & (
            measured.squares < np.inf
        )
        shifts = np.where(is_near_zero | (not intercept), 0.0, columns.offsets(int(roots.argmax())))
        if shifts.any():
            measured = _measure(columns.minus(shifts), roots, has_weights, intercept)
        y = y * roots
        centred_y = y.copy()
        total_weight = squared_norm(roots)
        mean_of_y = take_off_mean(centred_y, roots) if intercept else 0.0
        objective_at_zero = squared_norm(centred_y)
    if not (math.isfinite(objective_at_zero + total_weight) and measured.squares.max(initial=0) < 1e300):
        raise InputError("the squares of the labels or of the entries overflow; rescale the data")
    if objective_at_zero < 1e-300 and centred_y.any():
        raise InputError("the squares of the labels underflow; rescale them, or their weights")

    return LassoProblem(
        columns=measured.columns,
        y=y,
        roots=roots,
        total_weight=total_weight,
        team=team,
        intercept=intercept,
        positive=positive,
        offset=offset,
        size=size,
        shifts=shifts,
        means=measured.means + shifts,
        norms=np.sqrt(measured.centred_squares),
        uncentred_norms=np.sqrt(measured.squares),
        y_norm_bound=math.sqrt(objective_at_zero) + abs(mean_of_y) * math.sqrt(total_weight),
        objective_at_zero=objective_at_zero,
    )
