"""The arrays of many files as one, with few of the files open at a time."""

import bisect
import contextlib
import functools
import itertools
import math
import threading
import warnings
import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.blocks import share
from mpiproj.arrays.boxes import Box, Shape, tile_shape
from mpiproj.arrays.columns import Column, assemble_box
from mpiproj.arrays.labels import MOST_LABELS, Dimension
from mpiproj.errors import InputError
from mpiproj.parallel.team import Team
from mpiproj.storage.coordinates import Coordinate, Frame, concatenated, labels_of
from mpiproj.storage.source import open_vector
from mpiproj.storage.stored import Address, Stored

_KEPT_OPEN = 4
"""Reading moves on from file to file, and seldom comes back further."""

_WORTH_OPENING = 1 << 17
"""Reading so many entries takes about as long as opening a file."""

_MOST_COMPARED = 1 << 21
"""Arrays that every file repeats are compared if they have at most so many entries."""


class _Part(NamedTuple):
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
    """Those that do."""


class Joined(Column):
    on_disk = compressed = True

    def __init__(self, parts: Sequence[_Part], axis: int, stack: contextlib.ExitStack) -> None:
        self.parts, self.axis, largest = parts, axis, max(parts, key=lambda part: part.shape[axis])
        self.edges = [0, *itertools.accumulate(part.shape[axis] for part in parts)]
        self.shape = (*largest.shape[:axis], self.edges[-1], *largest.shape[axis + 1 :])
        self.size, self.dtype = math.prod(self.shape), np.result_type(*{part.dtype for part in parts})
        self.masks, self.chunks = (
            any(part.masks for part in parts),
            tile_shape(largest.unit, largest.shape, _WORTH_OPENING),
        )
        self._open: dict[int, tuple[Column, contextlib.ExitStack]] = {}
        self._lock = threading.Lock()
        stack.callback(self._close, 0)

    def _close(self, keep: int) -> None:
        while len(self._open) > keep:
            self._open.pop(next(iter(self._open)))[1].close()

    def _column(self, number: int) -> Column:
        if number not in self._open:
            self._close(_KEPT_OPEN - 1)
            with (
                contextlib.ExitStack() as stack,
                warnings.catch_warnings(action="ignore"),
            ):  # they have been given
                part = self.parts[number]
                if (column := open_vector(part.address, stack).column).shape != part.shape:
                    raise InputError(
                        f"{part.address} changed while it was being read; run again when it is complete"
                    )
                self._open[number] = column, stack.pop_all()
        return self._open[number][0]

    def box(self, box: Box) -> NDArray:
        axis, edges, side = self.axis, self.edges, box[self.axis]

        def with_side(start: int, stop: int) -> Box:
            return (*box[:axis], slice(start, stop), *box[axis + 1 :])

        def fetch(part: Box) -> NDArray:
            number = bisect.bisect_right(edges, part[axis].start) - 1
            inner = with_side(part[axis].start - edges[number], part[axis].stop - edges[number])
            return self._column(number).box(inner).astype(self.dtype, copy=False)

        inside = edges[bisect.bisect_right(edges, side.start) : bisect.bisect_left(edges, side.stop)]
        cuts = itertools.pairwise(sorted({side.start, *inside, side.stop}))
        with self._lock:
            return assemble_box(box, [with_side(*each) for each in cuts], fetch, self.dtype)


def _checksum(column: Column) -> int:
    """Files may hold the same coordinates in different types."""
    if column.size > _MOST_COMPARED:
        return 0
    values = column.load()
    with np.errstate(all="ignore"):
        plain = values.dtype.kind not in "biuf"
        return zlib.crc32(
            str(values.tolist()).encode()
            if plain
            else np.ma.filled(values.astype("f4") + 0, np.nan).tobytes()
        )


def _names(stored: Stored) -> tuple[Any, ...]:
    return tuple(each.name for each in stored.dimensions)


