"""The labels of an axis, and the one rule by which two labelled axes are paired.

====================================================================== ============================
The two lists of labels                                                Outcome
====================================================================== ============================
are the same, in any order                                             aligned
differ, and one side has none, or the count from 0 that pandas makes   by position
are text, differ, and a label that both have stands in two places      an error
differ in any other way, as the dates of a lagged fit rightly do       by position, with a warning
====================================================================== ============================
"""

import math
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.columns import Column, InMemory
from mpiproj.arrays.comparing import Difference, differs, first_difference, own_boxes, rounding_of
from mpiproj.errors import InputError, warn
from mpiproj.parallel.team import Team

MOST_HELD = 1 << 22
"""Longer coordinates stay in their files, and are compared a piece at a time."""

_DECODING_ERROR = np.timedelta64(2, "us")
"""By how much xarray's dates may miss the times that a file holds as floats."""

_MIXER = np.uint64(0x9E3779B97F4A7C15)
"""An odd number whose bits look random."""


class Context(NamedTuple):
    """What is said of an axis beside its labels. It aligns nothing, but can show that two axes are not the same."""

    units: str = ""
    """Of its labels, unless those have been decoded as dates."""
    coordinates: Mapping[str, Column] = {}
    """The others along it alone, such as the names of stations."""


class Dimension(NamedTuple):
    """An axis."""

    name: Any = None
    labels: Callable[[], Any] = lambda: None
    """Fetches one label a position: a NumPy array, a pandas index, a `Column` if they are too many, or None."""
    source: Hashable = None
    """Where its labels are stored. Two axes that have them from one place need not read them."""
    owner: str = "d"
    """Whose axis it is, for a message."""
    context: Callable[[], Context] = Context


class Rules(NamedTuple):
    """How a call compares labels."""

    team: Team = Team()
    """The ranks that all have the same labels, and share out the reading of long ones."""
    of_older_result: bool = False
    """Whether to pair as mpiproj 0.2 did: it aligned only the very same labels, and refused none."""


CURRENT_RULES = Rules()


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
    if hasattr(label, "calendar"):  # cftime's dates refuse to be compared with those of another calendar
        return label.calendar, label.isoformat()
    return label


def _differ_only_by_rounding(first: NDArray, second: NDArray) -> bool:
    """Whether two lists of floats, or of dates, are the same in some order but for rounding."""
    first = np.sort(first)
    second = np.sort(second)
    if first.dtype.kind == "f":
        return not differs(first, second, rounding_of(InMemory(second), Team())).any()
    are_far_apart = (np.diff(second) > 100 * _DECODING_ERROR).all()
    return bool(are_far_apart and (np.abs(first - second) <= _DECODING_ERROR).all())


def _codes(labels: Any, others: Any, rules: Rules) -> tuple[NDArray, NDArray]:
    """Two lists of labels as whole numbers, which are equal where the labels are."""
    first = np.asarray(labels)
    second = np.asarray(others)
    kinds = {first.dtype.kind, second.dtype.kind}
    if kinds == {"f"}:  # one file may hold the other's coordinates in float32
        coarser = min(first.dtype, second.dtype, key=lambda dtype: dtype.itemsize)
        first = first.astype(coarser)
        second = second.astype(coarser)
    may_be_rounded = kinds in ({"f"}, {"M"}) and first.size == second.size and not rules.of_older_result
    if may_be_rounded and _differ_only_by_rounding(first, second):
        places_in_order = np.argsort(np.argsort(first))
        first = np.sort(second)[places_in_order]
    # Integers beside floats, or beside unsigned ones, would be rounded if they were put in one array.
    can_be_sorted = len(kinds) == 1 and kinds <= set("iufMmUS")
    if can_be_sorted:
        _, codes = np.unique(np.concatenate([first, second]), return_inverse=True)
    else:
        if kinds <= set("iuf"):
            first = first.astype(object)
            second = second.astype(object)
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
    if type(labels) is not type(wanted) or labels.dtype != wanted.dtype:
        return False
    if hasattr(labels, "equals"):
        return labels.equals(wanted)
    return labels.dtype != object and np.array_equal(labels, wanted)


def _match(codes: NDArray, wanted_codes: NDArray, name: str) -> LabelMatch:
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


