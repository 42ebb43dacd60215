"""A framework's array and a set's parameters as operands of the solvers, with each vector along the last axis."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

from mpiproj.arguments import axes_of
from mpiproj.errors import InputError
from mpiproj.sets.base import ConvexSet
from mpiproj.sets.description import Description
from mpiproj.sets.pairing import positions_of

Array: TypeAlias = Any
"""A tensor of PyTorch or an array of JAX, neither of which may be imported here."""


class Framework(NamedTuple):
    """The operations that PyTorch and JAX spell differently. `xp` has those that they spell alike."""

    xp: Any
    stop_gradient: Callable[[Array], Array]
    """The same values, through which no derivative flows."""
    while_loop: Callable[[Callable, Callable, Any], Any]
    """``while condition(state): state = body(state)``."""
    barrier: Callable[[Array], Array]
    """The same values, whose rounding the compiler may not undo by rearranging sums."""


class Operands(NamedTuple):
    """Arrays with as many axes as d, in which a *row* is a vector. The radius has length 1 along the last axis."""

    d: Array
    radius: Array
    weights: Array | None
    lower: Array | None
    upper: Array | None
    center: Array | None


def map_operands(function: Callable[[Array], Array], operands: Operands) -> Operands:
    """Apply a function to each array that is not None."""
    return Operands(*[None if array is None else function(array) for array in operands])


def row_sums(xp: Any, terms: Array) -> Array:
    """The sum of each row, with a last axis of length 1."""
    return xp.sum(terms, axis=-1, keepdims=True)


def not_nan(array: Array) -> Array:
    """As ``~isnan(array)``, but in one traced operation."""
    return array == array


def unmask_pinned(xp: Any, operands: Operands, magnitudes: bool) -> Array:
    """d, where in a capped simplex an entry of -inf whose two bounds are equal has their value."""
    d, _, _, lower, upper, _ = operands
    if upper is None or magnitudes:
        return d
    return xp.where((d == -math.inf) & (lower == upper), lower, d)


def describe_differentiable(onto: Any) -> Description:
    """The description of a set that the frameworks take. It is made afresh, as tracing must change no object."""
    # Older PyTorch cannot compile a named tuple's properties, so this reads the fields.
    description = onto._describe() if isinstance(onto, ConvexSet) else None
    if description is None or description.parity_base is not None:
        raise InputError(f"onto must be a Simplex, a CappedSimplex, an L1Ball or NonNegative, not {onto!r}")
    radius = description.radius
    if isinstance(radius, str):
        raise InputError(f"radius must be a number or an array here, not {radius!r}")
    if isinstance(radius, (int, float)):  # an array may be traced, and then has no values to check
        if not abs(radius) < math.inf:
            raise InputError(f"radius must be finite, not {radius}")
        is_capped = "upper" in description.per_entry and not description.magnitudes
        if radius < 0 and not is_capped:
            raise InputError(f"radius must not be negative, not {radius}")
    return description


class LastAxisLayout:
    """From d's shape to rows, and back. The axes that are projected along are moved last, and merged into one."""

    def __init__(self, xp: Any, shape: tuple[int, ...], axis: Any) -> None:
        ndim = len(shape)
        if ndim == 0 and axis in (0, -1):  # as for softmax, a number is a vector of one entry
            axis = None
        self.xp = xp
        self.shape = shape
        self.is_one_vector = axis is None
        self.vector_axes = tuple(range(ndim)) if axis is None else axes_of(axis, ndim)
        self.last_axes = tuple(range(ndim - len(self.vector_axes), ndim))
        self.batch_shape = tuple(side for k, side in enumerate(shape) if k not in self.vector_axes)
        self.length = math.prod([shape[k] for k in self.vector_axes])

    def to_rows(self, array: Array) -> Array:
        """For an array with d's axes, of which those that count the vectors may have length 1."""
        if self.vector_axes != self.last_axes:
            array = self.xp.moveaxis(array, self.vector_axes, self.last_axes)
        if len(self.vector_axes) != 1:
            own_batch_shape = array.shape[: len(self.batch_shape)]
            array = array.reshape((*own_batch_shape, self.length))
        return array

    def from_rows(self, array: Array) -> Array:
        """Give a result the shape of d."""
        if len(self.vector_axes) != 1:
            vector_shape = [self.shape[k] for k in self.vector_axes]
            array = array.reshape((*self.batch_shape, *vector_shape))
        if self.vector_axes != self.last_axes:
            array = self.xp.moveaxis(array, self.last_axes, self.vector_axes)
        return array

    def operands(self, d: Array, onto: Description, convert: Callable[[Any], Array]) -> Operands:
        """d and the set's parameters as rows. `convert` makes a parameter an array of the framework."""
        radius = convert(onto.radius)
        per_entry = {}
        for name in ("weights", "lower", "upper", "center"):
            value = onto.per_entry.get(name)
            per_entry[name] = None if value is None else self._per_entry_rows(convert(value), name)
        radius = radius.reshape((*self._radius_sides(radius), 1))
        return Operands(d=self.to_rows(d), radius=radius, **per_entry)

    def check_radius(self, radius: Array) -> None:
        """Refuse one that does not broadcast against the batch."""
        self._radius_sides(radius)

    def _radius_sides(self, radius: Array) -> tuple[int, ...]:
        """The shape in which the radius broadcasts against the batch's, as in NumPy."""
        batch_ndim = len(self.batch_shape)
        positions = None
        if radius.ndim <= batch_ndim:
            positions = tuple(range(batch_ndim - radius.ndim, batch_ndim))
        return _aligned_sides(radius, positions, self.batch_shape, "radius")

    def _per_entry_rows(self, array: Array, name: str) -> Array:
        if array.ndim == 0:
            return array.reshape((1,) * (len(self.batch_shape) + 1))
        if self.is_one_vector and tuple(array.shape) == (self.length,):
            return array
        positions = positions_of(
            array.ndim, len(self.shape), None if self.is_one_vector else self.vector_axes
        )
        array = array.reshape(_aligned_sides(array, positions, self.shape, name))
        # Axes can be merged only at their full lengths. Those of the batch may go on broadcasting.
        sides = tuple(self.shape[k] if k in self.vector_axes else side for k, side in enumerate(array.shape))
        return self.to_rows(self.xp.broadcast_to(array, sides))


def _aligned_sides(
    array: Array, positions: tuple[int, ...] | None, shape: tuple[int, ...], name: str
) -> tuple[int, ...]:
    """A parameter's shape with its axes at these positions, which broadcasts to `shape`. None says that it cannot."""
    sides = [1] * len(shape)
    if positions is not None:
        for position, side in zip(positions, array.shape, strict=True):
            sides[position] = side
    if positions is None or any(side != 1 and side != shape[k] for k, side in enumerate(sides)):
        raise InputError(f"{name} has shape {tuple(array.shape)}, which does not fit {shape}")
    return tuple(sides)
