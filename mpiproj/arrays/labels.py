"""The names and labels of an array's axes, and how they pair a parameter's entries with those of d.

Entries are paired by position unless both sides have the same names, or the same labels, in another order.
"""

import math
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.boxes import Shape
from mpiproj.errors import InputError

MOST_LABELS = 1 << 22
"""Longer coordinates in a file are not compared, as every rank would have to hold them."""

_MADE_UP = re.compile(r"(phony_)?dim_\d+")
"""What xarray and netCDF call an axis that nobody has named."""


class Dimension(NamedTuple):
    """An axis. `labels` fetches one label a position, as a NumPy array or a pandas index, or gives None."""

    name: Any = None
    labels: Callable[[], Any] = lambda: None


class Pairing(NamedTuple):
    """For each axis of a parameter: the axis of d along which it lies, and its positions in d's order, or None."""

    axes: tuple[int, ...]
    orders: tuple[NDArray | None, ...]


class LabelMatch(NamedTuple):
    """Whether two axes have the same labels; and if their order differs, where each wanted one is."""

    is_same_set: bool
    order: NDArray | None = None


def _key(label: Any) -> Any:
    """A label in a form that equals its copies, as NaN does not."""
    if isinstance(label, tuple):
        return tuple(map(_key, label))
    if isinstance(label, bytes):
        return label.decode(errors="replace")
    if isinstance(label, float) and math.isnan(label):
        return None
    return label


def _codes(labels: Any, others: Any) -> tuple[NDArray, NDArray]:
    """Two lists of labels as whole numbers, which are equal where the labels are."""
    first = np.asarray(labels)
    second = np.asarray(others)
    kinds = {first.dtype.kind, second.dtype.kind}
    if kinds == {"f"}:  # one file may hold the other's coordinates in float32
        coarser = min(first.dtype, second.dtype, key=lambda dtype: dtype.itemsize)
        first = first.astype(coarser)
        second = second.astype(coarser)
    can_be_sorted = kinds <= set("iuf") or kinds in ({"M"}, {"m"}, {"U"}, {"S"})
    if can_be_sorted:
        _, codes = np.unique(np.concatenate([first, second]), return_inverse=True)
    else:
        seen: dict[Any, int] = {}
        codes = np.array([seen.setdefault(_key(label), len(seen)) for label in [*first, *second]], int)
    return codes[: first.size], codes[first.size :]


def _with_levels_like(labels: Any, wanted: Any) -> Any:
    """A pandas MultiIndex with its levels in the order of another that has the same. Any other labels stay."""
    levels = list(getattr(labels, "names", ()))
    all_named_once = len(set(levels) - {None}) == len(levels)
    if len(levels) > 1 and all_named_once and set(levels) == set(getattr(wanted, "names", ())):
        return labels.reorder_levels(wanted.names)
    return labels


def _are_identical(labels: Any, wanted: Any) -> bool:
    """A quick test for the usual case, which needs no sorting."""
    if type(labels) is not type(wanted):
        return False
    return labels.equals(wanted) if hasattr(labels, "equals") else np.array_equal(labels, wanted)


def compare_labels(labels: Any, wanted: Any, name: str) -> LabelMatch:
    """Compare the labels of the argument `name` with those that it should have. Either may be None."""
    if labels is None or wanted is None or len(labels) != len(wanted):
        return LabelMatch(is_same_set=False)
    labels = _with_levels_like(labels, wanted)
    if _are_identical(labels, wanted):
        return LabelMatch(is_same_set=True)
    codes, wanted_codes = _codes(labels, wanted)
    if np.array_equal(codes, wanted_codes):
        return LabelMatch(is_same_set=True)
    order = np.argsort(codes)
    ascending = codes[order]
    if not np.array_equal(ascending, np.sort(wanted_codes)):
        return LabelMatch(is_same_set=False)
    if not np.diff(ascending).all():
        raise InputError(
            f"the labels of {name} come in another order, and some are repeated, so its entries cannot be paired; "
            "put them in order, or drop the labels"
        )
    return LabelMatch(is_same_set=True, order=order[np.searchsorted(ascending, wanted_codes)])


