"""The files of a job, and how an array in each is seen before they are joined."""

import contextlib
import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from mpiproj.arrays.boxes import Shape
from mpiproj.arrays.columns import Aligned
from mpiproj.arrays.labels import Dimension
from mpiproj.errors import InputError
from mpiproj.storage.coordinates import Coordinate, Frame, labels_of
from mpiproj.storage.matching import Comparison
from mpiproj.storage.source import open_array
from mpiproj.storage.stored import Address, Stored


class InputFiles(NamedTuple):
    """One dataset in each of some files."""

    paths: list[str]
    dataset: str | None
    new_axis: str | None = None
    """The name of the axis along which they are stacked, if they are not joined along one of their own."""
    of_older_result: bool = False
    """Whether they are to be paired and joined as mpiproj 0.2 did for the result that is being verified."""

    @property
    def are_joined(self) -> bool:
        return len(self.paths) > 1 or self.new_axis is not None

    def open(self, path: str, stack: contextlib.ExitStack) -> Stored:
        """One file's part of the whole array."""
        stored = open_array(Address(path, self.dataset), stack)
        if self.of_older_result:
            stored = as_older_releases_saw(stored)
        return stored if self.new_axis is None else with_new_axis(stored, self.new_axis)


class Part(NamedTuple):
    """What all ranks need to know of a file that one of them has opened."""

    path: str
    dataset: str | None
    """The name that was found, since searching a file for its default takes as long as opening it."""
    shape: Shape
    dtype: np.dtype
    masks: bool
    unit: Shape
    files: tuple[str, ...]
    units: str
    coordinates: dict[str, Coordinate]
    """Those that lie along the joined axis, and the scalars that are not as in the first file."""
    coordinate_names: frozenset[str]
    """Of all its coordinates."""
    facts: frozenset[str]
    """All that it says and another file could contradict."""
    comparison: Comparison
    """With the first file."""


def as_older_releases_saw(stored: Stored) -> Stored:
    """mpiproj 0.2 did not find some labels, such as AnnData's, and took the times of other calendars for numbers."""
    if stored.older_dimensions is not None:
        return Stored(stored.column, stored.address, stored.files, stored.older_dimensions)

    def labels(dimension: Dimension) -> Any:
        coordinate = stored.find(dimension.name) if dimension.name else None
        if not isinstance(coordinate, Coordinate):
            return dimension.labels()
        clock = coordinate.clock
        if clock and clock.calendar != "gregorian":
            return labels_of(coordinate._replace(attributes=coordinate.attributes | {"units": ""}))
        return dimension.labels()

    dimensions = [each._replace(labels=functools.partial(labels, each)) for each in stored.dimensions]
    return dataclasses.replace(stored, dimensions=tuple(dimensions))


def repeated_along(coordinate: Coordinate, dimension: str, length: int) -> Coordinate:
    """A coordinate with a new first axis, along which it stays the same."""
    shape = coordinate.column.shape
    column = Aligned(coordinate.column, range(1, len(shape) + 1), (length, *shape))
    return Coordinate((dimension, *coordinate.dimensions), column, coordinate.attributes)


def with_new_axis(stored: Stored, name: str) -> Stored:
    """An array with a first axis of length 1, whose coordinate is the file's scalar of that name, if it has one."""
    if name in stored.names:
        raise InputError(f"{stored.address} has a dimension {name!r} already, so --stack cannot add one")
    rank = len(stored.shape)
    column = Aligned(stored.column, range(1, rank + 1), (1, *stored.shape))
    dimensions = (Dimension(name), *(stored.dimensions or (Dimension(),) * rank))
    frame = functools.partial(_frame_with_new_axis, stored, name)
    return dataclasses.replace(stored, column=column, dimensions=dimensions, frame=frame)


def _frame_with_new_axis(stored: Stored, name: str) -> Frame:
    frame = stored.frame()
    old_dimensions = frame.dimensions or tuple(f"dim_{axis + 1}" for axis in range(len(stored.shape)))
    coordinates = dict(frame.coordinates)
    scalar = coordinates.get(name) or stored.find(name)  # the array need not list it among its coordinates
    if isinstance(scalar, Coordinate):
        if scalar.column.size != 1:
            raise InputError(
                f"{name} in {stored.address and stored.address.file} has {scalar.column.size} values, so it cannot "
                "label that file along a new axis; give --stack another name"
            )
        only_value = scalar.loaded().column.load().reshape(1)
        coordinates[name] = Coordinate.in_memory((name,), only_value, scalar.attributes)
        for bounds in coordinates.keys() & set(scalar.bounds):
            coordinates[bounds] = repeated_along(coordinates[bounds], name, 1)
    return frame._replace(dimensions=(name, *old_dimensions), coordinates=coordinates)
