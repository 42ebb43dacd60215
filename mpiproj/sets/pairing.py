"""Laying a labelled parameter out as d is: pandas' indexes, and the dimensions of xarray and netCDF."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mpiproj.arrays.boxes import Axes, Shape
from mpiproj.arrays.columns import Aligned, Column, InMemory, Permuted, broadcast_along
from mpiproj.arrays.dimensions import Labelled, Pairing, fits_along, pair
from mpiproj.arrays.labels import (
    CURRENT_RULES,
    Dimension,
    Rules,
    check_lone_label,
    have_same_labels,
    is_count,
    order_of,
)
from mpiproj.errors import InputError, holding_warnings, warn
from mpiproj.sets.description import Description
from mpiproj.storage.foreign import as_array, dimensions_of
from mpiproj.storage.stored import Stored

_LOADED = 1 << 21
"""So many entries of a parameter in a file are held at once to put them in order: 16 MB."""


def pair_parameters(
    onto: Description,
    dimensions: Sequence[Dimension],
    shape: Shape,
    axes: Sequence[int] | None,
    rules: Rules = CURRENT_RULES,
) -> Description:
    """The set, with those of its parameters that have labels laid out by the labels of d. Collective.

    d has these `dimensions`, or none, and this `shape`. `axes` are those of one vector, if there are many.
    """
    given = {**onto.per_entry, "radius": None if axes is None else onto.radius}
    labelled = [name for name, value in given.items() if dimensions_of(value)]
    if not labelled:
        return onto
    d = Labelled(tuple(dimensions) or (Dimension(),) * len(shape), shape)
    # Where d has no labels, a parameter lends it its own, so that the later ones are compared with something.
    known = d
    per_entry = dict(onto.per_entry)
    for name in labelled:
        if name == "radius":
            assert axes is not None
            radius = _pair_radii(onto.radius, d, known, Axes.of(tuple(axes), len(shape)), rules)
            onto = onto._replace(radius=radius)
            continue
        per_entry[name], lent = _pair_by_labels(given[name], name, d, known, axes, rules)
        if name != labelled[-1] and not rules.of_older_result:
            known = _with_lent(known, lent, name)
    return onto._replace(per_entry=per_entry)


def with_lent_labels(own: Dimension, offered: Dimension, name: str) -> Dimension:
    """An axis, with the name and the labels that the argument `name` offers, if it has none that say anything."""
    if own.name is None:
        own = own._replace(name=offered.name)
    labels = own.labels()
    has_no_say = labels is None or (is_count(labels) and not have_same_labels(offered, own, name))
    if has_no_say and offered.labels() is not None:
        return offered._replace(name=own.name, owner=name)
    return own


def _with_lent(known: Labelled, lent: dict[int, Dimension], name: str) -> Labelled:
    """d's axes, with what a parameter's can lend them."""
    dimensions = list(known.dimensions)
    for axis, offered in lent.items():
        dimensions[axis] = with_lent_labels(dimensions[axis], offered, name)
    return known._replace(dimensions=tuple(dimensions))


def _pair_radii(radius: Any, d: Labelled, known: Labelled, axes: Axes, rules: Rules) -> Any:
    """The radii, laid out by the labels of the axes that count the vectors."""
    own_names = {dimension.name for dimension in dimensions_of(radius)} - {None, "dim_0"}
    for name in axes.along(tuple(d.names)):
        if name in own_names:
            raise InputError(
                f"radius has the dimension {name!r}, along which the vectors lie; give one for each vector"
            )
    vectors = Labelled(axes.across(d.dimensions), axes.across(d.shape))
    if not vectors.shape:
        return radius
    known_vectors = vectors if known is d else vectors._replace(dimensions=axes.across(known.dimensions))
    last_axis = len(axes.outer) - 1  # where NumPy would put a 1-D array of radii
    paired, _ = _pair_by_labels(radius, "radius", vectors, known_vectors, [last_axis], rules)
    return paired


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
    value: Any, name: str, d: Labelled, known: Labelled, axes: Sequence[int] | None, rules: Rules
) -> tuple[Any, dict[int, Dimension]]:
    """The value in d's shape if its labels pair it otherwise than its position would, and else the value itself.

    Also gives its dimensions, by the axis of d that each spans. `known` is d with what other parameters have lent it.
    """
    is_table_of_one_column = hasattr(value, "iloc") and value.shape[1:] == (1,)
    if is_table_of_one_column and len(d.shape) < 2:
        value = value.iloc[:, 0]
    own = Labelled(dimensions_of(value), tuple(value.shape))
    by_position = positions_of(len(own.shape), len(d.shape), axes)
    pairing = pair(own, known, by_position, name, rules)
    if known is not d:
        with holding_warnings():  # they have just been given
            _refuse_conflict(pairing, pair(own, d, by_position, name, rules), name, known)

    if pairing is None or not fits_along(own.shape, pairing.axes, d.shape):
        is_reshaped = axes is None and math.prod(own.shape) == math.prod(d.shape)
        if is_reshaped and not rules.of_older_result:
            return _pair_reshaped(value, name, own.squeezed(), d.squeezed(), rules), {}
    if pairing is None:
        return value, {}

    spanned = {}
    for dimension, length, axis in zip(own.dimensions, own.shape, pairing.axes, strict=True):
        if length == d.shape[axis]:
            spanned[axis] = dimension
        elif length == 1:
            is_projected = name != "radius" and (axes is None or axis in axes)
            if is_projected and hasattr(value, "iloc"):
                _refuse_a_lone_label(dimension.labels(), name, d.shape[axis])
            check_lone_label(dimension, known.dimensions[axis], name, rules, is_projected=is_projected)
    if pairing.axes == by_position and not pairing.reorders:
        return value, spanned
    return _marked_as_paired(lay_out_like_d(value, name, pairing, d.shape)), spanned


def _marked_as_paired(value: Any) -> Any:
    return dataclasses.replace(value, paired=True) if isinstance(value, Stored) else value


def _refuse_a_lone_label(labels: Any, name: str, length: int) -> None:
    """A Series of one named entry speaks of that entry, though its shape would let it serve all."""
    if not is_count(labels):
        raise InputError(
            f"{name} has the one label {labels[0]!r} along an axis of {length} entries; give each a value, as with "
            "reindex(fill_value=...), or pass to_numpy() if this one is meant for all"
        )


def _refuse_conflict(by_others: Pairing | None, by_d: Pairing | None, name: str, known: Labelled) -> None:
    """Parameters whose labels differ in order cannot both be paired with d by position."""
    if by_others is None or (by_d is not None and by_others.is_like(by_d)):
        return
    if by_d is None and not by_others.reorders:  # the check of shapes sees to it
        return
    lenders = {dimension.owner for dimension in known.dimensions} - {"d", "y", "the columns of A"}
    raise InputError(
        f"{name} and {min(lenders, default='another parameter')} have the same labels in another order, and d has "
        "none to go by; put both in the order of d"
    )


def _flattened(array: Labelled, other: Labelled) -> Dimension:
    """The labels of a table's entries, as pandas would stack them, if the other side is stacked in as many levels."""
    if len(array.shape) == 1:
        return array.dimensions[0]
    all_labels = [dimension.labels() for dimension in array.dimensions]
    stacked = other.dimensions[0].labels()
    if any(labels is None for labels in all_labels) or getattr(stacked, "nlevels", 1) != len(all_labels):
        return Dimension()
    return Dimension(labels=lambda: type(stacked).from_tuples(itertools.product(*all_labels)))


