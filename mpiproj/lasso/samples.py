"""The rows that a Lasso is fitted to or tested on: this rank's columns of them, their labels and their weights."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.errors import InputError
from mpiproj.lasso.matrix import Columns, as_finite
from mpiproj.mixtures.terms import refuse_bad_weights


class Samples(NamedTuple):
    """The labels and the weights are whole on every rank."""

    columns: Columns
    y: NDArray
    weights: NDArray | None = None

    def take(self, rows: NDArray) -> "Samples":
        """A copy of some rows."""
        weights = None if self.weights is None else self.weights[rows]
        return Samples(self.columns.take_rows(rows), self.y[rows], weights)


def check_samples(columns: Columns, y: Any, sample_weight: Any = None) -> Samples:
    """From labels and weights that are in the order of the rows."""
    y = np.ascontiguousarray(as_finite(y, "y"))
    if y.shape != (columns.height,) or not y.size:
        raise InputError(
            f"y has shape {y.shape} and A has {columns.height} rows; give one label for each of at least one row"
        )
    if sample_weight is None:
        return Samples(columns, y)
    weights = as_finite(sample_weight, "sample_weight")
    if weights.shape not in ((), y.shape):
        raise InputError(
            f"sample_weight has shape {weights.shape}; give one weight for each of the {y.size} rows"
        )
    weights = np.full(y.shape, weights)
    refuse_bad_weights(weights)
    return Samples(columns, y, weights)
