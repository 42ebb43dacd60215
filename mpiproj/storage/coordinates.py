"""An array's coordinates, as the CF conventions name them, and what they become in a result."""

import contextlib
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.columns import Column, InMemory
from mpiproj.arrays.labels import MOST_LABELS
from mpiproj.errors import holding_warnings
from mpiproj.storage.conventions import conventions_of, decoded, text_attribute

_NOT_COPIED = re.compile(
    r"CLASS|NAME|bounds|climatology|coordinates|(REFERENCE|DIMENSION)_\w+|_Netcdf4\w+|_ARRAY_\w+"
)
"""Attributes that are a format's own, or that name variables which a result does not have."""

_MEANING = ("units", "calendar", "scale_factor", "add_offset", "_Unsigned")
"""Stored values are comparable only if these attributes are the same."""

_TIME_UNITS = (
    r"(?P<unit>\w+?)s? since (?P<year>\d{4})-(?P<month>\d+)-(?P<day>\d+)"
    r"[ T]?(?P<clock>[\d:.]*) ?(Z|UTC|\+00:00)?"
)

_SECONDS = {
    "day": 86400,
    "hour": 3600,
    "minute": 60,
    "second": 1,
    "millisecond": 1e-3,
    "microsecond": 1e-6,
    "nanosecond": 1e-9,
}
"""The units of time, longest first."""

_FIRST_GREGORIAN_YEAR = 1583
"""Until October 1582 the standard calendar is the Julian one, which NumPy does not have."""


class Coordinate(NamedTuple):
    """A variable with its values as they are stored. Text is an array of objects."""

    dimensions: tuple[str, ...]
    column: Column
    attributes: dict[str, Any]

    def loaded(self) -> "Coordinate":
        """A copy in memory, which outlives the file and can be sent to other ranks."""
        return self._replace(column=InMemory(np.array(self.column.load())))


class Frame(NamedTuple):
    """What xarray shows around an array's values."""

    dimensions: tuple[str, ...] = ()
    coordinates: Mapping[str, Coordinate] = {}
    grid_mapping: str = ""
    """The name of the one among them that is a map projection."""

    def renamed(self, reserved: Collection[str]) -> "Frame":
        """With underscores added to each name that is reserved, until it is free."""
        used = {*reserved, *self.dimensions, *self.coordinates}

        def rename(name: str) -> str:
            if name in reserved:
                while name in used:
                    name += "_"
            return name

        coordinates = {
            rename(name): coordinate._replace(dimensions=tuple(map(rename, coordinate.dimensions)))
            for name, coordinate in self.coordinates.items()
        }
        return Frame(tuple(map(rename, self.dimensions)), coordinates, rename(self.grid_mapping))

    def links(self, dimensions: Collection[str]) -> dict[str, str]:
        """The attributes that tie an array on some of the dimensions to its coordinates."""
        auxiliary = [
            name
            for name, coordinate in self.coordinates.items()
            if name not in self.dimensions and set(coordinate.dimensions) <= set(dimensions)
        ]
        links = {"coordinates": " ".join(auxiliary), "grid_mapping": self.grid_mapping}
        return {key: value for key, value in links.items() if value}


def frame_of(
    axis_names: Sequence[str | None],
    attributes: Mapping[str, Any],
    group_attributes: Mapping[str, Any],
    find: Callable[[str], Coordinate | None],
) -> Frame:
    """The frame of an array, which is empty if no axis has a name. `find` looks for a variable beside the array."""
    if not any(axis_names):
        return Frame()
    dimensions = tuple(name or f"dim_{axis}" for axis, name in enumerate(axis_names))
    grid_mapping = text_attribute(attributes, "grid_mapping")
    names = [
        *dimensions,
        *text_attribute(attributes, "coordinates").split(),
        *text_attribute(group_attributes, "coordinates").split(),
        *grid_mapping.split(),
    ]

    coordinates = {}
    for name in names:
        if "/" in name:  # a result has no groups
            continue
        coordinate = find(name)
        if coordinate is None or not set(coordinate.dimensions) <= set(dimensions):
            continue
        if name in dimensions and coordinate.dimensions != (name,):  # it only shares a dimension's name
            continue
        copied = {
            key: value for key, value in coordinate.attributes.items() if not _NOT_COPIED.fullmatch(key)
        }
        coordinates[name] = coordinate._replace(attributes=copied)
    return Frame(dimensions, coordinates, grid_mapping if grid_mapping in coordinates else "")


class _TimeUnits(NamedTuple):
    """What "days since 2000-01-01" says."""

    unit: str
    """A key of `_SECONDS`."""
    epoch: np.datetime64


