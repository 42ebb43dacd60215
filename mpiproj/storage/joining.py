"""The arrays of many files as one, with few of the files open at a time."""

import bisect
import contextlib
import functools
import itertools
import math
import threading
import warnings
import zlib
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.blocks import share
from mpiproj.arrays.boxes import Box, Shape, tile_shape
from mpiproj.arrays.columns import Column, assemble_box
from mpiproj.arrays.labels import MOST_LABELS, Dimension
from mpiproj.errors import InputError, holding_warnings
from mpiproj.parallel.team import Team
from mpiproj.storage.coordinates import Coordinate, Frame, concatenated, labels_of
from mpiproj.storage.source import open_array
from mpiproj.storage.stored import Address, Stored

T = TypeVar("T")

_KEPT_OPEN = 4
"""Reading moves on from file to file, and seldom comes back further."""

_WORTH_OPENING = 1 << 17
"""Reading so many entries takes about as long as opening a file."""

_MOST_COMPARED = 1 << 21
"""Arrays that every file repeats are compared if they have at most so many entries."""


class _JoinedFile(NamedTuple):
    """What all ranks need to know of a file that one of them has opened."""

    address: Address
    shape: Shape
    dtype: np.dtype
    masks: bool
    unit: Shape
    files: tuple[str, ...]
    checksums: dict[str, int]
    """Of the coordinates that do not lie along the joined axis."""
    along: dict[str, Coordinate]
    """Those that do, unless they are too long to hold."""


class _OpenColumn(NamedTuple):
    column: Column
    stack: contextlib.ExitStack
    """Closes its file."""


class Joined(Column):
    """The files' arrays one after the other along an axis. A file is opened when it is read."""

    on_disk = True
    compressed = True  # a few entries cost as much as many, since a file has to be opened for them

    def __init__(self, parts: Sequence[_JoinedFile], axis: int) -> None:
        self.parts = parts
        self.axis = axis
        self.edges = [0, *itertools.accumulate(part.shape[axis] for part in parts)]
        largest = max(parts, key=lambda part: part.shape[axis])
        self.shape = (*largest.shape[:axis], self.edges[-1], *largest.shape[axis + 1 :])
        self.size = math.prod(self.shape)
        self.dtype = np.result_type(*{part.dtype for part in parts})
        self.masks = any(part.masks for part in parts)
        self.chunks = tile_shape(largest.unit, largest.shape, _WORTH_OPENING)
        self._open: dict[int, _OpenColumn] = {}
        """By the part's number, in the order of opening."""
        self._lock = threading.Lock()

    def close(self, keep: int = 0) -> None:
        """Close all files but the `keep` that were opened last."""
        while len(self._open) > keep:
            oldest = next(iter(self._open))
            self._open.pop(oldest).stack.close()

    def _column(self, number: int) -> Column:
        if number not in self._open:
            self.close(keep=_KEPT_OPEN - 1)
            self._open[number] = _reopen(self.parts[number])
        return self._open[number].column

    def _with_side(self, box: Box, start: int, stop: int) -> Box:
        """The box with another range along the joined axis."""
        return (*box[: self.axis], slice(start, stop), *box[self.axis + 1 :])

    def _fetch(self, box: Box) -> NDArray:
        """A box that lies within one file."""
        side = box[self.axis]
        number = bisect.bisect_right(self.edges, side.start) - 1
        origin = self.edges[number]
        in_file = self._with_side(box, side.start - origin, side.stop - origin)
        return self._column(number).box(in_file).astype(self.dtype, copy=False)

    def box(self, box: Box) -> NDArray:
        side = box[self.axis]
        first = bisect.bisect_right(self.edges, side.start)
        last = bisect.bisect_left(self.edges, side.stop)
        cuts = sorted({side.start, *self.edges[first:last], side.stop})  # an empty file repeats an edge
        pieces = [self._with_side(box, start, stop) for start, stop in itertools.pairwise(cuts)]
        with self._lock:  # another thread could close a file that this one reads
            return assemble_box(box, pieces, self._fetch, self.dtype)


def _reopen(part: _JoinedFile) -> _OpenColumn:
    # The file's warnings were given when it was first opened.
    with contextlib.ExitStack() as stack, holding_warnings():
        column = open_array(part.address, stack).column
        if column.shape != part.shape:
            raise InputError(f"{part.address} changed while it was being read; run again when it is complete")
        return _OpenColumn(column, stack.pop_all())


def _checksum(column: Column) -> int:
    """A number that is the same for arrays whose values are. It is 0 for all that are too large to compare."""
    if column.size > _MOST_COMPARED:
        return 0
    values = column.load()
    if values.dtype.kind not in "biuf":
        return zlib.crc32(str(values.tolist()).encode())
    # Files may hold the same numbers in different types. Adding 0 turns -0.0 into 0.0.
    with np.errstate(all="ignore"):
        rounded = np.ma.filled(values.astype(np.float32) + 0, np.nan)
    return zlib.crc32(rounded.tobytes())


def _lengths_except(shape: Shape, axis: int | None) -> list[int]:
    return [length for k, length in enumerate(shape) if k != axis]


