"""The arrays of many files as one, with few of the files open at a time."""

import contextlib
import dataclasses
import functools
import threading
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.blocks import share
from mpiproj.arrays.boxes import Box, Shape, tile_shape
from mpiproj.arrays.columns import Column, Concatenated
from mpiproj.arrays.comparing import first_difference
from mpiproj.arrays.labels import MOST_HELD, Dimension
from mpiproj.errors import InputError, holding_warnings, warn
from mpiproj.parallel.team import Team
from mpiproj.storage.coordinates import Coordinate, Frame, Unusable
from mpiproj.storage.input_files import InputFiles, repeated_along
from mpiproj.storage.joined_coordinates import joined_coordinate, joined_labels
from mpiproj.storage.matching import Comparison, Model, units_of, why_not_joinable
from mpiproj.storage.stored import Stored

T = TypeVar("T")

_KEPT_OPEN = 4
"""Reading moves on from file to file, and seldom comes back further."""

_WORTH_OPENING = 1 << 17
"""Reading so many entries takes about as long as opening a file."""


class _Part(NamedTuple):
    """What all ranks need to know of a file that one of them has opened."""

    path: str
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


def _reopen(inputs: InputFiles, path: str, stack: contextlib.ExitStack) -> Stored:
    with holding_warnings():  # they were given when it was first opened
        return inputs.open(path, stack)


def _changed(path: str) -> InputError:
    return InputError(f"{path} changed while it was being read; run again when it is complete")


class Joined(Concatenated):
    """The files' arrays one after the other along an axis. A file is opened when it is read."""

    on_disk = True
    compressed = True  # a few entries cost as much as many, since a file has to be opened for them

    def __init__(self, inputs: InputFiles, parts: Sequence[_Part], axis: int) -> None:
        dtype = np.result_type(*{part.dtype for part in parts})
        super().__init__([part.shape for part in parts], axis, dtype, self._opened)
        self.inputs = inputs
        self.parts = parts
        self.masks = any(part.masks for part in parts)
        largest = max(parts, key=lambda part: part.shape[axis])
        self.chunks = tile_shape(largest.unit, largest.shape, _WORTH_OPENING)
        self._open: dict[int, tuple[Column, contextlib.ExitStack]] = {}
        """By the part's number, in the order of opening: its column, and what closes its file."""
        self._lock = threading.Lock()

    def close(self, keep: int = 0) -> None:
        """Close all files but the `keep` that were opened last."""
        while len(self._open) > keep:
            oldest = next(iter(self._open))
            _, stack = self._open.pop(oldest)
            stack.close()

    def _opened(self, number: int) -> Column:
        if number not in self._open:
            self.close(keep=_KEPT_OPEN - 1)
            part = self.parts[number]
            with contextlib.ExitStack() as stack:
                column = _reopen(self.inputs, part.path, stack).column
                if column.shape != part.shape:
                    raise _changed(part.path)
                self._open[number] = column, stack.pop_all()
        column, _ = self._open[number]
        return column

    def box(self, box: Box) -> NDArray:
        with self._lock:  # another thread could close a file that this one reads
            return super().box(box)


class _LongCoordinate(Column):
    """A coordinate that is too long to hold for every file. It is read in long pieces, and opened for each."""

    def __init__(self, inputs: InputFiles, name: str, column: Column) -> None:
        self.inputs = inputs
        self.name = name
        self.dtype = column.dtype
        self.shape = column.shape
        self.size = column.size

    def box(self, box: Box) -> NDArray:
        [path] = self.inputs.paths
        with contextlib.ExitStack() as stack:
            coordinate = _reopen(self.inputs, path, stack).frame().coordinates.get(self.name)
            if coordinate is None or coordinate.column.shape != self.shape:
                raise _changed(path)
            return coordinate.column.box(box)


