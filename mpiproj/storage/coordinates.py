"""An array's coordinates, as the CF conventions name them, and what they become in a result."""

import contextlib
import re
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.columns import Column, InMemory
from mpiproj.arrays.labels import MOST_LABELS
from mpiproj.storage.conventions import conventions_of, decoded, text

_NOT_COPIED = re.compile(
    r"CLASS|NAME|bounds|climatology|coordinates|(REFERENCE|DIMENSION)_\w+|_Netcdf4\w+|_ARRAY_\w+"
)
"""Attributes that are a format's own, or that name variables which a result does not have."""

_MEANING = ("units", "calendar", "scale_factor", "add_offset", "_Unsigned")
"""Stored values are comparable only if these attributes are the same."""

_TIME_UNITS = r"(\w+?)s? since (\d{4})-(\d+)-(\d+)[ T]?([\d:.]*) ?(Z|UTC|\+00:00)?"

_SECONDS = {"day": 86400, "hour": 3600, "minute": 60, "second": 1, "millisecond": 1e-3, "microsecond": 1e-6}
_SECONDS["nanosecond"] = 1e-9


class Coordinate(NamedTuple):
    """A variable with its values as they are stored. Text is an array of objects."""

    dimensions: tuple[str, ...]
    column: Column
    attributes: dict[str, Any]

    def loaded(self) -> "Coordinate":
        return self._replace(column=InMemory(np.array(self.column.load())))


class Frame(NamedTuple):
    """What xarray shows around an array's values."""

    dimensions: tuple[str, ...] = ()
    coordinates: Mapping[str, Coordinate] = {}
    grid_mapping: str = ""
    """The name of the one among them that is a map projection."""

    def renamed(self, taken: Collection[str]) -> "Frame":
        """With an underscore added to the names that are taken."""
        used = {*taken, *self.dimensions, *self.coordinates}

        def new(name: str) -> str:
            return (
                next(name + "_" * k for k in range(1, len(used) + 2) if name + "_" * k not in used)
                if name in taken
                else name
            )

        coordinates = {
            new(name): each._replace(dimensions=tuple(map(new, each.dimensions)))
            for name, each in self.coordinates.items()
        }
        return Frame(tuple(map(new, self.dimensions)), coordinates, new(self.grid_mapping))

    def links(self, dimensions: Collection[str]) -> dict[str, str]:
        """The attributes of an array on some of the dimensions."""
        others = [
            name
            for name, each in self.coordinates.items()
            if name not in self.dimensions and set(each.dimensions) <= set(dimensions)
        ]
        links = {"coordinates": " ".join(others), "grid_mapping": self.grid_mapping}
        return {key: value for key, value in links.items() if value}


def frame_of(
    names: Sequence[Any],
    attributes: Mapping[str, Any],
    around: Mapping[str, Any],
    find: Callable[[str], Coordinate | None],
) -> Frame:
    """The frame of an array with these names of axes and attributes, in a group with the attributes `around`."""
    if not any(names):
        return Frame()
    dimensions, mapping = (
        tuple(name or f"dim_{k}" for k, name in enumerate(names)),
        text(attributes, "grid_mapping"),
    )
    listed = f"{text(attributes, 'coordinates')} {text(around, 'coordinates')} {mapping}".split()
    found = {name: find(name) for name in (*dimensions, *listed) if "/" not in name}
    coordinates = {
        name: each._replace(
            attributes={k: v for k, v in each.attributes.items() if not _NOT_COPIED.fullmatch(k)}
        )
        for name, each in found.items()
        if each
        and set(each.dimensions) <= set(dimensions)
        and (name not in dimensions or each.dimensions == (name,))
    }
    return Frame(dimensions, coordinates, mapping if mapping in coordinates else "")


def _epoch(coordinate: Coordinate) -> tuple[str, np.datetime64]:
    """The unit and the start of a count of time. Raises ValueError for any other coordinate."""
    found = re.fullmatch(_TIME_UNITS, text(coordinate.attributes, "units"))
    calendar = text(coordinate.attributes, "calendar")
    if not found or found[1] not in _SECONDS or {"scale_factor", "add_offset"} & set(coordinate.attributes):
        raise ValueError
    if calendar != "proleptic_gregorian" and (
        calendar not in ("", "standard", "gregorian") or found[2] < "1583"
    ):
        raise ValueError
    clock = ":".join(part.zfill(2) for part in found[5].split(":"))
    return found[1], np.datetime64(f"{found[2]}-{found[3]:0>2}-{found[4]:0>2}T{clock}")


def labels_of(coordinate: Coordinate | None) -> NDArray | None:
    """What a dimension's coordinate means: unpacked numbers, dates or words. None if it is too long to hold."""
    if coordinate is None or coordinate.column.size > MOST_LABELS:
        return None
    with warnings.catch_warnings(action="ignore"):
        conventions = conventions_of(coordinate.attributes, coordinate.column.dtype, "a coordinate", False)
    values = np.asarray(decoded(coordinate.column, conventions, "").load())
    if values.ndim == 2 and values.dtype == "S1":  # classic netCDF's words
        return np.array([b"".join(letters) for letters in values.tolist()])
    with contextlib.suppress(ValueError, TypeError), np.errstate(invalid="ignore"):
        unit, epoch = _epoch(coordinate)
        return epoch + np.round(values * (_SECONDS[unit] * 1e6)).astype("m8[us]")
    return values if values.ndim == 1 else None


def _in_common_units(parts: Sequence[Coordinate]) -> list[Coordinate]:
    """Times that each file counts from its own start, as xarray writes them, counted from the first file's."""
    units, epochs = zip(*map(_epoch, parts), strict=True)
    for unit in sorted(_SECONDS, key=_SECONDS.__getitem__, reverse=True):
        step = np.timedelta64(round(_SECONDS[unit] * 1e9), "ns")
        if _SECONDS[unit] <= min(map(_SECONDS.__getitem__, units)) and not any(
            (each - epochs[0]) % step for each in epochs
        ):
            break
    attributes = parts[0].attributes | {"units": f"{unit}s since {epochs[0]}"}
    result = []
    for part, own, epoch in zip(parts, units, epochs, strict=True):
        values = part.column.load()
        values = values.astype(np.float64 if values.dtype.kind == "f" else np.int64)
        values = values * round(_SECONDS[own] / _SECONDS[unit]) + (epoch - epochs[0]) // step
        result.append(Coordinate(part.dimensions, InMemory(values), attributes))
    return result


def concatenated(parts: Sequence[Coordinate], dimension: str) -> Coordinate | None:
    """One coordinate from those of several files, or None if their values mean different things."""
    if len({tuple(text(part.attributes, key) for key in _MEANING) for part in parts}) > 1:
        try:
            parts = _in_common_units(parts)
        except ValueError:
            return None
    if len({(part.dimensions, part.column.dtype.kind in "iuf") for part in parts}) > 1:
        return None
    arrays = [part.column.load() for part in parts]
    values = np.concatenate(arrays, parts[0].dimensions.index(dimension))
    attributes = dict(parts[0].attributes)
    if "_FillValue" in attributes and values.dtype.kind in "iuf":
        attributes["_FillValue"] = np.asarray(attributes["_FillValue"]).astype(values.dtype)
    return Coordinate(parts[0].dimensions, InMemory(values), attributes)
