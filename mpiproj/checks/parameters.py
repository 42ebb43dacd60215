"""The one place that checks a set's parameters against d, for a vector, for rows and for a file."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from mpiproj.checks.arguments import number, real_array
from mpiproj.checks.entries import weight_flaws
from mpiproj.checks.pairing import paired, refuse_unpaired
from mpiproj.errors import InputError
from mpiproj.storage.stored import Stored
from mpiproj.vectors.columns import FLOAT64, Column, Constant, InMemory, filled, working
from mpiproj.vectors.labels import Dimension
from mpiproj.vectors.rows import row_name

if TYPE_CHECKING:
    from mpiproj.sets import Description

PER_ENTRY = ("weights", "lower", "upper")
"""The parameters that have one value an entry, in the order of a `Chunk`."""

Value: TypeAlias = NDArray | Stored | float | None


class Parameters(NamedTuple):
    """A set's parameters, known to fit d. Along an axis, an array is a matrix with one row for each or for all."""

    radius: Any
    """A float, or along an axis one for each vector."""
    weights: Value
    lower: Value
    upper: Value

    @property
    def weighted(self) -> bool:
        """Whether the weights may differ from 1."""
        return self.weights is not None and not (isinstance(self.weights, float) and self.weights == 1)

    @property
    def in_effect(self) -> tuple[Value, Value, Value]:
        return self.weights if self.weighted else None, self.lower, self.upper

    def columns(self, size: int) -> list[Column | None]:
        """The weights and bounds of one vector."""
        return [None if value is None else _column(value, size) for value in self.in_effect]

    def matrices(self, length: int) -> list[NDArray | None]:
        """The weights and bounds of rows in memory."""
        return [_matrix(value, length) for value in self.in_effect]


def _column(value: NDArray | Stored | float, size: int) -> Column:
    if isinstance(value, float):
        return Constant(value, size)
    return working(value.column if isinstance(value, Stored) else InMemory(value), FLOAT64)


def _matrix(value: Any, length: int) -> NDArray | None:
    if value is None or isinstance(value, float):
        return None if value is None else np.full((1, length), value)
    return filled(value, FLOAT64).reshape(-1, length)


def pair_parameters(
    onto: "Description", dimensions: Sequence[Dimension], shape: tuple[int, ...], axis: int | None
) -> "Description":
    """The set, with those of its parameters that have labels laid out by the labels of d."""
    if not dimensions:
        refuse_unpaired(onto.per_entry, shape)
        return onto
    per_entry = {name: paired(value, name, dimensions, shape, axis) for name, value in onto.per_entry.items()}
    if axis is None:
        return onto._replace(per_entry=per_entry)
    others = [k for k in range(len(shape)) if k != axis]
    rest = [dimensions[k] for k in others], tuple(shape[k] for k in others)
    return onto._replace(per_entry=per_entry, radius=paired(onto.radius, "radius", *rest, len(others) - 1))


def resolve_parameters(onto: "Description", shape: tuple[int, ...], axis: int | None = None) -> Parameters:
    """Check all but the entries of arrays, which the kernels check as they read them."""
    radius = number(onto.radius, "radius") if axis is None else _radii(onto.radius, shape, axis)
    if not onto.bounded and onto.per_entry.get("weights") is None:
        return Parameters(radius, None, None, None)
    values = [_per_entry(onto, name, shape, axis) for name in PER_ENTRY]
    return Parameters(radius, *values)


def _radii(given: Any, shape: tuple[int, ...], axis: int) -> NDArray:
    shape = shape[:axis] + shape[axis + 1 :]
    if type(given) is float or not real_array(given, "radius").ndim:
        return np.full(math.prod(shape), number(given, "radius"))
    radii = np.array(_broadcast(real_array(given, "radius"), shape, "radius", "d without the axis")).ravel()
    row = int(np.argmin((radii >= 0) & (radii < np.inf)))  # the first bad one, if there is one
    number(float(radii[row]), f"the radius of {row_name(row, shape)}" if radii.size > 1 else "radius")
    return radii


def _per_entry(onto: "Description", name: str, shape: tuple[int, ...], axis: int | None) -> Value:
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
    if axis is None:
        if value.shape != shape:
            _check_shape(value.shape, shape, name)
        return value
    if value.ndim == 1:
        return np.array(_broadcast(value, (shape[axis],), name, "the axis"))
    spread = np.moveaxis(_broadcast(value, shape, name, "d"), axis, -1)
    return spread if any(spread.strides[:-1]) else spread[(0,) * (len(shape) - 1)]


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


def _broadcast(array: NDArray, shape: tuple[int, ...], name: str, what: str) -> NDArray:
    distinct = array[(*(slice(None) if stride else slice(1) for stride in array.strides), ...)]
    try:
        return np.broadcast_to(np.broadcast_to(filled(distinct, FLOAT64), array.shape), shape)
    except ValueError:
        raise InputError(f"{name} has shape {array.shape}, which does not fit {what}, {shape}") from None
