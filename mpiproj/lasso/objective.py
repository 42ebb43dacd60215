"""Least squares in an l1 ball, with the features spread over the ranks and the residual whole on each."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.blocks import offset_and_total
from mpiproj.errors import InputError
from mpiproj.lasso.matrix import Columns
from mpiproj.parallel.team import Team
from mpiproj.sets.base import ConvexSet
from mpiproj.sets.l1_ball import L1Ball
from mpiproj.sets.simplex import Simplex

_ROUNDING = 2.0**-50
"""Of a residual, as a share of the norms of its terms."""


class Point(NamedTuple):
    """This rank's non-zero coefficients, and their positions in its block."""

    features: NDArray
    values: NDArray


ZERO = Point(np.empty(0, np.int64), np.empty(0))


def stored(columns: Columns, point: Point) -> tuple[NDArray, NDArray]:
    """A point's positions among the stored columns, and its values there."""
    which = np.searchsorted(columns.features, point.features)
    known = which < columns.features.size
    known[known] = columns.features[which[known]] == point.features[known]
    return which[known], point.values[known]


class Standing(NamedTuple):
    """How good a point is."""

    objective: float
    slack: float
    """Half of what the objective would fall within the ball, if it were linear. Unlike the gap, it has no ceiling."""
    gap: float
    intercept: float
    correlations: NDArray
    """Each stored column's dot product with the residual: half the gradient."""
    top: float
    """The largest of their `pulls` on any rank."""
    noise: float
    """The rounding of a correlation, for a column of norm 1."""


class LeastSquares:
    """``||A x + c - y||^2``. The best intercept c centres the residual, so it never appears as a variable."""

    def __init__(
        self, columns: Columns, y: NDArray, intercept: bool, team: Team, positive: bool = False
    ) -> None:
        self.columns, self.y, self.intercept, self.team = columns, y, intercept, team
        self.positive = positive
        self.offset, self.size = offset_and_total(columns.width, team)
        if not self.size:
            raise InputError("the data has no features")
        self.everything = np.arange(columns.features.size)
        with np.errstate(all="ignore"):
            self.norms = columns.norms(intercept)
            self.at_zero = squared(self.centred(y.copy()))
        if not (math.isfinite(self.at_zero) and self.norms.max(initial=0) < 1e150):
            raise InputError("the squares of the labels or of the entries overflow; rescale the data")
        # A column far from 0 would swamp its own variation in every product, so move it; c makes up for that.
        self.moved = columns.offsets() if intercept else np.zeros(self.norms.size)
        self.moved[np.abs(self.moved) * math.sqrt(y.size) <= 100 * self.norms] = 0
        if self.moved.any():
            self.columns = columns.less(self.moved)
        self.whole_norms = self.columns.norms(False) if intercept else self.norms
        self.size_of_y = math.sqrt(self.at_zero) + abs(float(y.mean())) * math.sqrt(y.size) * intercept

    def centred(self, r: NDArray) -> NDArray:
        if self.intercept:
            r -= r.mean()
        return r

    def ball(self, radius: float, weights: NDArray | None = None) -> ConvexSet:
        return (
            Simplex(radius, weights=weights, at_most=True)
            if self.positive
            else L1Ball(radius, weights=weights)
        )

    def pulls(self, correlations: NDArray) -> NDArray:
        """How steeply each feature would lower the objective by leaving 0."""
        return -correlations if self.positive else np.abs(correlations)

    def norm(self, point: Point) -> float:
        """Collective."""
        return float(self.total(np.abs(point.values).sum())[0])

    def total(self, *values: Any) -> NDArray:
        """Sums over the ranks."""
        return np.array([sum(each) for each in self.team.meet(*values)])

    def gap(self, objective: float, slack: float) -> float:
        """The relative duality gap. The slack is the radius times the largest pull, plus x's dot with the correlations.

        The dual point is the best multiple of the residual. An exact fit has no relative gap, so objectives
        under 1e-10 of that at x = 0 count as that much.
        """
        slack = min(max(slack, 0.0), objective)
        return slack * (2 - slack / objective) / max(objective, 1e-10 * self.at_zero) if objective else 0.0

    def standing(self, point: Point, radius: float) -> Standing:
        """Measure a point afresh, against all features. Collective."""
        which, x = stored(self.columns, point)
        residual = self.team.sum(self.columns.times(which, x)) - self.y
        intercept = -float(residual.mean()) if self.intercept else 0.0
        residual = self.centred(residual + intercept)
        correlations = self.columns.dots(self.everything, residual)
        correlations[self.norms == 0] = 0
        terms = (
            dot(x, correlations[which]),
            dot(x, self.moved[which]),
            dot(np.abs(x), self.whole_norms[which]),
        )
        alignment, shift, size = self.total(*terms).tolist()
        # A huge radius would turn the rounding of a correlation into a gap that no fit can close.
        noise, pulls = _ROUNDING * (size + self.size_of_y), self.pulls(correlations)
        mine = pulls.max(initial=0), (pulls - noise * self.norms).max(initial=0), squared(residual)
        top, certain, objective = map(max, self.team.meet(*map(float, mine)))
        slack = radius * certain + alignment
        return Standing(
            objective,
            slack,
            self.gap(objective, slack),
            intercept - shift,
            correlations,
            top,
            noise,
        )


def dot(a: NDArray, b: NDArray) -> float:
    """A dot product that starts no BLAS threads, which would crowd a node full of ranks."""
    return float(a.dot(b) if a.size < 4096 else np.einsum("i,i->", a, b))


def squared(a: NDArray) -> float:
    return dot(a, a)
