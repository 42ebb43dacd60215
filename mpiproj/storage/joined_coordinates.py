"""One coordinate from those of many files, each of which may pack it, or count its time, in its own way."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.blocks import share
from mpiproj.arrays.columns import Column, Concatenated, Converted
from mpiproj.arrays.comparing import own_boxes
from mpiproj.arrays.labels import MOST_HELD
from mpiproj.parallel.team import Team
from mpiproj.storage.conventions import ENCODING, text_attribute, units_of
from mpiproj.storage.coordinates import Coordinate, Unusable, label_column
from mpiproj.storage.times import NOT_A_TIME, ORIGIN, UNITS, Clock


def _would_be_rounded(column: Column) -> bool:
    """Whether it has integers that no float64 holds."""
    if column.dtype.kind not in "iu" or column.dtype.itemsize < 8:
        return False
    pieces = (np.ma.compressed(column.box(box)) for box in own_boxes(column, Team()))
    return any((np.abs(piece.astype(np.float64)) >= 2**53).any() for piece in pieces)


def _concatenated(columns: Sequence[Column], axis: int) -> Column:
    """Its type is `object` if no other holds all the values."""
    dtypes = {column.dtype for column in columns}
    kinds = {dtype.kind for dtype in dtypes}
    dtype = np.result_type(*dtypes) if len(kinds) == 1 or kinds <= set("biuf") else np.dtype(object)
    if dtype.kind == "f" and any(map(_would_be_rounded, columns)):
        dtype = np.dtype(object)
    return Concatenated([column.shape for column in columns], axis, dtype, columns.__getitem__)


def joined_label_column(parts: Sequence[Coordinate]) -> Column:
    return _concatenated([label_column(part) for part in parts], axis=0)


def joined_labels(parts: Sequence[Coordinate]) -> NDArray | Column:
    """What the files' coordinates of the joined dimension mean, as `labels_of` gives it for one."""
    labels = joined_label_column(parts)
    return labels if labels.size > MOST_HELD else np.asarray(labels.load())


def _scale(coordinate: Coordinate) -> tuple[str, str]:
    """What a decoded value is a number of."""
    return units_of(coordinate.attributes), text_attribute(coordinate.attributes, "calendar")


def _encoding(coordinate: Coordinate) -> tuple[Any, ...]:
    """All that says what a stored value means."""
    attributes = coordinate.attributes
    values = [str(np.ravel(attributes[key]).tolist()) if key in attributes else None for key in ENCODING]
    stored_type = coordinate.column.dtype if any(values) else None
    return (*values, stored_type, *_scale(coordinate))


def joined_coordinate(
    parts: Sequence[Coordinate], dimension: str, family: Sequence[Coordinate], team: Team
) -> Coordinate | Unusable:
    """The files' coordinates one after the other along a dimension. Collective.

    Their `family` has them, and the edges of their cells or the coordinate whose edges they are.
    """
    first = parts[0]
    axis = first.dimensions.index(dimension)
    layouts = {(part.dimensions, *np.delete(part.column.shape, axis)) for part in parts if part.dimensions}
    if len(layouts) > 1:
        return Unusable("its dimensions differ")
    is_number = {part.column.dtype.kind in "biuf" for part in parts}
    if len(is_number) > 1:
        return Unusable("it is text in only some of them")

    attributes = {key: value for key, value in first.attributes.items() if key != "actual_range"}
    if len(set(map(_encoding, parts))) == 1:
        as_stored = _concatenated([part.column for part in parts], axis)
        if as_stored.dtype.kind in "biuf":
            return Coordinate(first.dimensions, as_stored, attributes)
    attributes = {key: value for key, value in attributes.items() if key not in ENCODING}
    if all(part.clock for part in parts):
        recounted = _recounted(parts, [each for each in family if each.clock], team)
        if isinstance(recounted, Unusable):
            return recounted
        columns, attributes["units"] = recounted
    elif len(set(map(_scale, parts))) > 1:
        return Unusable("its units differ")
    else:
        columns = [part.decoded() for part in parts]

    joined = _concatenated(columns, axis)
    if is_number == {True} and joined.dtype == object:
        return Unusable("no one type holds all its numbers")
    fill = _fill_for(joined.dtype)
    if any(column.masks for column in columns):
        attributes["_FillValue"] = joined.dtype.type(fill)
    filled = Converted(joined, lambda piece: np.ma.filled(piece, fill), joined.dtype)
    return Coordinate(first.dimensions, filled, attributes)