def have_same_labels(given: Dimension, wanted: Dimension, name: str, rules: Rules = CURRENT_RULES) -> bool:
    """Whether two axes have the same labels in some order. Of labels that are too many to hold, that is not known."""
    labels = given.labels()
    wanted_labels = wanted.labels()
    if any(each is None or isinstance(each, Column) for each in (labels, wanted_labels)):
        return False
    if len(labels) != len(wanted_labels):
        return False
    labels = _with_levels_like(labels, wanted_labels)
    if _are_identical(labels, wanted_labels):
        return True
    return _match(*_codes(labels, wanted_labels, rules), name).is_same_set


def is_count(labels: Any, start: int = 0) -> bool:
    """Whether labels only count the positions, as those do that pandas makes up."""
    if isinstance(labels, Column):
        return False
    values = np.asarray(labels)
    return values.dtype.kind in "iu" and np.array_equal(values, np.arange(start, start + values.size))


def _is_text(label: Any) -> bool:
    if isinstance(label, tuple):
        return all(map(_is_text, label))
    return isinstance(label, str | bytes)


def shown(label: Any) -> str:
    """A label for a message, with quotes if it is text."""
    if isinstance(label, tuple):
        return f"({', '.join(map(shown, label))})"
    if isinstance(label, np.datetime64):
        return np.datetime_as_string(label, unit="auto").item()
    return repr(str(_key(label))) if _is_text(label) else str(label)


def _warn_of(difference: Difference, name: str, owner: str) -> None:
    place, label, wanted_label = difference
    warn(
        f"the labels of {name} and of {owner} differ, first at position {place}: {shown(label)} and "
        f"{shown(wanted_label)}. They are paired by position; align them, or drop the labels of one if that is meant"
    )


def _refuse_moved_text(labels: NDArray, codes: NDArray, wanted_codes: NDArray, name: str, owner: str) -> None:
    """Names that both sides have say that the two are to be paired by name, which the other names do not allow."""
    has_moved = (codes != wanted_codes) & np.isin(codes, wanted_codes)
    has_moved |= np.isin(codes, wanted_codes[codes != wanted_codes])
    for place in np.flatnonzero(has_moved).tolist():
        if not _is_text(labels[place]):
            continue
        wanted_places = np.flatnonzero(wanted_codes == codes[place])
        other_places = wanted_places[wanted_places != place]
        if other_places.size:
            raise InputError(
                f"the labels of {name} and of {owner} differ, and {shown(labels[place])} is at position {place} in "
                f"one and at {other_places[0]} in the other; give both the same labels, as with reindex or align, "
                "or drop the labels of one to pair them by position"
            )


def order_of(given: Dimension, wanted: Dimension, name: str, rules: Rules = CURRENT_RULES) -> NDArray | None:
    """Apply the rule: where along its axis the argument `name` has each wanted label, or None to pair by position.

    Axes of unequal length are left to the check of shapes. Collective if the labels are too many to hold.
    """
    if given.source is not None and given.source == wanted.source:
        return None
    order = _order_by_labels(given, wanted, name, rules)
    if given.context is not Context and wanted.context is not Context:
        _compare_contexts(given, wanted, name, rules, is_by_position=order is None)
    return order


def _compare_contexts(
    given: Dimension, wanted: Dimension, name: str, rules: Rules, *, is_by_position: bool
) -> None:
    """Warn if two axes that have been paired differ in their units, or in another coordinate. Collective."""
    units, coordinates = given.context()
    wanted_units, wanted_coordinates = wanted.context()
    if units and wanted_units and units != wanted_units:
        warn(
            f"the labels of {name} are in {units!r}, and those of {wanted.owner} in {wanted_units!r}; the numbers are "
            "compared as they are"
        )
    if not is_by_position:
        return
    for key in sorted(coordinates.keys() & wanted_coordinates.keys()):
        column = coordinates[key]
        wanted_column = wanted_coordinates[key]
        if column.shape != wanted_column.shape:
            continue
        if difference := first_difference(
            column, wanted_column, rules.team, rounding_of(wanted_column, rules.team)
        ):
            warn(
                f"the coordinate {key} of {name} and of {wanted.owner} differs, first at position {difference.place}: "
                f"{shown(difference.value)} and {shown(difference.other)}. They are paired by position; make it "
                "their dimension's own to align them, or drop it from one"
            )
            return