def _time_units(coordinate: Coordinate) -> _TimeUnits | None:
    """How a coordinate counts time. None if it does not, is packed, or has dates that NumPy's calendar lacks."""
    attributes = coordinate.attributes
    units = re.fullmatch(_TIME_UNITS, text_attribute(attributes, "units"))
    if not units or units["unit"] not in _SECONDS:
        return None
    if "scale_factor" in attributes or "add_offset" in attributes:
        return None

    calendar = text_attribute(attributes, "calendar")
    if calendar in ("", "standard", "gregorian"):
        is_gregorian = int(units["year"]) >= _FIRST_GREGORIAN_YEAR
    else:
        is_gregorian = calendar == "proleptic_gregorian"
    if not is_gregorian:
        return None

    date = f"{units['year']}-{units['month']:0>2}-{units['day']:0>2}"
    clock = ":".join(part.zfill(2) for part in units["clock"].split(":"))
    try:
        return _TimeUnits(units["unit"], np.datetime64(f"{date}T{clock}"))
    except ValueError:  # no such date
        return None


def labels_of(coordinate: Coordinate | None) -> NDArray | None:
    """What a dimension's coordinate means: unpacked numbers, dates or words. None if it is too long to hold."""
    if coordinate is None or coordinate.column.size > MOST_LABELS:
        return None
    with holding_warnings():
        conventions = conventions_of(
            coordinate.attributes, coordinate.column.dtype, "a coordinate", default_fill=False
        )
    values = np.asarray(decoded(coordinate.column, conventions, name="").load())
    if values.ndim == 2 and values.dtype == "S1":  # classic netCDF's words
        return np.array([b"".join(letters) for letters in values.tolist()])
    if time_units := _time_units(coordinate):
        # Text fails here, and stays text.
        with contextlib.suppress(ValueError, TypeError), np.errstate(invalid="ignore"):
            microseconds = np.round(values * (_SECONDS[time_units.unit] * 1e6))
            return time_units.epoch + microseconds.astype("m8[us]")
    return values if values.ndim == 1 else None


def _duration(unit: str) -> np.timedelta64:
    return np.timedelta64(round(_SECONDS[unit] * 1e9), "ns")


def _common_unit(all_units: Sequence[_TimeUnits]) -> str:
    """The longest unit of which every file's unit, and its epoch's distance from the first's, is a multiple."""
    shortest = min(_SECONDS[units.unit] for units in all_units)
    shifts = [units.epoch - all_units[0].epoch for units in all_units]
    for unit, seconds in _SECONDS.items():
        if seconds <= shortest and not any(shift % _duration(unit) for shift in shifts):
            return unit
    return "nanosecond"


def _from_first_epoch(parts: Sequence[Coordinate]) -> list[Coordinate] | None:
    """Times that each file counts from its own start, as xarray writes them, counted from the first file's.

    Returns None unless all the parts count time.
    """
    all_units = []
    for part in parts:
        units = _time_units(part)
        if units is None:
            return None
        all_units.append(units)

    unit = _common_unit(all_units)
    epoch = all_units[0].epoch
    attributes = parts[0].attributes | {"units": f"{unit}s since {epoch}"}
    recounted = []
    for part, units in zip(parts, all_units, strict=True):
        # The factor and the shift are whole numbers, so integers stay exact.
        factor = round(_SECONDS[units.unit] / _SECONDS[unit])
        shift = (units.epoch - epoch) // _duration(unit)
        try:
            stored = part.column.load()
            counts = stored.astype(np.float64 if stored.dtype.kind == "f" else np.int64)
        except ValueError:  # text
            return None
        recounted.append(Coordinate(part.dimensions, InMemory(counts * factor + shift), attributes))
    return recounted


def _meaning(coordinate: Coordinate) -> tuple[str, ...]:
    return tuple(text_attribute(coordinate.attributes, key) for key in _MEANING)


def concatenated(parts: Sequence[Coordinate], dimension: str) -> Coordinate | None:
    """One coordinate from those of several files, or None if their values mean different things."""
    if len(set(map(_meaning, parts))) > 1:
        recounted = _from_first_epoch(parts)
        if recounted is None:
            return None
        parts = recounted
    first = parts[0]
    if any(part.dimensions != first.dimensions for part in parts):
        return None
    is_numeric = [part.column.dtype.kind in "iuf" for part in parts]
    if any(is_numeric) and not all(is_numeric):
        return None

    values = np.concatenate([part.column.load() for part in parts], axis=first.dimensions.index(dimension))
    attributes = dict(first.attributes)
    if "_FillValue" in attributes and values.dtype.kind in "iuf":
        # netCDF wants it in the variable's type, which joining may have widened.
        attributes["_FillValue"] = np.asarray(attributes["_FillValue"]).astype(values.dtype)
    return Coordinate(first.dimensions, InMemory(values), attributes)
