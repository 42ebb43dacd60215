"""Choosing the Lasso's radius by its error on rows that it was not fitted to."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.lasso.functions import Settings, fit_columns, predictions_of
from mpiproj.lasso.matrix import Columns
from mpiproj.lasso.objective import ZERO, LeastSquares
from mpiproj.lasso.spg import spg
from mpiproj.parallel.team import Team

_ROUGH = 1e-3
"""The gap at which a fit is good enough to show where the path should end."""

_EXPLAINED = 1e-5
"""A residual is left alone if no column of norm 1 has more than this share of the labels' norm in common with it."""

_OVERFIT = 1.05
"""The path ends once the estimate of the error on new rows is so many times its least."""

_NARROWEST = 8
"""The least ratio of a path's ends."""

_MOST_DOUBLINGS = 200


class Score(NamedTuple):
    """Of predictions. `accuracy` is None unless the labels take two values."""

    error: float
    accuracy: float | None


def classes_of(labels: NDArray) -> NDArray | None:
    """The two values that the labels take, or None."""
    values = np.array([labels.min(), labels.max()])
    return values if values[0] < values[1] and np.isin(labels, values).all() else None


@np.errstate(all="ignore")
def score(predictions: NDArray, labels: NDArray, classes: NDArray | None) -> Score:
    """The mean squared error, and how often the nearer of two classes is the label."""
    right = None if classes is None else float(np.mean(classes[(predictions > classes.mean()) * 1] == labels))
    return Score(float(np.mean(np.square(predictions - labels))), right)


def find_radii(
    columns: Columns, y: NDArray, count: int, largest: float | None, settings: Settings, team: Team
) -> list[float]:
    """A geometric path over the radii at which the best is likely to be. Collective.

    The radius doubles from the best single coefficient, until the ball no longer binds, nothing is left to explain, or
    generalised cross-validation shows overfitting. The path starts at a quarter of the first radius that was any good.
    """
    problem = LeastSquares(columns, y, bool(settings.intercept), team, bool(settings.positive))
    point, norms = ZERO, np.where(problem.norms > 0, problem.norms, np.inf)

    def steepest(correlations: NDArray) -> tuple[float, float]:
        """The most that a column of norm 1 has in common with the residual, and that column's best coefficient."""
        cosines = np.append(problem.pulls(correlations) / norms, 0.0)
        best = int(cosines.argmax())
        return team.combine((float(cosines[best]), float(cosines[best] / np.append(norms, 1)[best])), max)

    radius = steepest(problem.standing(point, 0.0).correlations)[1] or 1.0
    radius, estimates = min(radius, largest or radius), dict[float, float]()
    for _ in range(_MOST_DOUBLINGS):
        point, standing, _ = spg(problem, radius, point, _ROUGH, settings.check())
        left = 1 - (team.combine(point.values.size) + problem.intercept) / y.size
        estimates[radius] = standing.objective / left**2 if left > 0.1 else math.inf
        pull, by_chance = steepest(standing.correlations)[0], math.sqrt(2 * math.log(problem.size)) + 1
        # A column of small norm may still have much to add, once the radius has grown to afford it.
        is_noise = pull <= by_chance * math.sqrt(estimates[radius] / y.size)
        overfits = (is_noise and estimates[radius] > _OVERFIT * min(estimates.values())) or left <= 0.1
        is_explained = pull <= _EXPLAINED * math.sqrt(problem.at_zero)
        if (
            (norm := problem.norm(point)) < 0.9 * radius
            or is_explained
            or overfits
            or radius >= (largest or math.inf)
        ):
            break
        radius *= 2
    good = next(each for each, estimate in estimates.items() if estimate <= 2 * min(estimates.values()))
    upper = largest if largest is not None else min(radius, 1.01 * norm) or radius
    return (
        [upper]
        if count == 1 or not upper
        else np.geomspace(min(good / 4, upper / _NARROWEST), upper, count).tolist()
    )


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
    scores, classes = [], classes_of(y)
    for train, test in folds:
        path, held_out = (
            fit_columns(columns.rows(train), y[train], list(radii), settings, team, warning),
            columns.rows(test),
        )
        scores.append([score(predictions_of(model, held_out, team), y[test], classes) for model in path])
    return scores
