"""Choosing the Lasso's radius by its error on rows that it was not fitted to."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.lasso.functions import Settings, fit_columns, predictions_of
from mpiproj.lasso.matrix import Columns
from mpiproj.lasso.objective import ZERO, Evaluation, LassoProblem, set_up_problem
from mpiproj.lasso.spg import spg
from mpiproj.parallel.team import Team

_ROUGH = 1e-3
"""The gap at which a fit is good enough to show where the path should end."""

_EXPLAINED = 1e-5
"""A residual is left alone if no column of norm 1 has more than this share of the labels' norm in common with it."""

_OVERFIT = 1.05
"""The path ends once the estimate of the error on new rows is so many times its least."""

_LEAST_FREEDOM = 0.1
"""The path also ends once no more than this share of the rows' degrees of freedom is left to the residual."""

_NARROWEST = 8
"""The least ratio of a path's ends."""

_MOST_DOUBLINGS = 200


class Score(NamedTuple):
    """Of predictions. `accuracy` is None unless the labels take two values."""

    error: float
    accuracy: float | None


def classes_of(labels: NDArray) -> NDArray | None:
    """The two values that the labels take, or None."""
    low, high = labels.min(), labels.max()
    classes = np.array([low, high])
    if low < high and np.isin(labels, classes).all():
        return classes
    return None


@np.errstate(all="ignore")
def score(predictions: NDArray, labels: NDArray, classes: NDArray | None) -> Score:
    """The mean squared error, and how often the nearer of two classes is the label."""
    error = float(np.mean(np.square(predictions - labels)))
    if classes is None:
        return Score(error, accuracy=None)
    low, high = classes
    nearer = np.where(predictions > classes.mean(), high, low)
    return Score(error, accuracy=float(np.mean(nearer == labels)))


def _best_single_column(problem: LassoProblem, evaluation: Evaluation) -> tuple[float, float]:
    """The most that a column of norm 1 has in common with the residual, and that column's best coefficient.

    Both are 0 if no column of any rank would lower the objective. Collective.
    """
    norms = np.where(problem.norms > 0, problem.norms, np.inf)
    # One more column, which has nothing in common, is there for a rank that has no better one.
    in_common = np.append(problem.descent_rates(evaluation.correlations) / norms, 0.0)
    norms = np.append(norms, 1)
    best = int(in_common.argmax())
    coefficient = in_common[best] / norms[best]
    return problem.team.combine((float(in_common[best]), float(coefficient)), max)


def find_radii(
    columns: Columns, y: NDArray, count: int, largest: float | None, settings: Settings, team: Team
) -> list[float]:
    """A geometric path of `count` radii, among which the best is likely to be. Collective.

    The radius doubles from the best single coefficient, until the ball no longer binds, nothing is left to explain, or
    generalised cross-validation shows overfitting. The path starts at a quarter of the first radius that was any good.
    It ends at `largest`, if that is given.
    """
    problem = set_up_problem(
        columns, y, team, intercept=bool(settings.intercept), positive=bool(settings.positive)
    )
    _, first_coefficient = _best_single_column(problem, problem.evaluate(ZERO, 0.0))
    settings.check()
    limit = largest or math.inf
    radius = min(first_coefficient or 1.0, limit)
    # About the most, in standard deviations, that so many columns have in common with pure noise.
    by_chance = math.sqrt(2 * math.log(problem.size)) + 1
    point = ZERO
    estimates: dict[float, float] = {}  # of the squared error on as many new rows, for each radius
    for _ in range(_MOST_DOUBLINGS):
        point, evaluation, _ = spg(problem, radius, point, _ROUGH, settings.step_limit)
        parameters = team.combine(point.values.size) + int(problem.intercept)
        freedom = 1 - parameters / y.size
        is_saturated = freedom <= _LEAST_FREEDOM
        estimate = math.inf if is_saturated else evaluation.objective / freedom**2
        estimates[radius] = estimate

        in_common, _ = _best_single_column(problem, evaluation)
        # A column of small norm may still have much to add, once the radius has grown to afford it.
        only_noise_is_left = in_common <= by_chance * math.sqrt(estimate / y.size)
        overfits = only_noise_is_left and estimate > _OVERFIT * min(estimates.values())
        is_explained = in_common <= _EXPLAINED * math.sqrt(problem.objective_at_zero)
        norm = problem.l1_norm(point)
        is_inside = norm < 0.9 * radius
        if is_inside or is_explained or overfits or is_saturated or radius >= limit:
            break
        radius *= 2

    least_estimate = min(estimates.values())
    first_good = next(tried for tried, estimate in estimates.items() if estimate <= 2 * least_estimate)
    if largest is not None:
        high = largest
    elif norm:
        high = min(radius, 1.01 * norm)
    else:
        high = radius
    if count == 1 or not high:
        return [high]
    low = min(first_good / 4, high / _NARROWEST)
    return np.geomspace(low, high, count).tolist()


def cross_validate(
    columns: Columns,
    y: NDArray,
    folds: Iterable[tuple[NDArray, NDArray]],
    radii: Sequence[float],
    settings: Settings,
    team: Team,
    warning: type[Warning] | None = None,
) -> list[list[Score]]:
    """For each fold, which gives the rows to fit and to test on, the score at each radius. Collective."""
    classes = classes_of(y)
    scores = []
    for train, test in folds:
        path = fit_columns(columns.take_rows(train), y[train], list(radii), settings, team, warning)
        held_out = columns.take_rows(test)
        scores.append([score(predictions_of(model, held_out, team), y[test], classes) for model in path])
    return scores
