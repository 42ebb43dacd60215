"""The names and labels of an array's axes, and how they pair a parameter's entries with those of d.

Entries are paired by position unless both sides have the same names, or the same labels, in another order.
"""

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


def _key(label: Any) -> Any:
    """A label in a form that equals its copies, as NaN does not."""
    if isinstance(label, tuple):
        return tuple(map(_key, label))
    if isinstance(label, bytes):
        return label.decode(errors="replace")
    return None if isinstance(label, float) and label != label else label


def _ranks(labels: Any, others: Any) -> tuple[NDArray, NDArray]:
    """Two lists of labels as numbers, which are equal where the labels are."""
    first, second = np.asarray(labels), np.asarray(others)
    kinds = {first.dtype.kind, second.dtype.kind}
    if kinds == {"f"}:  # one file may hold the other's coordinates in float32
        coarser = min(first.dtype, second.dtype, key=lambda dtype: dtype.itemsize)
        first, second = first.astype(coarser), second.astype(coarser)
    if kinds <= set("iuf") or kinds in ({"M"}, {"m"}, {"U"}, {"S"}):
        numbers = np.unique(np.concatenate([first, second]), return_inverse=True)[1]
    else:
        seen: dict[Any, int] = {}
        numbers = np.array([seen.setdefault(_key(each), len(seen)) for each in [*first, *second]], int)
    return numbers[: first.size], numbers[first.size :]


def compare_labels(labels: Any, wanted: Any, name: str) -> tuple[bool, NDArray | None]:
    """Whether these are the same labels, and if their order differs, where each wanted one is."""
    if labels is None or wanted is None or len(labels) != len(wanted):
        return False, None
    levels = list(getattr(labels, "names", ()))
    if len(set(levels) - {None}) == len(levels) > 1 and set(levels) == set(getattr(wanted, "names", ())):
        labels = labels.reorder_levels(wanted.names)
    if type(labels) is type(wanted) and (
        labels.equals(wanted) if hasattr(labels, "equals") else np.array_equal(labels, wanted)
    ):
        return True, None
    have, want = _ranks(labels, wanted)
    if np.array_equal(have, want):
        return True, None
    order = np.argsort(have)
    if not np.array_equal(have[order], np.sort(want)):
        return False, None
    if not np.diff(have[order]).all():
        raise InputError(
            f"the labels of {name} come in another order, and some are repeated, so its entries cannot be paired; "
            "put them in order, or drop the labels"
        )
    return True, order[np.searchsorted(have[order], want)]


def _by_name(given: Sequence[Any], wanted: Sequence[Any]) -> tuple[int, ...] | None:
    if len(set(given)) < len(given) or len(set(wanted)) < len(wanted) or None in given:
        return None
    if set(given) == set(wanted):
        return tuple(map(wanted.index, given))
    shared = [each for each in given if each in wanted and not _MADE_UP.fullmatch(str(each))]
    return tuple(map(wanted.index, given)) if len(shared) == len(given) else None


def _by_labels(
    given: Sequence[Dimension], wanted: Sequence[Dimension], axes: Sequence[int] | None, name: str
) -> Sequence[int] | None:
    """The axes of d that have the same labels, if those by position do not. A count from 0 could be any axis."""
    found = []
    for k, dimension in enumerate(given):
        labels = dimension.labels()
        if labels is None or (axes and compare_labels(labels, wanted[axes[k]].labels(), name)[0]):
            return axes
        if not np.array_equal(np.asarray(labels), np.arange(len(labels))):
            found += [
                (k, j) for j, other in enumerate(wanted) if compare_labels(labels, other.labels(), name)[0]
            ]
    chosen = dict(found)
    if len(chosen) == 1 and len(given) == 2 == len(wanted):  # a table's other axis follows
        chosen |= {1 - k: 1 - axis for k, axis in chosen.items()}
    unique = len(dict(found)) == len(found) and len(set(chosen.values())) == len(given)
    return [chosen[k] for k in range(len(given))] if unique else axes


def pair(
    given: Sequence[Dimension],
    given_shape: Shape,
    wanted: Sequence[Dimension],
    shape: Shape,
    by_position: Sequence[int] | None,
    name: str,
) -> Pairing | None:
    """How a parameter lies along d, or None if its labels say no more than its position.

    `by_position` are the axes along which it would lie without labels, if there are any.
    """
    if not given or not wanted:
        return None
    names, wanted_names = ([each.name for each in dimensions] for dimensions in (given, wanted))
    axes: Sequence[int] | None = _by_name(names, wanted_names)
    if axes is not None and any(
        length not in (1, shape[k]) for k, length in zip(axes, given_shape, strict=True)
    ):
        axes = None
    if axes is None:
        axes = _by_labels(given, wanted, by_position, name)
    if axes is None:
        return None
    for own, axis in zip(names, axes, strict=True):
        if (
            own is not None
            and not _MADE_UP.fullmatch(str(own))
            and own in wanted_names
            and own != wanted_names[axis]
        ):
            raise InputError(
                f"{name} has the dimensions {tuple(names)}, which cannot be paired with {tuple(wanted_names)}"
            )
    orders = [
        compare_labels(each.labels(), wanted[k].labels(), name)[1]
        for k, each in zip(axes, given, strict=True)
    ]
    in_order = all(order is None for order in orders)
    if in_order and by_position is not None and tuple(axes) == tuple(by_position):
        return None
    return Pairing(tuple(axes), tuple(orders))
