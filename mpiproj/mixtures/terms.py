"""What a fit's objective has beside A and y: weights of rows, ridge and an intercept."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj import arguments
from mpiproj.arrays.boxes import Shape
from mpiproj.arrays.columns import FLOAT64, Column, as_column, column_without_repeats, filled
from mpiproj.arrays.dimensions import Pairing, fits_along
from mpiproj.arrays.labels import Dimension, Rules
from mpiproj.errors import InputError
from mpiproj.sets.description import Description
from mpiproj.sets.pairing import lay_out_like_d, pair_parameters, positions_of
from mpiproj.storage.stored import Stored


class GivenTerms(NamedTuple):
    """The arguments, unchecked."""

    sample_weight: Any = None
    ridge: Any = 0.0
    intercept: Any = False


class Terms(NamedTuple):
    """Checked, but for the entries of `own_weights`, which the kernels check as they read them."""

    shared_weights: NDArray | None = None
    """One for each row of the matrix, if all vectors have the same."""
    own_weights: NDArray | Column | None = None
    """In y's shape, if they have not."""
    ridge: float = 0.0
    intercept: bool = False
    are_weights_paired: bool = False
    """Whether labels have turned or reordered weights that are stored."""


def refuse_bad_weights(weights: NDArray, vector: str = "") -> None:
    """Raise for the first of a vector's weights that is negative or not finite, or if all are 0."""
    of_vector = f" of {vector}" if vector else ""
    is_good = (weights >= 0) & (weights < np.inf)
    if not is_good.all():
        index = int(is_good.argmin())
        raise InputError(
            f"sample_weight is {weights[index]} at index {index}{of_vector}; it must be finite and not negative"
        )
    if not weights.any():
        raise InputError(f"sample_weight is zero for all entries{of_vector}, so there is nothing to fit")


def _laid_out(given: Any, shape: Shape, axis: int) -> Any:
    """An array or a `Stored`, broadcast to y's shape."""
    weights = given if isinstance(given, Stored) else arguments.real_array(given, "sample_weight")
    if isinstance(weights, Stored) and weights.column.dtype.kind == "c":
        raise InputError("sample_weight must be real, not complex")
    positions = positions_of(len(weights.shape), len(shape), [axis])
    if positions is None or not fits_along(weights.shape, positions, shape):
        raise InputError(
            f"sample_weight has shape {weights.shape}; it needs a value for each of the {shape[axis]} rows of A, or "
            f"the shape of y, {shape}"
        )
    return lay_out_like_d(weights, "sample_weight", Pairing(positions, orders=()), shape)


def check_terms(
    given: GivenTerms, shape: Shape, dimensions: Sequence[Dimension], axis: int, rules: Rules
) -> Terms:
    """For a y of this shape and these dimensions, whose vectors lie along the axis. Collective."""
    terms = Terms(
        ridge=arguments.number(given.ridge, "ridge"), intercept=arguments.switch(given.intercept, "intercept")
    )
    if given.sample_weight is None:
        return terms

    # The weights are paired with y as a set's are with d.
    as_parameter = Description("", radius=1.0, per_entry={"sample_weight": given.sample_weight})
    paired = pair_parameters(as_parameter, dimensions, shape, [axis], rules).per_entry["sample_weight"]
    weights = _laid_out(paired, shape, axis)
    if isinstance(weights, Stored):
        terms = terms._replace(are_weights_paired=weights.paired)
        weights = weights.column

    distinct = column_without_repeats(as_column(weights))
    if distinct.size > distinct.shape[axis]:
        return terms._replace(own_weights=weights)
    shared = np.broadcast_to(filled(distinct.load(), FLOAT64).ravel(), shape[axis])
    is_of_one_vector = math.prod(shape) == shared.size and np.shape(given.sample_weight) == shape
    is_unusable = np.isnan(shared).any() or not shared.any()
    if is_of_one_vector and is_unusable:  # the gaps and the policy decide
        return terms._replace(own_weights=weights)
    refuse_bad_weights(shared)
    return terms._replace(shared_weights=shared)