def why_not_joinable(stored: Stored, first: Stored, axis: int | None) -> str | None:
    """Why an array cannot be joined to the first along an axis; with None, why it is not the same."""
    if stored.address and first.address and stored.address.dataset != first.address.dataset:
        return "it is another dataset; name one with --dataset"
    lengths_differ = _lengths_except(stored.shape, axis) != _lengths_except(first.shape, axis)
    if lengths_differ or len(stored.shape) != len(first.shape):
        return f"its shape is {stored.shape}, not {first.shape}"
    names = tuple(dimension.name for dimension in stored.dimensions)
    first_names = tuple(dimension.name for dimension in first.dimensions)
    if names and first_names and names != first_names:
        return f"its dimensions are {names}, not {first_names}"
    return None


def _summarise_files(
    paths: Sequence[str],
    dataset: str | None,
    first: Stored,
    axis: int | None,
    summarise: Callable[[Stored], T],
    team: Team,
) -> list[T]:
    """Check that each file's array can be joined, and give all ranks the summaries in order. Collective.

    The ranks share out the opening.
    """
    start, stop = share(len(paths), team.rank, team.size)
    summaries: list[T] = []
    for path in paths[start:stop]:
        team.watch.poll()
        team.watch.advance("opening", len(summaries), stop - start)
        with contextlib.ExitStack() as stack:
            stored = open_array(Address(path, dataset), stack)
            if cause := why_not_joinable(stored, first, axis):
                raise InputError(f"{stored.address} does not match {first.address}: {cause}")
            summaries.append(summarise(stored))
    return team.combine(summaries)


def check_same_in_all(paths: Sequence[str], first: Stored, team: Team) -> Stored:
    """Check that each file has a copy of the first's array, and return that. Collective."""
    assert first.address
    checksums = _summarise_files(
        paths,
        first.address.dataset,
        first,
        axis=None,
        summarise=lambda copy: _checksum(copy.column),
        team=team,
    )
    for path, checksum in zip(paths, checksums, strict=True):
        if checksum != checksums[0]:
            raise InputError(
                f"{first.address} is not along the joined dimension, but has other values in {path}"
            )
    return first


def _describe_file(stored: Stored, dimension: str, file_count: int) -> _JoinedFile:
    """The summary of one of so many files that are joined along a dimension."""
    checksums = {}
    along = {}
    for name, coordinate in stored.frame().coordinates.items():
        if dimension not in coordinate.dimensions:
            checksums[name] = _checksum(coordinate.column)
        elif coordinate.column.size * file_count <= MOST_LABELS:
            along[name] = coordinate.loaded()
    assert stored.address
    column = stored.column
    return _JoinedFile(
        address=stored.address,
        shape=column.shape,
        dtype=column.dtype,
        masks=column.masks,
        unit=column.unit,
        files=stored.files,
        checksums=checksums,
        along=along,
    )


def _check_other_dimensions(parts: Sequence[_JoinedFile], dimensions: Sequence[str], first: Stored) -> None:
    """Refuse a file whose coordinate of a dimension that is not joined differs from the first's. It may lack one."""
    expected = parts[0].checksums
    for part in parts:
        for name in dimensions:
            if name in expected and name in part.checksums and part.checksums[name] != expected[name]:
                raise InputError(
                    f"{part.address} does not match {first.address}: its coordinate {name} has other values"
                )


def _joined_coordinate(name: str, dimension: str, parts: Sequence[_JoinedFile]) -> Coordinate | None:
    """A coordinate along the joined dimension, or None if a file lacks it or means something else by it."""
    if not all(name in part.along for part in parts):
        return None
    return concatenated([part.along[name] for part in parts], dimension)


def _joined_labels(dimension: str, parts: Sequence[_JoinedFile]) -> NDArray | None:
    return labels_of(_joined_coordinate(dimension, dimension, parts))


def _joined_frame(first: Frame, dimension: str, parts: Sequence[_JoinedFile]) -> Frame:
    """The first file's coordinates, joined or as they are. Any other is left out, with a warning."""
    coordinates = {}
    for name, coordinate in first.coordinates.items():
        if dimension in coordinate.dimensions:
            kept = _joined_coordinate(name, dimension, parts)
        elif all(part.checksums.get(name) == parts[0].checksums[name] for part in parts):
            kept = coordinate
        else:
            kept = None
        if kept is None:
            warnings.warn(f"the inputs' coordinate {name} cannot be joined, and is left out", stacklevel=2)
        else:
            coordinates[name] = kept
    grid_mapping = first.grid_mapping if first.grid_mapping in coordinates else ""
    return Frame(first.dimensions, coordinates, grid_mapping)


def join_files(
    paths: Sequence[str],
    dataset: str | None,
    first: Stored,
    axis: int,
    team: Team,
    stack: contextlib.ExitStack,
) -> Stored:
    """The files' arrays one after the other along an axis. The first is open already. Collective."""
    if not first.shape:
        raise InputError(f"{first.address} is one number, which has no axis to join along")
    first_frame = first.frame()
    dimension = first_frame.dimensions[axis] if first_frame.dimensions else ""  # no coordinate lies along ""

    describe = functools.partial(_describe_file, dimension=dimension, file_count=len(paths))
    parts = _summarise_files(paths, dataset, first, axis, describe, team)
    _check_other_dimensions(parts, first_frame.dimensions, first)

    dimensions = list(first.dimensions)
    if dimensions:
        labels = functools.partial(_joined_labels, dimension, parts)
        dimensions[axis] = Dimension(dimensions[axis].name, labels)
    column = Joined(parts, axis)
    stack.callback(column.close)
    return Stored(
        column,
        first.address,
        files=tuple(file for part in parts for file in part.files),
        dimensions=tuple(dimensions),
        frame=functools.partial(_joined_frame, first_frame, dimension, parts),
    )
