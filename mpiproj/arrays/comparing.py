"""Whether two arrays of any length hold the same values, whatever their types."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.blocks import share
from mpiproj.arrays.boxes import Box, Grid, places_in, tile_shape
from mpiproj.arrays.columns import Column
from mpiproj.parallel.team import Team

_AT_ONCE = 1 << 19
"""Entries that are read and compared in one step."""

_FLOAT32_EPS = float(np.finfo(np.float32).eps)


class Difference(NamedTuple):
    """A position in C order, and what two arrays have there."""

    place: int
    value: Any
    other: Any


def own_boxes(column: Column, team: Team) -> Iterator[Box]:
    """This rank's share of a column, in boxes that are small enough to hold."""
    if not column.size:
        return
    grid = Grid(column.shape, tile_shape(column.unit, column.shape, _AT_ONCE))
    for number in range(*share(grid.size, team.rank, team.size)):
        team.watch.poll()
        yield grid.box(number)


def _is_missing(values: NDArray) -> NDArray:
    is_masked = np.ma.getmaskarray(values)
    return is_masked | np.isnan(np.asarray(values)) if values.dtype.kind in "fcmM" else is_masked


@np.errstate(all="ignore")
def _are_equal(first: NDArray, second: NDArray, tolerance: float) -> NDArray:
    is_inexact = [array.dtype.kind in "fc" for array in (first, second)]
    if all(is_inexact):
        coarser = min(first.dtype, second.dtype, key=lambda dtype: np.finfo(dtype).bits)
        if "c" in (first.dtype.kind, second.dtype.kind):
            coarser = np.result_type(coarser, np.complex64)
        is_equal = first.astype(coarser) == second.astype(coarser)
        return is_equal | (np.abs(first - second) <= tolerance) if tolerance else is_equal
    if any(is_inexact):
        floats, others = (first, second) if is_inexact[0] else (second, first)
        if others.dtype.kind in "iu":
            # NumPy compares the two as float64, which rounds an integer over 2**53.
            return (floats == others) & (floats.real.astype(others.dtype) == others)
    return first == second


def differs(first: NDArray, second: NDArray, tolerance: float = 0.0) -> NDArray:
    """Where two arrays differ. Floats are equal if they are so in the coarser type, or within the tolerance.

    All other values must be the very same. A missing entry equals only another.
    """
    first_is_missing = _is_missing(first)
    second_is_missing = _is_missing(second)
    is_equal = np.asarray(_are_equal(np.asarray(first), np.asarray(second), tolerance))
    return np.where(first_is_missing | second_is_missing, first_is_missing != second_is_missing, ~is_equal)


def rounding_of(coordinate: Column, team: Team) -> float:
    """By how much two programs that compute one grid may differ in a coordinate of it. Collective.

    That is two float32 steps at its largest magnitude, but at most a hundredth of its smallest spacing.
    """
    if coordinate.dtype.kind != "f":
        return 0.0
    largest = 0.0
    spacing = math.inf
    for box in own_boxes(coordinate, team):
        values = np.ma.compressed(coordinate.box(box)).astype(np.float64)
        distinct = np.unique(values[np.isfinite(values)])
        largest = max(largest, np.abs(distinct).max(initial=0))
        spacing = min(spacing, np.diff(distinct).min(initial=math.inf))
    largest = team.combine(largest, max)
    spacing = team.combine(spacing, min)
    if spacing == math.inf:  # one value alone may be the number of a station
        spacing = 1.0
    _, exponent = math.frexp(largest)
    step = math.ldexp(_FLOAT32_EPS, exponent - 1) if largest else 0.0
    return min(2 * step, spacing / 100)


def first_difference(column: Column, other: Column, team: Team, tolerance: float = 0.0) -> Difference | None:
    """An early place at which two columns of one shape differ, if any. The ranks share out the reading. Collective."""
    found = None
    for box in own_boxes(column, team):
        values = column.box(box).reshape(-1)
        others = other.box(box).reshape(-1)
        is_different = differs(values, others, tolerance)
        if is_different.any():
            index = int(is_different.argmax())
            [place] = places_in(box, column.shape)(np.array([index])).tolist() if box else [0]
            found = Difference(place, values[index], others[index])
            break
    return team.first_found(found)
