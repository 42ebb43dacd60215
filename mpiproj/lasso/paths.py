"""Fits of one problem at radii that come one at a time, as a search for the best radius asks for them."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.lasso.matrix import Dense
from mpiproj.lasso.objective import ZERO, Evaluation, LassoProblem, Point, set_up_problem
from mpiproj.lasso.samples import Samples
from mpiproj.lasso.solving import Settings, solve
from mpiproj.lasso.subproblem import LARGEST_GRAM, set_up_subproblem
from mpiproj.parallel.team import Team

_WORTH_COMPRESSING = 1 << 16
"""Entries. With fewer, a pass over them costs less than a fit's Python."""

_LEAST_PIVOT = 1e-3
"""Of the Cholesky factor of columns of norm 1. Over that, the Gram matrix has about ten digits to give."""


class Compressed(NamedTuple):
    """A problem with one row more than it has columns, and the same objective as a tall one."""

    problem: LassoProblem
    features: NDArray
    means: NDArray
    """Of the tall problem's stored columns, if it has an intercept, and else 0."""
    mean_of_y: float


def compress(problem: LassoProblem) -> Compressed | None:
    """None on several ranks, or if that would save nothing or cost digits."""
    columns = problem.columns
    stored = np.arange(columns.features.size)
    varying = np.flatnonzero(problem.norms)
    entries = columns.count_entries(stored)
    is_tall = entries >= max(_WORTH_COMPRESSING, 4 * stored.size**2)
    if problem.team.size > 1 or not is_tall or stored.size > LARGEST_GRAM or not problem.objective_at_zero:
        return None

    # The Cholesky factor of the Gram matrix of the columns and y, transposed, has the same products as they have.
    subproblem = set_up_subproblem(problem)
    subproblem.choose(varying)
    at_zero = problem.evaluate(ZERO, 0.0)
    with_y = -at_zero.correlations[varying, None]
    gram = np.block([[subproblem.gram(), with_y], [with_y.T, at_zero.objective]])
    norms = np.append(problem.norms[varying], math.sqrt(at_zero.objective))
    try:
        lower = np.linalg.cholesky(gram / np.outer(norms, norms))
    except np.linalg.LinAlgError:
        return None
    if not lower.diagonal().min() >= _LEAST_PIVOT:
        return None

    factor = lower.T * norms
    A = np.zeros((len(factor), stored.size))
    A[:, varying] = factor[:, :-1]
    small = set_up_problem(Samples(Dense(A), factor[:, -1].copy()), problem.team, positive=problem.positive)
    return Compressed(small, columns.features, problem.means, at_zero.intercept)


class PathFit(NamedTuple):
    """A fit at one radius."""

    radius: float
    point: Point
    intercept: float
    evaluation: Evaluation
    steps: int


class WarmPath:
    """The fits of some samples. Each starts from that at the next smaller radius. Its methods are collective."""

    def __init__(self, samples: Samples, settings: Settings, team: Team, starts: dict[float, Point]) -> None:
        """The point of each fit is added to `starts`, which the caller may keep for a later path of these samples."""
        self.settings = settings
        self._starts = starts
        problem = set_up_problem(
            samples, team, intercept=bool(settings.intercept), positive=bool(settings.positive)
        )
        self.compressed = compress(problem) if settings.solver == "spg" else None
        self.problem = problem if self.compressed is None else self.compressed.problem

    def fit(self, radius: float) -> PathFit:
        smaller = [known for known in self._starts if known <= radius]
        start = self._starts[max(smaller)] if smaller else ZERO
        point, evaluation, steps = solve(self.problem, radius, start, self.settings)
        self._starts[radius] = point
        if self.compressed is None:
            return PathFit(radius, point, evaluation.intercept, evaluation, steps)
        _, features, means, mean_of_y = self.compressed
        intercept = mean_of_y - float(means[point.features] @ point.values)
        return PathFit(radius, Point(features[point.features], point.values), intercept, evaluation, steps)