def _order_by_labels(given: Dimension, wanted: Dimension, name: str, rules: Rules) -> NDArray | None:
    labels = given.labels()
    wanted_labels = None if labels is None else wanted.labels()
    if wanted_labels is None or labels.shape != wanted_labels.shape:
        return None
    if isinstance(labels, Column) or isinstance(wanted_labels, Column):
        _check_long(_as_column(labels), _as_column(wanted_labels), name, wanted.owner, rules)
        return None
    labels = _with_levels_like(labels, wanted_labels)
    if _are_identical(labels, wanted_labels):
        return None

    codes, wanted_codes = _codes(labels, wanted_labels, rules)
    is_same_set, order = _match(codes, wanted_codes, name)
    if is_same_set or is_count(labels) or is_count(wanted_labels):
        return order
    if not rules.of_older_result:
        _refuse_moved_text(np.asarray(labels), codes, wanted_codes, name, wanted.owner)
    place = int(np.argmax(codes != wanted_codes))
    _warn_of(
        Difference(place, np.asarray(labels)[place], np.asarray(wanted_labels)[place]), name, wanted.owner
    )
    return None


def _is_among(lone: Any, labels: Any, rules: Rules) -> bool:
    """Whether the one label of a list is in another list, of any length. Collective."""
    if isinstance(labels, Column):
        pieces = (labels.box(box) for box in own_boxes(labels, rules.team))
        is_in_own = any(_is_among(lone, piece, rules) for piece in pieces)
        return rules.team.combine(is_in_own, max)
    [code], codes = _codes(lone, labels, CURRENT_RULES)
    return bool(code in codes)


def check_lone_label(
    given: Dimension, wanted: Dimension, name: str, rules: Rules, *, is_projected: bool
) -> None:
    """Warn if the one label of an axis that broadcasts is just one of those that it is spread over.

    Weights at one time often serve all times, so across the vectors only a name counts. Collective.
    """
    labels = given.labels()
    wanted_labels = None if labels is None else wanted.labels()
    if wanted_labels is None or is_count(labels):
        return
    [label] = np.asarray(labels)
    if not (is_projected or _is_text(label)):
        return
    if _is_among(labels, wanted_labels, rules):
        warn(
            f"{name} has the one label {shown(label)}, and is used for all {wanted_labels.size} of {wanted.owner}; "
            "give each a value, or drop the label if that is meant"
        )


def _as_column(labels: Any) -> Column:
    return labels if isinstance(labels, Column) else InMemory(np.asarray(labels))


def _checksum_of_set(labels: Column, team: Team) -> int:
    """A number that is the same for the same numbers or dates in any order. Collective."""
    total = 0
    for box in own_boxes(labels, team):
        values = np.asarray(labels.box(box))
        if values.dtype.kind in "mM":
            values = values.astype(f"{values.dtype.kind}8[us]").view(np.int64)
        bits = (values.astype(np.float64) + 0.0).view(np.uint64)  # adding 0 turns -0.0 into 0.0
        # A plain sum would be the same for many sets, so each value's bits are stirred first.
        for _ in range(2):
            bits = (bits ^ (bits >> np.uint64(32))) * _MIXER
        total += int(bits.sum())
    return team.combine(total) % 2**64


def _is_long_count(labels: Column, team: Team) -> bool:
    """Collective."""
    own = all(is_count(labels.box(box), start=box[0].start) for box in own_boxes(labels, team))
    return team.combine(own, min)


def _check_long(labels: Column, wanted: Column, name: str, owner: str, rules: Rules) -> None:
    """The rule, for labels that are too many to sort: what it would align is refused. Collective."""
    team = rules.team
    difference = first_difference(labels, wanted, team, rounding_of(wanted, team))
    if difference is None:
        return
    kinds = {labels.dtype.kind, wanted.dtype.kind}
    if kinds <= set("iufmM"):
        needs_aligning = _checksum_of_set(labels, team) == _checksum_of_set(wanted, team)
    else:
        needs_aligning = _is_text(difference.value) and _is_text(difference.other)
    if needs_aligning and not rules.of_older_result:
        raise InputError(
            f"the labels of {name} are not in the order of those of {owner}, from position {difference.place}, and "
            "are too many to align; sort one like the other"
        )
    if not (_is_long_count(labels, team) or _is_long_count(wanted, team)):
        _warn_of(difference, name, owner)