def misfit(stored: Stored, first: Stored, axis: int | None) -> str | None:
    """Why an array cannot be joined to the first along an axis; with None, why it is not the same."""
    if stored.address and first.address and stored.address.dataset != first.address.dataset:
        return "it is another dataset; name one with --dataset"
    sides, wanted = ([side for k, side in enumerate(each.shape) if k != axis] for each in (stored, first))
    if sides != wanted or len(stored.shape) != len(first.shape):
        return f"its shape is {stored.shape}, not {first.shape}"
    if _names(stored) and _names(first) and _names(stored) != _names(first):
        return f"its dimensions are {_names(stored)}, not {_names(first)}"
    return None


def _each_file(
    paths: Sequence[str], dataset: str | None, first: Stored, axis: int | None, look: Any, team: Team
) -> list:
    """What a function makes of each file's array. The ranks share out the opening. Collective."""
    found, mine = list[Any](), paths[slice(*share(len(paths), team.rank, team.size))]
    for path in mine:
        team.watch.poll()
        team.watch.advance("opening", len(found), len(mine))
        with contextlib.ExitStack() as stack:
            stored = open_vector(Address(path, dataset), stack)
            if cause := misfit(stored, first, axis):
                raise InputError(f"{stored.address} does not match {first.address}: {cause}")
            found.append(look(stored))
    return team.combine(found)


def the_same_in_all(paths: Sequence[str], first: Stored, team: Team) -> Stored:
    """An array that each file has a copy of. Collective."""
    assert first.address
    checksums = _each_file(
        paths, first.address.dataset, first, None, lambda each: _checksum(each.column), team
    )
    for path, checksum in zip(paths, checksums, strict=True):
        if checksum != checksums[0]:
            raise InputError(
                f"{first.address} is not along the joined dimension, but has other values in {path}"
            )
    return first


def _frame(own: Frame, dimension: str | None, parts: Sequence[_Part]) -> Frame:
    coordinates = {}
    for name, coordinate in own.coordinates.items():
        if dimension not in coordinate.dimensions:
            kept = (
                coordinate
                if all(part.checksums.get(name) == parts[0].checksums[name] for part in parts)
                else None
            )
        else:
            in_all = all(name in part.along for part in parts)
            kept = concatenated([part.along[name] for part in parts], str(dimension)) if in_all else None
        if kept:
            coordinates[name] = kept
        else:
            warnings.warn(f"the inputs' coordinate {name} cannot be joined, and is left out", stacklevel=2)
    return Frame(own.dimensions, coordinates, own.grid_mapping if own.grid_mapping in coordinates else "")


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
    own = first.frame()
    dimension = own.dimensions[axis] if own.dimensions else None

    def look(stored: Stored) -> _Part:
        column, checksums, along = stored.column, {}, {}
        for name, each in stored.frame().coordinates.items():
            if dimension not in each.dimensions:
                checksums[name] = _checksum(each.column)
            elif each.column.size * len(paths) <= MOST_LABELS:
                along[name] = each.loaded()
        assert stored.address
        return _Part(
            stored.address,
            column.shape,
            column.dtype,
            column.masks,
            column.unit,
            stored.files,
            checksums,
            along,
        )

    parts = _each_file(paths, dataset, first, axis, look, team)
    for part, name in itertools.product(parts, set(own.dimensions) & set(parts[0].checksums)):
        if part.checksums.get(name, parts[0].checksums[name]) != parts[0].checksums[name]:
            raise InputError(
                f"{part.address} does not match {first.address}: its coordinate {name} has other values"
            )

    def labels() -> Any:
        found = [part.along.get(str(dimension)) for part in parts]
        return labels_of(concatenated(found, str(dimension))) if all(found) else None

    dimensions = tuple(
        Dimension(each.name, labels) if k == axis else each for k, each in enumerate(first.dimensions)
    )
    files = tuple(file for part in parts for file in part.files)
    return Stored(
        Joined(parts, axis, stack),
        first.address,
        files,
        dimensions,
        functools.partial(_frame, own, dimension, parts),
    )