def _compare_files(
    inputs: InputFiles, model: Model, summarise: Callable[[str, Stored, Frame, Comparison], T], team: Team
) -> list[T]:
    """Check that each file's array can be joined to the model, and give all ranks the summaries in order. Collective.

    The ranks share out the opening. Only one of them speaks, so all give the warnings of all files.
    """
    start, stop = share(len(inputs.paths), team.rank, team.size)
    summaries: list[T] = []
    messages = []
    for path in inputs.paths[start:stop]:
        team.watch.poll()
        team.watch.advance("opening", len(summaries), stop - start)
        with contextlib.ExitStack() as stack, holding_warnings() as held:
            stored = inputs.open(path, stack)
            if stored.address == model.stored.address:
                held.clear()
            mismatch = f"{stored.address} does not match {model.stored.address}"
            if cause := why_not_joinable(stored, model.stored, model.axis):
                raise InputError(f"{mismatch}: {cause}")
            frame = stored.frame()
            comparison = (
                Comparison(None) if stored.address == model.stored.address else model.compare(stored, frame)
            )
            if comparison.refusal:
                _refuse(f"{mismatch}: {comparison.refusal}", inputs)
            summaries.append(summarise(path, stored, frame, comparison))
        messages += [*held, *sorted(comparison.doubts)]
    for message in dict.fromkeys(team.combine(list(dict.fromkeys(messages)))):
        warn(message)
    return team.combine(summaries)


def _refuse(message: str, inputs: InputFiles) -> None:
    if not inputs.of_older_result:
        raise InputError(message)
    warn(f"{message}. The release that wrote the result went by the first file")


def first_other_copy(inputs: InputFiles, first: Stored, team: Team) -> str | None:
    """The first file whose array has other values than that of the first, if any has. Collective."""
    alone = Team(watch=team.watch)
    found = False

    def is_different(path: str, stored: Stored, frame: Frame, comparison: Comparison) -> bool:
        nonlocal found
        if not found and stored.address != first.address:
            found = first_difference(stored.column, first.column, alone) is not None
        return found

    differences = _compare_files(inputs, Model(first, axis=None, team=team), is_different, team)
    return inputs.paths[differences.index(True)] if any(differences) else None


def check_same_in_all(inputs: InputFiles, first: Stored, team: Team) -> None:
    """Check that each file has a copy of the first's array. Collective."""
    if path := first_other_copy(inputs, first, team):
        _refuse(f"{first.address} is not along the joined dimension, but has other values in {path}", inputs)


def _is_scalar(coordinate: Coordinate, frame: Frame) -> bool:
    """Whether it has one value for the whole file, or is the edges of such a one."""
    return not set(coordinate.dimensions) & set(frame.dimensions)


def _summarise(
    inputs: InputFiles, model: Model, path: str, stored: Stored, frame: Frame, comparison: Comparison
) -> _Part:
    coordinates = {}
    for name, coordinate in frame.coordinates.items():
        is_along = model.joined in coordinate.dimensions
        if is_along and coordinate.column.size * len(inputs.paths) > MOST_HELD:
            in_file = _LongCoordinate(inputs._replace(paths=[path]), name, coordinate.column)
            coordinates[name] = coordinate._replace(column=in_file)
        elif is_along or (name in comparison.differing and _is_scalar(coordinate, frame)):
            coordinates[name] = coordinate.loaded()

    facts = {
        f"coordinate {name}"
        for name in frame.dimensions
        if name in frame.coordinates and name != model.joined
    }
    says = {
        "names": any(stored.names[1:]),
        "mapping": frame.grid_mappings,
        "units": units_of(frame.attributes),
    }
    facts |= {fact for fact, is_said in says.items() if is_said}
    column = stored.column
    return _Part(
        path=path,
        shape=column.shape,
        dtype=column.dtype,
        masks=column.masks,
        unit=column.unit,
        files=stored.files,
        units=units_of(frame.attributes),
        coordinates=coordinates,
        coordinate_names=frozenset(frame.coordinates),
        facts=frozenset(facts),
        comparison=comparison,
    )


def _compare_what_the_first_lacks(inputs: InputFiles, parts: Sequence[_Part], axis: int, team: Team) -> None:
    """Two later files may contradict each other in what the first does not say. Collective."""
    compared = set(parts[0].facts)
    for number, part in enumerate(parts):
        if part.facts <= compared:
            continue
        compared |= part.facts
        later = inputs._replace(paths=inputs.paths[number + 1 :])
        with contextlib.ExitStack() as stack:
            model = Model(_reopen(inputs, part.path, stack), axis, team)
            _compare_files(later, model, lambda *_: None, team)


def _warn_of_loss(name: str, why: str) -> None:
    warn(f"the inputs' coordinate {name} cannot be joined, as {why}, and is left out")