def _is_real_name(name: Any) -> bool:
    return name is not None and not _MADE_UP.fullmatch(str(name))


def _axes_by_name(names: list[Any], wanted_names: list[Any]) -> tuple[int, ...] | None:
    """The axis of d that has each of these names, if every one has just one."""
    if len(set(names)) < len(names) or len(set(wanted_names)) < len(wanted_names) or None in names:
        return None
    # A name such as dim_0 says something only if both sides have the very same names.
    if set(names) == set(wanted_names) or all(name in wanted_names and _is_real_name(name) for name in names):
        return tuple(wanted_names.index(name) for name in names)
    return None


def _axes_by_labels(
    given: Sequence[Dimension], wanted: Sequence[Dimension], by_position: Sequence[int] | None, name: str
) -> Sequence[int] | None:
    """The axis of d that has the labels of each given one, if that is clear. Else the axes `by_position`."""
    chosen: dict[int, int] = {}
    is_ambiguous = False
    for own_axis, dimension in enumerate(given):
        labels = dimension.labels()
        if labels is None:
            return by_position
        if by_position and compare_labels(labels, wanted[by_position[own_axis]].labels(), name).is_same_set:
            return by_position
        if np.array_equal(np.asarray(labels), np.arange(len(labels))):  # a count from 0 could be any axis
            continue
        for axis, other in enumerate(wanted):
            if compare_labels(labels, other.labels(), name).is_same_set:
                is_ambiguous |= own_axis in chosen
                chosen[own_axis] = axis
    if len(chosen) == 1 and len(given) == 2 and len(wanted) == 2:  # a table's other axis follows
        [(own_axis, axis)] = chosen.items()
        chosen[1 - own_axis] = 1 - axis
    if is_ambiguous or len(set(chosen.values())) != len(given):
        return by_position
    return [chosen[own_axis] for own_axis in range(len(given))]


def fits_along(own_shape: Shape, axes: Sequence[int], shape: Shape) -> bool:
    """Whether an array broadcasts to a shape when its axis k lies along ``axes[k]``."""
    return all(length in (1, shape[axis]) for axis, length in zip(axes, own_shape, strict=True))


def pair(
    given: Sequence[Dimension],
    given_shape: Shape,
    wanted: Sequence[Dimension],
    shape: Shape,
    by_position: Sequence[int] | None,
    name: str,
) -> Pairing | None:
    """How the parameter `name` lies along d, or None if its labels say no more than its position.

    `given` and `given_shape` are the parameter's, and `wanted` and `shape` are d's. `by_position` are the axes along
    which it would lie without labels, if there are any.
    """
    if not given or not wanted:
        return None
    names = [dimension.name for dimension in given]
    wanted_names = [dimension.name for dimension in wanted]
    axes: Sequence[int] | None = _axes_by_name(names, wanted_names)
    if axes is None or not fits_along(given_shape, axes, shape):
        axes = _axes_by_labels(given, wanted, by_position, name)
    if axes is None:
        return None
    for own_name, axis in zip(names, axes, strict=True):
        if _is_real_name(own_name) and own_name in wanted_names and own_name != wanted_names[axis]:
            raise InputError(
                f"{name} has the dimensions {tuple(names)}, which cannot be paired with {tuple(wanted_names)}"
            )

    orders = tuple(
        compare_labels(dimension.labels(), wanted[axis].labels(), name).order
        for dimension, axis in zip(given, axes, strict=True)
    )
    is_in_order = all(order is None for order in orders)
    if is_in_order and by_position is not None and tuple(axes) == tuple(by_position):
        return None
    return Pairing(tuple(axes), orders)
