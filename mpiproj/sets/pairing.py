"""Laying a labelled parameter out as d is: pandas' indexes, and the dimensions of xarray and netCDF."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

from mpiproj.arrays.boxes import Axes, Shape
from mpiproj.arrays.columns import Aligned, InMemory, broadcast_along
from mpiproj.arrays.labels import Dimension, Pairing, fits_along, pair
from mpiproj.errors import InputError
from mpiproj.sets.description import Description
from mpiproj.storage.foreign import as_array, dimensions_of
from mpiproj.storage.stored import Stored

_LOADED = 1 << 21
"""A parameter in a file is loaded for this, if it has at most so many entries: 16 MB."""


def pair_parameters(
    onto: Description, dimensions: Sequence[Dimension], shape: Shape, axes: Sequence[int] | None
) -> Description:
    """The set, with those of its parameters that have labels laid out by the labels of d.

    d has these `dimensions` and this `shape`. `axes` are those of one vector, if there are many.
    """
    if not dimensions:
        _refuse_unpaired(onto.per_entry)
        return onto
    per_entry = {
        name: _pair_by_labels(value, name, dimensions, shape, axes) for name, value in onto.per_entry.items()
    }
    if axes is None:
        return onto._replace(per_entry=per_entry)
    radius = _pair_radii(onto.radius, dimensions, shape, Axes.of(tuple(axes), len(shape)))
    return onto._replace(per_entry=per_entry, radius=radius)


def _pair_radii(radius: Any, dimensions: Sequence[Dimension], shape: Shape, axes: Axes) -> Any:
    """The radii, laid out by the labels of the axes that count the vectors."""
    own_names = {dimension.name for dimension in dimensions_of(radius)} - {None, "dim_0"}
    for axis in axes.inner:
        if dimensions[axis].name in own_names:
            raise InputError(
                f"radius has the dimension {dimensions[axis].name!r}, along which the vectors lie; "
                "give one for each vector"
            )
    last_axis = len(axes.outer) - 1  # where NumPy would put a 1-D array of radii
    return _pair_by_labels(radius, "radius", axes.across(tuple(dimensions)), axes.across(shape), [last_axis])


def positions_of(own: int, dimensions: int, axes: Sequence[int] | None) -> tuple[int, ...] | None:
    """The axes of d along which a parameter with so many of its own lies if it has no labels, or None.

    For many vectors it broadcasts, but a 1-D one lies along the axis, and so along none of several.
    """
    if own == 1 and axes is not None:
        return tuple(axes) if len(axes) == 1 else None
    if own == dimensions or (axes and own < dimensions):
        return tuple(range(dimensions - own, dimensions))
    return None


def _pair_by_labels(
    value: Any, name: str, dimensions: Sequence[Dimension], shape: Shape, axes: Sequence[int] | None = None
) -> Any:
    """The value in this shape, if its labels pair it otherwise than its position would; else the value itself."""
    own_dimensions = dimensions_of(value) if dimensions else ()
    if not own_dimensions:
        return value
    is_table_of_one_column = hasattr(value, "iloc") and value.shape[1:] == (1,)
    if is_table_of_one_column and len(shape) < 2:
        value = value.iloc[:, 0]
        own_dimensions = own_dimensions[:1]

    by_position = positions_of(len(own_dimensions), len(shape), axes)
    pairing = pair(own_dimensions, tuple(value.shape), dimensions, shape, by_position, name)
    if pairing is None:
        return value
    paired = lay_out_like_d(value, name, pairing, shape)
    return dataclasses.replace(paired, paired=True) if isinstance(paired, Stored) else paired


def lay_out_like_d(value: Any, name: str, pairing: Pairing, shape: Shape) -> Any:
    """An array, in memory or stored, reordered, transposed and broadcast to d's shape."""
    if not fits_along(value.shape, pairing.axes, shape):
        raise InputError(f"{name} has shape {value.shape}, which does not fit {shape}")
    is_stored = isinstance(value, Stored)
    if is_stored and value.column.size > _LOADED:
        return _lay_out_unloaded(value, name, pairing, shape)
    array = value.column.load() if is_stored else as_array(value, name)
    for axis, order in enumerate(pairing.orders):
        if order is not None:
            array = array.take(order, axis)
    array = broadcast_along(array, pairing.axes, shape)
    return dataclasses.replace(value, column=InMemory(array)) if is_stored else array


def _lay_out_unloaded(value: Stored, name: str, pairing: Pairing, shape: Shape) -> Stored:
    """A stored array can be transposed and broadcast as it is read, but not put in another order."""
    if any(order is not None for order in pairing.orders):
        raise InputError(f"{name} has the coordinates of d in another order; sort one of them like the other")
    if value.shape == shape and pairing.axes == tuple(range(len(shape))):
        return value
    return dataclasses.replace(value, column=Aligned(value.column, pairing.axes, shape))


def _refuse_unpaired(values: Mapping[str, Any]) -> None:
    """Where d has no labels, parameters whose labels differ in order cannot both be paired with it by position."""
    labelled = [name for name, value in values.items() if dimensions_of(value)]
    for first, second in itertools.combinations(labelled, 2):
        model = values[first]
        value = values[second]
        if model.shape != value.shape:
            continue
        if _pair_by_labels(value, second, dimensions_of(model), model.shape) is not value:
            raise InputError(
                f"{first} and {second} have the same labels in another order, and d has none to go by; "
                "put both in the order of d"
            )
