"""The arrays of many files as one, with few of the files open at a time."""

import contextlib
import dataclasses
import functools
import threading
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.blocks import share
from mpiproj.arrays.boxes import Box, tile_shape
from mpiproj.arrays.columns import Column, Concatenated
from mpiproj.arrays.comparing import first_difference
from mpiproj.arrays.labels import MOST_HELD, Dimension
from mpiproj.errors import InputError, holding_warnings, warn
from mpiproj.parallel.team import Team
from mpiproj.storage.conventions import units_of
from mpiproj.storage.coordinates import Frame
from mpiproj.storage.input_files import InputFiles, Part
from mpiproj.storage.joined_frame import JoinedFrame
from mpiproj.storage.matching import Comparison, Model, why_not_joinable
from mpiproj.storage.stored import Stored

T = TypeVar("T")

_KEPT_OPEN = 4
"""Reading moves on from file to file, and seldom comes back further."""

_WORTH_OPENING = 1 << 17
"""Reading so many entries takes about as long as opening a file."""


def _reopen(inputs: InputFiles, path: str, stack: contextlib.ExitStack) -> Stored:
    with holding_warnings():  # they were given when it was first opened
        return inputs.open(path, stack)


def _changed(path: str) -> InputError:
    return InputError(f"{path} changed while it was being read; run again when it is complete")


class Joined(Concatenated):
    """The files' arrays one after the other along an axis. A file is opened when it is read."""

    on_disk = True
    compressed = True  # a few entries cost as much as many, since a file has to be opened for them

    def __init__(self, inputs: InputFiles, parts: Sequence[Part], axis: int) -> None:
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
                inputs = self.inputs._replace(dataset=part.dataset)
                column = _reopen(inputs, part.path, stack).column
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
            is_the_model = stored.address == model.stored.address
            if is_the_model:  # whose warnings were given when it was first opened
                held.clear()
            mismatch = f"{stored.address} does not match {model.stored.address}"
            if cause := why_not_joinable(stored, model.stored, model.axis):
                raise InputError(f"{mismatch}: {cause}")
            frame = stored.frame()
            comparison = Comparison(refusal=None) if is_the_model else model.compare(stored, frame)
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


def _summarise(
    inputs: InputFiles, model: Model, path: str, stored: Stored, frame: Frame, comparison: Comparison
) -> Part:
    coordinates = {}
    for name, coordinate in frame.coordinates.items():
        is_along = model.joined in coordinate.dimensions
        if is_along and coordinate.column.size * len(inputs.paths) > MOST_HELD:
            in_file = _LongCoordinate(inputs._replace(paths=[path]), name, coordinate.column)
            coordinates[name] = coordinate._replace(column=in_file)
        elif is_along or (name in comparison.differing and frame.is_scalar(coordinate)):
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
    return Part(
        path=path,
        dataset=stored.address.dataset if stored.address else None,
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


def _compare_what_the_first_lacks(inputs: InputFiles, parts: Sequence[Part], axis: int, team: Team) -> None:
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


def join_files(
    inputs: InputFiles, first: Stored, axis: int, team: Team, stack: contextlib.ExitStack
) -> Stored:
    """The files' arrays one after the other along an axis. The first is open already. Collective."""
    if not first.shape:
        raise InputError(f"{first.address} is one number, which has no axis to join along; see --stack")
    model = Model(first, axis, team)
    parts = _compare_files(inputs, model, functools.partial(_summarise, inputs, model), team)
    _compare_what_the_first_lacks(inputs, parts, axis, team)
    coordinates = JoinedFrame(inputs, model, parts, team)
    coordinates.warn_of_differences()

    dimensions = list(first.dimensions)
    if dimensions:
        name = dimensions[axis].name
        source = (tuple(inputs.paths), dimensions[axis].source or name)
        labels = functools.cache(coordinates.labels)
        dimensions[axis] = Dimension(name, labels, source, context=coordinates.context)
    column = Joined(inputs, parts, axis)
    stack.callback(column.close)
    files = tuple(file for part in parts for file in part.files)
    return dataclasses.replace(
        first, column=column, files=files, dimensions=tuple(dimensions), frame=coordinates.frame
    )
