"""The one place that checks a set's parameters against d, for a vector, for many and for a file."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from mpiproj.arguments import number, real_array
from mpiproj.arrays.boxes import Shape
from mpiproj.arrays.columns import (
    FLOAT64,
    Column,
    Constant,
    InMemory,
    filled,
    without_repeats,
    working_column,
)
from mpiproj.arrays.labels import Dimension, Pairing
from mpiproj.arrays.segments import Namer, row_namer
from mpiproj.errors import InputError
from mpiproj.sets.entries import weight_flaws
from mpiproj.sets.pairing import lay_out_like_d, pair_by_labels, positions_of, refuse_unpaired
from mpiproj.storage.foreign import dimensions_of
from mpiproj.storage.stored import Stored

if TYPE_CHECKING:
    from mpiproj.sets.description import Description

PER_ENTRY = ("weights", "lower", "upper", "center")
"""The parameters that have one value an entry, in the order of a block's columns."""

Value: TypeAlias = NDArray | Stored | float | None


class Parameters(NamedTuple):
    """A set's parameters, known to fit d. Along axes, an array has been broadcast to d's shape."""

    radius: Any
    """A float, or an array with one for each vector."""
    weights: Value = None
    lower: Value = None
    upper: Value = None
    center: Value = None

    @property
    def weighted(self) -> bool:
        """Whether the weights may differ from 1."""
        return self.weights is not None and not (isinstance(self.weights, float) and self.weights == 1)

    @property
    def in_effect(self) -> tuple[Value, ...]:
        return self.weights if self.weighted else None, self.lower, self.upper, self.center

    def columns(self, size: int) -> list[Column | None]:
        """The parameters of one vector."""
        return [None if value is None else _column(value, size) for value in self.in_effect]

    def shaped(self, shape: Shape) -> "Parameters":
        """With arrays in d's shape, where those of one vector may have had only its length."""
        return Parameters(
            self.radius, *(each.reshape(shape) if isinstance(each, np.ndarray) else each for each in self[1:])
        )


def _column(value: NDArray | Stored | float, size: int) -> Column:
    if isinstance(value, float):
        return Constant(value, size)
    return working_column(value.column if isinstance(value, Stored) else InMemory(value), FLOAT64)


def pair_parameters(
    onto: "Description", dimensions: Sequence[Dimension], shape: Shape, axes: Sequence[int] | None
) -> "Description":
    """The set, with those of its parameters that have labels laid out by the labels of d."""
    if not dimensions:
        refuse_unpaired(onto.per_entry)
        return onto
    per_entry = {
        name: pair_by_labels(value, name, dimensions, shape, axes) for name, value in onto.per_entry.items()
    }
    if axes is None:
        return onto._replace(per_entry=per_entry)
    if clash := {each.name for each in dimensions_of(onto.radius)} & {dimensions[k].name for k in axes} - {
        None,
        "dim_0",
    }:
        raise InputError(
            f"radius has the dimension {clash.pop()!r}, along which the vectors lie; give one for each vector"
        )
    others = [k for k in range(len(shape)) if k not in axes]
    rest = [dimensions[k] for k in others], tuple(shape[k] for k in others)
    return onto._replace(
        per_entry=per_entry, radius=pair_by_labels(onto.radius, "radius", *rest, [len(others) - 1])
    )


def resolve_parameters(
    onto: "Description",
    shape: Shape,
    axes: Sequence[int] | None = None,
    vectors: Shape | None = None,
    name: Namer | None = None,
) -> Parameters:
    """Check all but the entries of arrays, which the kernels check as they read them.

    If there are many vectors, `vectors` is the shape that they are laid out in.
    """
    signed = onto.takes_any_radius
    radius = (
        number(onto.radius, "radius", signed)
        if vectors is None
        else _radii(onto.radius, signed, vectors, name)
    )
    if len(onto.per_entry) <= 1 and onto.per_entry.get("weights") is None:
        return Parameters(radius)
    parameters = Parameters(radius, *(_per_entry(onto, each, shape, axes) for each in PER_ENTRY))
    if onto.centered and not onto.bounded:
        return parameters._replace(lower=-math.inf, upper=math.inf)
    return parameters


def _radii(given: Any, signed: bool, shape: Shape, name: Namer | None) -> NDArray | float:
    if type(given) is float or not (given := real_array(given, "radius")).ndim:
        return number(given, "radius", signed)
    try:
        radii = np.broadcast_to(np.broadcast_to(filled(without_repeats(given), FLOAT64), given.shape), shape)
    except ValueError:
        raise InputError(f"radius has shape {given.shape}, which does not fit the vectors, {shape}") from None
    if radii.size:
        row = int(
            np.argmin(np.isfinite(radii) & (signed | (radii >= 0)))
        )  # the first bad one, if there is one
        words = (name or row_namer(shape))(row)
        number(float(radii.flat[row]), f"the radius of {words}" if words else "radius", signed)
    return radii


def _per_entry(onto: "Description", name: str, shape: Shape, axes: Sequence[int] | None) -> Value:
    given = onto.per_entry.get(name)
    if given is None:
        if name in onto.per_entry and name != "weights":
            raise InputError(f"{name} must be a number or an array; use an infinity for no bound")
        return None
    if type(given) is float:
        return _scalar(given, name)
    value: Any = given if isinstance(given, Stored) else real_array(given, name)
    if isinstance(value, Stored) and value.column.dtype.kind == "c":
        raise InputError(f"{name} must be real, not complex")
    if not value.shape:
        return _scalar(
            filled(value.column.read(0, 1) if isinstance(value, Stored) else value, FLOAT64).item(), name
        )
    if axes is None:
        if value.shape != shape:
            _check_shape(value.shape, shape, name)
        return value
    positions = positions_of(len(value.shape), len(shape), axes)
    if positions is None:
        raise InputError(
            f"{name} has shape {value.shape} and d has shape {shape}; it must broadcast to d, and with several axes "
            "it cannot be 1-D"
        )
    return lay_out_like_d(value, name, Pairing(positions, ()), shape)


def _scalar(value: float, name: str) -> float:
    for bad, what, advice in weight_flaws(value) if name == "weights" else ():
        if bad:
            raise InputError(f"the weight {value} is {what}{advice}")
    return value


def _check_shape(shape: tuple[int, ...], wanted: tuple[int, ...], name: str) -> None:
    """One value an entry: d's own shape, or a vector of its length."""
    sides = [[length for length in each if length != 1] for each in (shape, wanted)]
    if math.prod(shape) != math.prod(wanted) or (sides[0] != sides[1] and min(map(len, sides)) > 1):
        raise InputError(
            f"{name} has shape {shape} and d has shape {wanted}; give one value for each entry of d"
        )