def _fill_for(dtype: np.dtype) -> Any:
    if dtype.kind in "iu":
        limits = np.iinfo(dtype)
        return limits.min or limits.max
    return math.nan


class _Span(NamedTuple):
    """What is known of some instants."""

    earliest: int
    latest: int
    spacing: int
    """The greatest number that divides the distance between any two."""


def _merged(a: _Span | None, b: _Span | None) -> _Span | None:
    if a is None or b is None:
        return a or b
    spacing = math.gcd(a.spacing, b.spacing, a.earliest - b.earliest)
    return _Span(min(a.earliest, b.earliest), max(a.latest, b.latest), spacing)


def _span_of(coordinates: Sequence[Coordinate], team: Team) -> _Span | None:
    """Of all the times that are not missing. Collective."""
    span = None
    alone = Team(watch=team.watch)
    for coordinate in coordinates[slice(*share(len(coordinates), team.rank, team.size))]:
        clock = coordinate.clock
        assert clock is not None
        counts = coordinate.decoded()
        for box in own_boxes(counts, alone):
            instants = np.ma.compressed(clock.instants(counts.box(box)))
            if instants.size:
                earliest = instants.min()
                spacing = np.gcd.reduce(instants - earliest)
                span = _merged(span, _Span(int(earliest), int(instants.max()), int(spacing)))
    return team.combine(span, _merged)


def _clock_for(span: _Span, first: Clock, shortest_step: int) -> Clock | None:
    """A clock in which all the times are whole numbers of 64 bits, and as like the first file's as may be."""
    from_origin = first._replace(epoch=0, since=ORIGIN) if first.since else first
    for clock, longest_step in ((first, shortest_step), (first, math.inf), (from_origin, math.inf)):
        spacing = math.gcd(span.spacing, span.earliest - clock.epoch)
        step = next(step for step in UNITS.values() if step <= longest_step and spacing % step == 0)
        furthest = max(clock.epoch - span.earliest, span.latest - clock.epoch)
        if furthest // step < 2**63:
            return clock._replace(step=step)
    return None


def _recount(counts: NDArray, old: Clock, new: Clock) -> NDArray:
    instants = old.instants(counts)
    exact = np.asarray(instants)
    if abs(new.epoch) >= 2**62:
        exact = exact.astype(object)
    recounted = np.where(np.ma.getmaskarray(instants), NOT_A_TIME, (exact - new.epoch) // new.step)
    return recounted.astype(np.int64)


def _recounted(
    parts: Sequence[Coordinate], family: Sequence[Coordinate], team: Team
) -> tuple[list[Column], str] | Unusable:
    """Times that each file counts in its own way, as xarray writes them, in one way; and its units. Collective."""
    clocks = [clock for part in parts if (clock := part.clock)]
    if len({clock.calendar for clock in clocks}) > 1:
        return Unusable("its calendars differ")
    first = clocks[0]
    span = _span_of(family, team) or _Span(first.epoch, first.epoch, 0)
    clock = _clock_for(span, first, shortest_step=min(clock.step for clock in clocks))
    if clock is None:
        return Unusable("no unit is both fine and long enough for its times")
    columns: list[Column] = [
        Converted(part.decoded(), functools.partial(_recount, old=old, new=clock), np.int64)
        for part, old in zip(parts, clocks, strict=True)
    ]
    [unit] = [unit for unit, step in UNITS.items() if step == clock.step]
    return columns, f"{unit} since {clock.since}" if clock.since else unit
