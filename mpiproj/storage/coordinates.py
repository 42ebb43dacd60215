"""An array's coordinates, as the CF conventions name them, and what their stored values mean."""

import posixpath
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.columns import Column, Converted, InMemory
from mpiproj.arrays.labels import MOST_HELD, Context
from mpiproj.errors import holding_warnings
from mpiproj.storage.conventions import as_text, conventions_of, decoded, text_attribute, units_of
from mpiproj.storage.times import Clock, clock_of

BOUNDS = ("bounds", "climatology")
"""The attributes by which a coordinate names the variable that holds the edges of its cells."""

_NOT_COPIED = re.compile(r"CLASS|NAME|coordinates|(REFERENCE|DIMENSION)_\w+|_Netcdf4\w+|_ARRAY_\w+")
"""Attributes that are a format's own, or that name variables which a result does not have."""

_OF_THE_QUANTITY = ("units", "long_name", "standard_name")
"""The attributes of an array that also hold for its projection."""


def _copied(attributes: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in attributes.items() if not _NOT_COPIED.fullmatch(key)}


class Coordinate(NamedTuple):
    """A variable with its values as they are stored. Text is an array of objects."""

    dimensions: tuple[str, ...]
    column: Column
    attributes: dict[str, Any]

    @classmethod
    def in_memory(
        cls, dimensions: tuple[str, ...], values: NDArray, attributes: Mapping[str, Any]
    ) -> "Coordinate":
        """One with these values, and those of a variable's attributes that say what they mean."""
        return cls(dimensions, InMemory(values), _copied(attributes))

    def loaded(self) -> "Coordinate":
        """A copy in memory, which outlives the file and can be sent to other ranks."""
        return self._replace(column=InMemory(np.array(self.column.load())))

    @property
    def clock(self) -> Clock | None:
        return clock_of(self.attributes) if self.column.dtype.kind in "iuf" else None

    @property
    def bounds(self) -> list[str]:
        """The names of the variables that hold the edges of its cells."""
        return [text_attribute(self.attributes, key) for key in BOUNDS if key in self.attributes]

    def decoded(self) -> Column:
        """Its values unpacked and masked, and its bytes as text."""
        if self.column.dtype.kind == "S":
            return as_words(self.column)
        with holding_warnings():  # xarray gives integers a fill value of NaN, which is no news
            conventions = conventions_of(
                self.attributes, self.column.dtype, "a coordinate", default_fill=False
            )
        return decoded(self.column, conventions, name="")


class Unusable(NamedTuple):
    """A variable that cannot serve as a coordinate."""

    why: str


Find = Callable[[str], Coordinate | Unusable | None]
"""Looks for the variable that an array means by a name or path."""


class Frame(NamedTuple):
    """What xarray shows around an array's values."""

    dimensions: tuple[str, ...] = ()
    coordinates: Mapping[str, Coordinate] = {}
    """With the map projections, and the edges of cells, which have a dimension of their own."""
    grid_mappings: Mapping[str, tuple[str, ...]] = {}
    """Those among them that are map projections, each with the coordinates that it is said to be for."""
    attributes: Mapping[str, Any] = {}
    """What the array says of its quantity."""
    left_out: Mapping[str, str] = {}
    """The coordinates that a result cannot have, and why."""

    def is_scalar(self, coordinate: Coordinate) -> bool:
        """Whether a coordinate has one value for the whole array, or is the edges of such a one."""
        return not set(coordinate.dimensions) & set(self.dimensions)

    def context_of(self, dimension: Any) -> Context:
        along = {name: each for name, each in self.coordinates.items() if each.dimensions == (dimension,)}
        own = along.pop(dimension, None)
        units = "" if own is None or own.clock else units_of(own.attributes)
        return Context(units, {name: label_column(coordinate) for name, coordinate in along.items()})


def as_words(column: Column) -> Column:
    """A column of text, in bytes or in any type of string, as Python's strings."""

    def convert(piece: NDArray) -> NDArray:
        words = list(map(as_text, np.asarray(piece).reshape(-1).tolist()))
        return np.array(words, object).reshape(np.shape(piece))

    return Converted(column, convert, object)


def labels_of(coordinate: Coordinate | Unusable | None) -> NDArray | Column | None:
    """What a dimension's coordinate means: unpacked numbers, dates or words. It is a column if it is long."""
    if not isinstance(coordinate, Coordinate) or len(coordinate.column.shape) != 1:
        return None
    labels = label_column(coordinate)
    return labels if labels.size > MOST_HELD else np.asarray(labels.load())