def _says_something(array: Labelled) -> bool:
    all_labels = (dimension.labels() for dimension in array.dimensions)
    return any(labels is not None and not is_count(labels) for labels in all_labels)


def _pair_reshaped(value: Any, name: str, own: Labelled, d: Labelled, rules: Rules) -> Any:
    """Pair the parameter of one vector that has d's size but not its shape. Both have lost their axes of length 1."""
    if own.shape == d.shape:
        in_order = tuple(range(len(d.shape)))
        pairing = pair(own, d, in_order, name, rules)
        assert pairing is not None
        if pairing.axes == in_order and not pairing.reorders:
            return value
        return _marked_as_paired(lay_out_like_d(_reshaped(value, name, own.shape), name, pairing, d.shape))
    if len(own.shape) != 1 and len(d.shape) != 1:  # the check of shapes refuses it
        return value

    flat = _flattened(own, d)
    flat_d = _flattened(d, own)
    if flat.labels() is None or flat_d.labels() is None:
        if _says_something(own) and _says_something(d):
            warn(
                f"{name} has shape {own.shape} and d has shape {d.shape}, so their labels cannot be compared. They "
                "are paired by position in C order; drop the labels of one if that is meant"
            )
        return value
    order = order_of(flat, flat_d, name, rules)
    if order is None:
        return value
    size = (math.prod(d.shape),)
    return _marked_as_paired(
        lay_out_like_d(_reshaped(value, name, size), name, Pairing((0,), (order,)), size)
    )


def _reshaped(value: Any, name: str, shape: Shape) -> Any:
    if not isinstance(value, Stored):
        return as_array(value, name).reshape(shape)
    if value.column.size > _LOADED:
        raise _too_large_to_order(name)
    return dataclasses.replace(value, column=InMemory(value.column.load().reshape(shape)))


def _too_large_to_order(name: str) -> InputError:
    return InputError(f"{name} has the coordinates of d in another order; sort one of them like the other")


def lay_out_like_d(value: Any, name: str, pairing: Pairing, shape: Shape) -> Any:
    """An array, in memory or stored, reordered, transposed and broadcast to d's shape."""
    if not fits_along(value.shape, pairing.axes, shape):
        raise InputError(f"{name} has shape {value.shape}, which does not fit {shape}")
    is_stored = isinstance(value, Stored)
    if is_stored and value.column.size > _LOADED:
        return dataclasses.replace(value, column=_lay_out_unloaded(value.column, name, pairing, shape))
    array = value.column.load() if is_stored else as_array(value, name)
    for axis, order in enumerate(pairing.orders):
        if order is not None:
            array = array.take(order, axis)
    array = broadcast_along(array, pairing.axes, shape)
    return dataclasses.replace(value, column=InMemory(array)) if is_stored else array


def _lay_out_unloaded(column: Column, name: str, pairing: Pairing, shape: Shape) -> Column:
    """A stored array is laid out as it is read. That takes each axis that comes in another order whole."""
    if pairing.reorders:
        column = Permuted(column, pairing.orders)
        if math.prod(column.unit) > _LOADED:
            raise _too_large_to_order(name)
    if column.shape == shape and np.array_equal(pairing.axes, range(len(shape))):
        return column
    return Aligned(column, pairing.axes, shape)