class _JoinedFrame:
    """The coordinates of the joined array."""

    def __init__(self, inputs: InputFiles, model: Model, parts: Sequence[_Part], team: Team) -> None:
        assert model.axis is not None
        self.inputs = inputs
        self.first = model.frame
        self.dimension = model.joined or ""
        self.lengths = [part.shape[model.axis] for part in parts]
        self.parts = parts
        self.team = team
        self.differing = frozenset().union(*(part.comparison.differing for part in parts))

    def warn_of_differences(self) -> None:
        """These may mean that the files were not meant to be joined so, whatever the result holds."""
        edges = {name for coordinate in self.first.coordinates.values() for name in coordinate.bounds}
        for name in sorted(self.differing):
            if not _is_scalar(self.first.coordinates[name], self.first):
                _warn_of_loss(name, "it differs between them")
            elif self.inputs.new_axis is None and name not in edges:
                warn(
                    f"the inputs differ in their scalar coordinate {name}, which is repeated along {self.dimension}; "
                    f"to join them along a new axis instead, pass --stack {name}"
                )

    def _along(self, name: str) -> list[Coordinate] | None:
        """Each file's part of a coordinate that changes along the joined axis, or None unless all have one."""
        first = self.first.coordinates[name]
        found = []
        for part, length in zip(self.parts, self.lengths, strict=True):
            if name not in part.coordinate_names:
                return None
            coordinate = part.coordinates.get(name, first if _is_scalar(first, self.first) else None)
            if coordinate is None:
                return None
            if self.dimension not in coordinate.dimensions:
                coordinate = repeated_along(coordinate, self.dimension, length)
            if coordinate.column.shape[coordinate.dimensions.index(self.dimension)] != length:
                return None
            found.append(coordinate)
        return found

    def labels(self) -> NDArray | Column | None:
        """Of the joined dimension."""
        parts = self._along(self.dimension) if self.dimension in self.first.coordinates else None
        return None if parts is None else joined_labels(parts)

    def _family(self, name: str) -> list[Coordinate]:
        """All parts of a coordinate and of the edges of its cells, which must count time in one way."""
        for parent, coordinate in self.first.coordinates.items():
            if name in coordinate.bounds:
                name = parent
        members = [name, *self.first.coordinates[name].bounds]
        return [
            part
            for member in members
            if member in self.first.coordinates
            for part in self._along(member) or ()
        ]

    def _coordinate(self, name: str) -> Coordinate | Unusable:
        """Collective."""
        if (
            not all(name in part.coordinate_names for part in self.parts)
            or name not in self.first.coordinates
        ):
            return Unusable("some of them lack it")
        first = self.first.coordinates[name]
        if self.dimension not in first.dimensions and name not in self.differing:
            return first
        parts = self._along(name)
        if parts is None:
            return Unusable("it does not span the joined dimension in all of them")
        return joined_coordinate(parts, self.dimension, self._family(name), self.team)

    def frame(self) -> Frame:
        """Collective."""
        later_names = frozenset().union(*(part.coordinate_names for part in self.parts))
        coordinates = {}
        for name in dict.fromkeys([*self.first.coordinates, *sorted(later_names)]):
            if name in self.differing and not _is_scalar(self.first.coordinates[name], self.first):
                continue  # that has been said
            coordinate = self._coordinate(name)
            if isinstance(coordinate, Unusable):
                _warn_of_loss(name, coordinate.why)
            else:
                coordinates[name] = coordinate
        attributes = dict(self.first.attributes)
        if len({part.units for part in self.parts} - {""}) > 1:
            attributes.pop("units", None)
        return self.first._replace(coordinates=coordinates, attributes=attributes)


def join_files(
    inputs: InputFiles, first: Stored, axis: int, team: Team, stack: contextlib.ExitStack
) -> Stored:
    """The files' arrays one after the other along an axis. The first is open already. Collective."""
    if not first.shape:
        raise InputError(f"{first.address} is one number, which has no axis to join along; see --stack")
    model = Model(first, axis, team)
    parts = _compare_files(inputs, model, functools.partial(_summarise, inputs, model), team)
    _compare_what_the_first_lacks(inputs, parts, axis, team)
    coordinates = _JoinedFrame(inputs, model, parts, team)
    coordinates.warn_of_differences()

    dimensions = list(first.dimensions)
    if dimensions:
        name = dimensions[axis].name
        source = (tuple(inputs.paths), dimensions[axis].source or name)
        dimensions[axis] = Dimension(name, functools.cache(coordinates.labels), source)
    column = Joined(inputs, parts, axis)
    stack.callback(column.close)
    files = tuple(file for part in parts for file in part.files)
    return dataclasses.replace(
        first, column=column, files=files, dimensions=tuple(dimensions), frame=coordinates.frame
    )