def label_column(coordinate: Coordinate) -> Column:
    values = coordinate.decoded()
    clock = coordinate.clock
    return Converted(values, clock.labels, clock.label_type) if clock else values


def _grid_mappings(text: str) -> dict[str, tuple[str, ...]]:
    """From "crs", or from the long form "crs: x y wgs84: lat lon"."""
    if ":" not in text:
        return dict.fromkeys(text.split(), ())
    _, *parts = re.split(r"([^\s:]+)\s*:", text)
    return {name: tuple(words.split()) for name, words in zip(parts[::2], parts[1::2], strict=True)}


class _Gathering:
    """The coordinates of an array on some dimensions, as far as they have been found."""

    def __init__(self, dimensions: tuple[str, ...], find: Find) -> None:
        self.dimensions = dimensions
        self.find = find
        self.coordinates: dict[str, Coordinate] = {}
        self.left_out: dict[str, str] = {}
        self.names: dict[str, str] = {}
        """By the path that refers to each coordinate. A result has no groups, so it is the path's last part."""

    def add(self, path: str, *, is_shared: bool = False) -> None:
        """`is_shared` says that a group names it, for whichever of its arrays has its dimensions."""
        found = None if path in self.names else self.find(path)
        if isinstance(found, Unusable):
            self.left_out[path] = found.why
        elif found is None:
            if not (is_shared or path in self.names or path in self.dimensions):
                self.left_out[path] = "the file does not have it"
        elif not set(found.dimensions) <= set(self.dimensions):
            if not is_shared:
                self.left_out[path] = "it has a dimension that the data lacks"
        elif path not in self.dimensions or found.dimensions == (path,):  # else it only shares the name
            self._keep(path, found)

    def _keep(self, path: str, coordinate: Coordinate) -> str:
        name = path if path in self.dimensions else posixpath.basename(path)
        is_of_its_dimension = coordinate.dimensions == (name,)
        if is_of_its_dimension and name in self.coordinates:  # it has been named once more, by its path
            self.names[path] = name
            return name
        while name in self.coordinates or (name in self.dimensions and not is_of_its_dimension):
            name += "_"
        self.names[path] = name
        attributes = _copied(coordinate.attributes)
        self.coordinates[name] = coordinate._replace(attributes=attributes)
        for key in BOUNDS:
            if key in attributes:
                self._keep_bounds(path, attributes, key)
        return name

    def _keep_bounds(self, path: str, attributes: dict[str, Any], key: str) -> None:
        """Add the edges that an attribute of a coordinate names, and have it name them as the frame does."""
        bounds_path = posixpath.join(posixpath.dirname(path), text_attribute(attributes, key))
        del attributes[key]
        bounds = None if bounds_path in self.names else self.find(bounds_path)
        if isinstance(bounds, Unusable):
            self.left_out[bounds_path] = bounds.why
        elif bounds is not None:
            inherited = {name: attributes[name] for name in ("units", "calendar") if name in attributes}
            attributes[key] = self._keep(
                bounds_path, bounds._replace(attributes=inherited | bounds.attributes)
            )


def frame_of(
    axis_names: Sequence[str | None],
    attributes: Mapping[str, Any],
    group_attributes: Mapping[str, Any],
    find: Find,
) -> Frame:
    """The frame of an array, which has no dimensions if none of its axes has a name."""
    quantity = {key: attributes[key] for key in _OF_THE_QUANTITY if key in attributes}
    dimensions = tuple(name or f"dim_{axis}" for axis, name in enumerate(axis_names))
    if dimensions and not any(axis_names):
        return Frame(attributes=quantity)

    mappings = _grid_mappings(text_attribute(attributes, "grid_mapping"))
    found = _Gathering(dimensions, find)
    for path in [*dimensions, *text_attribute(attributes, "coordinates").split()]:
        found.add(path)
    for mapping, paths in mappings.items():
        for path in (mapping, *paths):
            found.add(path)
    for path in text_attribute(group_attributes, "coordinates").split():
        found.add(path, is_shared=True)

    names = found.names
    grid_mappings = {
        names[mapping]: tuple(names[path] for path in paths if path in names)
        for mapping, paths in mappings.items()
        if mapping in names
    }
    return Frame(dimensions, found.coordinates, grid_mappings, quantity, found.left_out)
