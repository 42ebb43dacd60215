"""A framework's array and a set, with each vector along the last axis."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from mpiproj.arguments import axes_of
from mpiproj.arrays.parameters import PER_ENTRY
from mpiproj.errors import InputError
from mpiproj.sets.base import ConvexSet
from mpiproj.sets.description import Description
from mpiproj.sets.pairing import positions_of


class Framework(NamedTuple):
    """The operations that PyTorch and JAX spell differently. `xp` has those that they spell alike."""

    xp: Any
    constant: Callable[[Any], Any]
    """An array through which no derivative flows."""
    loop: Callable[[Callable, Callable, Any], Any]
    """``while condition(state): state = body(state)``."""
    settled: Callable[[Any], Any]
    """An array whose rounding the compiler may not undo by rearranging sums."""


class Rows(NamedTuple):
    """Arrays with as many axes as d, or None. The radius has length 1 along the last."""

    d: Any
    radius: Any
    weights: Any
    lower: Any
    upper: Any
    center: Any


def differentiable(onto: Any) -> Description:
    """The description of a set that the frameworks take. It is made afresh, as tracing must change no object."""
    if not isinstance(onto, ConvexSet) or (description := onto._describe()).is_parity:
        raise InputError(f"onto must be a Simplex, a CappedSimplex or an L1Ball, not {onto!r}")
    if isinstance(description.radius, (int, float)) and not abs(description.radius) < math.inf:
        raise InputError(f"radius must be finite, not {description.radius}")
    if (
        isinstance(description.radius, (int, float))
        and description.radius < 0
        and not description.takes_any_radius
    ):
        raise InputError(f"radius must not be negative, not {description.radius}")
    return description


class Layout:
    """From d's shape to rows, and back."""

    def __init__(self, xp: Any, shape: tuple[int, ...], axis: Any) -> None:
        self.xp, self.shape, self.is_one = xp, shape, axis is None
        self.inner = tuple(range(len(shape))) if axis is None else axes_of(axis, len(shape))
        self.last = tuple(range(len(shape) - len(self.inner), len(shape)))
        self.vectors = tuple(side for k, side in enumerate(shape) if k not in self.inner)
        self.length = math.prod([shape[k] for k in self.inner])
        if self.length == 0:
            raise InputError("the vectors of d are empty; there is nothing to project")

    def flat(self, array: Any) -> Any:
        """An array with d's axes, of which those that count the vectors may have length 1."""
        moved = array if self.inner == self.last else self.xp.moveaxis(array, self.inner, self.last)
        return (
            moved if len(self.inner) == 1 else moved.reshape((*moved.shape[: len(self.vectors)], self.length))
        )

    def restore(self, rows: Any) -> Any:
        moved = (
            rows
            if len(self.inner) == 1
            else rows.reshape((*self.vectors, *[self.shape[k] for k in self.inner]))
        )
        return moved if self.inner == self.last else self.xp.moveaxis(moved, self.last, self.inner)

    def _aligned(self, array: Any, positions: Any, shape: tuple[int, ...], name: str) -> Any:
        sides = [1] * len(shape)
        for axis, side in zip(positions or (), array.shape, strict=False):
            sides[axis] = side
        if positions is None or any(side != 1 and side != shape[k] for k, side in enumerate(sides)):
            raise InputError(f"{name} has shape {tuple(array.shape)}, which does not fit {shape}")
        return array.reshape(tuple(sides))

    def _per_entry(self, array: Any, name: str) -> Any:
        if array.ndim == 0:
            return array.reshape((1,) * (len(self.vectors) + 1))
        if self.is_one and tuple(array.shape) == (self.length,):
            return array
        positions = positions_of(array.ndim, len(self.shape), None if self.is_one else self.inner)
        array = self._aligned(array, positions, self.shape, name)
        sides = tuple(self.shape[k] if k in self.inner else side for k, side in enumerate(array.shape))
        return self.flat(self.xp.broadcast_to(array, sides))

    def rows(self, d: Any, onto: Description, convert: Callable[[Any], Any]) -> Rows:
        """`convert` makes a parameter an array of the framework."""
        radius, count = convert(onto.radius), len(self.vectors)
        positions = tuple(range(count - radius.ndim, count)) if radius.ndim <= count else None
        given = [(name, onto.per_entry.get(name)) for name in PER_ENTRY]
        arrays = [None if value is None else self._per_entry(convert(value), name) for name, value in given]
        return Rows(
            self.flat(d), self._aligned(radius, positions, self.vectors, "radius")[..., None], *arrays
        )
