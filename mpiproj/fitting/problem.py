"""Least squares in an l1 ball, with the features spread over the ranks and the residual whole on each."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.errors import InputError
from mpiproj.fitting.matrix import Columns
from mpiproj.parallel.team import Team
from mpiproj.vectors.blocks import place


class Point(NamedTuple):
    """This rank's non-zero coefficients, and their positions in its block."""

    features: NDArray
    values: NDArray


class Standing(NamedTuple):
    """How good a point is."""

    objective: float
    gap: float
    intercept: float
    correlations: NDArray
    """Each stored column's dot product with the residual: half the gradient."""
    top: float
    """Their largest magnitude on any rank."""


class LeastSquares:
    """``||A x + c - y||^2``. The best intercept c centres the residual, so it never appears as a variable."""

    def __init__(self, columns: Columns, y: NDArray, intercept: bool, team: Team) -> None:
        self.columns, self.y, self.intercept, self.team = columns, y, intercept, team
        self.offset, self.size = place(columns.width, team)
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

    def centred(self, r: NDArray) -> NDArray:
        if self.intercept:
            r -= r.mean()
        return r

    @functools.cached_property
    def _gram(self) -> NDArray | None:
        """For few features in one process, the matrix that makes a step's cost independent of the rows."""
        gram = self.columns.gram() if self.team.size == 1 and self.everything.size <= 512 else None
        if gram is None or not self.intercept:
            return gram
        sums = self.columns.dots(self.everything, np.ones(self.y.size))
        cancels = (self.norms > 0) & (self.norms**2 < 1e-4 * gram.diagonal())
        return None if cancels.any() else gram - np.outer(sums, sums / self.y.size)

    def normal_product(self, which: NDArray) -> Callable[[NDArray], NDArray]:
        """The function ``x -> A' A x`` on some stored columns. Calling it is collective."""
        if self._gram is not None:
            return self._gram[np.ix_(which, which)].dot
        return lambda x: self.columns.dots(which, self.centred(self.team.sum(self.columns.times(which, x))))

    def total(self, *values: Any) -> NDArray:
        """Sums over the ranks."""
        return self.team.sum(np.array(values, np.float64))

    def gap(self, objective: float, radius: float, top: float, alignment: float) -> float:
        """The relative duality gap, from the largest correlation and x's dot product with the correlations.

        The dual point is the best multiple of the residual. An exact fit has no relative gap, so objectives
        under 1e-10 of that at x = 0 count as that much.
        """
        slack = min(max(radius * top + alignment, 0.0), objective)
        return slack * (2 - slack / objective) / max(objective, 1e-10 * self.at_zero) if objective else 0.0

    def stored(self, point: Point) -> tuple[NDArray, NDArray]:
        """A point's positions among the stored columns, and its values there."""
        which = np.searchsorted(self.columns.features, point.features)
        known = which < self.everything.size
        known[known] = self.columns.features[which[known]] == point.features[known]
        return which[known], point.values[known]

    def standing(self, point: Point, radius: float) -> Standing:
        """Measure a point afresh, against all features. Collective."""
        which, x = self.stored(point)
        residual = self.team.sum(self.columns.times(which, x)) - self.y
        intercept = -float(residual.mean()) if self.intercept else 0.0
        residual = self.centred(residual + intercept)
        correlations = self.columns.dots(self.everything, residual)
        correlations[self.norms == 0] = 0
        top = self.team.combine(float(max(correlations.max(initial=0), -correlations.min(initial=0))), max)
        objective = self.team.broadcast(squared(residual))
        alignment, shift = self.total(dot(x, correlations[which]), dot(x, self.moved[which])).tolist()
        gap = self.gap(objective, radius, top, alignment)
        return Standing(objective, gap, intercept - shift, correlations, top)


def dot(a: NDArray, b: NDArray) -> float:
    """A dot product that starts no BLAS threads, which would crowd a node full of ranks."""
    return float(a.dot(b) if a.size < 4096 else np.einsum("i,i->", a, b))


def squared(a: NDArray) -> float:
    return dot(a, a)
