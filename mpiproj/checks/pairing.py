"""Laying a labelled parameter out as d is: pandas' indexes, and the dimensions of xarray and netCDF."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from mpiproj.checks.foreign import as_array, dimensions_of
from mpiproj.errors import InputError
from mpiproj.storage.stored import Stored
from mpiproj.vectors.boxes import Shape, whole
from mpiproj.vectors.columns import Aligned, InMemory, spread_out
from mpiproj.vectors.labels import Dimension, pair

_LOADED = 1 << 21
"""A parameter in a file is loaded for this, if it has at most so many entries: 16 MB."""


def paired(
    value: Any, name: str, dimensions: Sequence[Dimension], shape: Shape, along: int | None = None
) -> Any:
    """The value in this shape, if its labels pair it otherwise than its position would; else the value itself.

    By position, a vector lies `along` an axis if one is given.
    """
    if not (dimensions and (own := dimensions_of(value))):
        return value
    own_shape, positions = tuple(value.shape), range(len(shape))
    by_position: Sequence[int] | None = positions if len(own) == len(shape) else None
    if along is not None and len(own) < len(shape):
        by_position = [along] if len(own) == 1 else positions[-len(own) :]
    if not (pairing := pair(own, own_shape, dimensions, shape, by_position, name)):
        return value
    if not isinstance(value, Stored):
        array = as_array(value, name)
    elif value.column.size <= _LOADED:
        array = value.column.box(whole(own_shape))
    elif any(order is not None for order in pairing.orders):
        raise InputError(f"{name} has the coordinates of d in another order; sort one of them like the other")
    else:
        return dataclasses.replace(value, column=Aligned(value.column, pairing.axes, shape), paired=True)
    for axis, order in enumerate(pairing.orders):
        array = array if order is None else array.take(order, axis)
    try:
        array = spread_out(array, pairing.axes, shape)
    except ValueError:
        raise InputError(f"{name} has shape {own_shape}, which does not fit {shape}") from None
    return (
        dataclasses.replace(value, column=InMemory(array), paired=True)
        if isinstance(value, Stored)
        else array
    )


def refuse_unpaired(values: Mapping[str, Any], shape: Shape) -> None:
    """Where d has no labels, parameters whose labels differ in order cannot both be paired with it by position."""
    labelled = [name for name, value in values.items() if dimensions_of(value) and value.shape == shape]
    for name in labelled[1:]:
        if paired(values[name], name, dimensions_of(values[labelled[0]]), shape) is not values[name]:
            raise InputError(
                f"{labelled[0]} and {name} have the same labels in another order, and d has none to go by; "
                "put both in the order of d"
            )
