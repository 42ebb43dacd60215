"""The inputs of a job on files: d and its parameters, opened and known to fit."""

import contextlib
import dataclasses
import math
import os
import zlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.arguments import axes_of, file_name
from mpiproj.arrays.blocks import split_among_ranks
from mpiproj.arrays.boxes import Axes
from mpiproj.arrays.columns import (
    FLOAT64,
    Column,
    Converted,
    InMemory,
    as_column,
    without_repeats,
    working_column,
    working_type,
)
from mpiproj.arrays.parameters import PER_ENTRY, Parameters
from mpiproj.errors import InputError
from mpiproj.parallel.agreement import agree
from mpiproj.parallel.team import Team
from mpiproj.sets.call import check_type
from mpiproj.sets.checks import resolve_parameters
from mpiproj.sets.description import Description
from mpiproj.sets.pairing import pair_parameters, positions_of
from mpiproj.storage.foreign import files_behind, open_lazily
from mpiproj.storage.joining import check_same_in_all, join_files
from mpiproj.storage.reorder import in_c_order
from mpiproj.storage.source import open_array
from mpiproj.storage.stored import Address, Stored


class MissingCount:
    """The entries of d that are masked, or NaN where that is allowed, among those that have been read."""

    def __init__(self, counts_nan: bool) -> None:
        self._counts_nan = counts_nan
        self._ranges: dict[int, tuple[int, int]] = {}
        """By the start of a range: its stop, and its count."""

    def note(self, start: int, piece: NDArray) -> None:
        """Count a piece that fills a range."""
        if not piece.size or start in self._ranges:
            return
        is_missing = False if type(piece) is np.ndarray else np.ma.getmask(piece)
        if self._counts_nan:
            is_missing = is_missing | np.isnan(np.asarray(piece))
        self._ranges[start] = start + piece.size, int(np.count_nonzero(is_missing))

    @property
    def total(self) -> int:
        total = 0
        counted_up_to = 0
        for start, (stop, count) in sorted(self._ranges.items()):
            if start >= counted_up_to:  # a later pass may have cut the same entries otherwise
                total += count
                counted_up_to = stop
        return total


class Counted(Converted):
    """A column that counts its missing entries as they are read."""

    def __init__(self, source: Column, count: MissingCount) -> None:
        super().__init__(source, lambda piece: piece, source.dtype)
        self.count = count

    def read(self, start: int, stop: int) -> NDArray:
        piece = self.source.read(start, stop)
        self.count.note(start, piece)
        return piece


class Record(NamedTuple):
    """What a result file has to say of its problem, so that `verify` can open it again."""

    attributes: dict[str, Any]
    """The switches, and the parameters that are numbers or that can be found again in a file."""
    copies: dict[str, Column]
    """The parameters that have to be stored with the result."""


@dataclasses.dataclass(frozen=True)
class Inputs:
    """An open problem."""

    d: Stored
    onto: Description
    axes: Axes | None
    parameters: Parameters
    files: list[str]
    """All that the job reads, and so must not replace."""
    record: Record
    missing: MissingCount

    @property
    def dtype(self) -> np.dtype:
        return working_type(self.d.column.dtype)

    @property
    def dataset(self) -> str | None:
        """The name of d in its file, as results and summaries give it."""
        if self.d.address is None:
            return None
        return self.d.address.dataset or ""

    @property
    def vectors(self) -> int:
        return math.prod(self.axes.across(self.d.shape)) if self.axes else 1


class SharedVector(NamedTuple):
    """All of d as one vector. Its columns are whole-length, and ready for each rank to read its own block."""

    d: Column
    parameters: Parameters
    lengths: tuple[int, ...]
    """Of the ranks' blocks."""


def share_as_one_vector(inputs: Inputs, team: Team, stack: contextlib.ExitStack) -> SharedVector:
    """Give each rank a range of d in C order. An input that has to be reordered is read here. Collective."""
    parameters = inputs.parameters.with_arrays(lambda name, array: in_c_order(as_column(array), name, stack))
    d = Counted(in_c_order(inputs.d.column, str(inputs.d.address), stack), inputs.missing)
    return SharedVector(d, parameters, split_among_ranks(d, list(parameters.arrays.values()), team))


def paths_of(source: Any) -> list[str]:
    """One path or several."""
    paths = list(source) if isinstance(source, list | tuple) else [source]
    if not paths:
        raise InputError("source is an empty list; give at least one file")
    return [file_name(path, "source") for path in paths]


def _joined_axis(parameter: Stored, d: Stored, axes: tuple[int, ...] | None) -> int | None:
    """The axis of a parameter that lies along the first axis of d, if one does. Both are those of the first input."""
    names = [dimension.name for dimension in parameter.dimensions]
    names_of_d = [dimension.name for dimension in d.dimensions]
    if names and all(names) and set(names) <= set(names_of_d):
        return names.index(names_of_d[0]) if names_of_d[0] in names else None
    if axes is None:
        is_per_entry = parameter.shape and parameter.column.size == d.column.size
        return 0 if is_per_entry else None
    positions = positions_of(len(parameter.shape), len(d.shape), axes)
    lies_along_first = positions and positions[0] == 0 and parameter.shape[0] == d.shape[0]
    return 0 if lies_along_first else None


class OpenParameters(NamedTuple):
    values: dict[str, Any]
    """By name: a `Stored` for each that lies outside memory, and the others as they were given."""
    files: list[str]
    in_input: set[str]
    """The names of those that are datasets of the input itself."""


def open_parameters(
    parameters: Mapping[str, Any],
    paths: Sequence[str],
    joined_axis: Callable[[Stored], int | None],
    team: Team,
    stack: contextlib.ExitStack,
) -> OpenParameters:
    """Open the parameters that lie outside memory. Collective.

    An address without a file is in the inputs. Several inputs' copies of it are joined along its `joined_axis`, or
    without one must be the same.
    """

    def open_in_inputs(dataset: str | None) -> Stored:
        first = open_array(Address(paths[0], dataset), stack)
        if len(paths) == 1:
            return first
        axis = joined_axis(first)
        if axis is None:
            return check_same_in_all(paths, first, team)
        return join_files(paths, dataset, first, axis, team, stack)

    opened = OpenParameters({}, [], set())
    for name, given in parameters.items():
        if isinstance(given, Address) and not given.file:
            opened.in_input.add(name)
            stored: Stored | None = open_in_inputs(given.dataset)
        else:
            stored = open_lazily(given, name, stack)
        opened.values[name] = given if stored is None else stored
        opened.files.extend(files_behind(given) if stored is None else stored.files)
    return opened


def address_attributes(name: str, address: Address, in_input: set[str]) -> dict[str, Any]:
    """How a result records where a parameter is."""
    path = "" if name in in_input else os.path.abspath(address.file)
    return {f"{name}_file": path, f"{name}_dataset": address.dataset or ""}


def record_parameters(
    onto: Description, parameters: Parameters, axes: Axes | None, in_input: set[str]
) -> Record:
    """How a result records a set, whose opened parameters have been resolved to these."""
    record = Record(dict(onto.switches), {})
    given_names = [name for name in PER_ENTRY if onto.per_entry.get(name) is not None]
    for name in ("radius", *given_names):
        value = getattr(parameters, name)
        if isinstance(value, float):
            record.attributes[name] = value
        elif isinstance(value, np.ndarray):
            record.copies[name] = working_column(InMemory(without_repeats(value) if axes else value), FLOAT64)
        elif onto.per_entry[name].address is None:
            record.copies[name] = working_column(value, FLOAT64)
        else:
            stored = onto.per_entry[name]
            record.attributes.update(address_attributes(name, stored.address, in_input))
            if stored.paired:
                record.attributes["paired"] = True
    return record


def _agree_on_names(paths: Sequence[str], dataset: str | None, facts: dict[str, Any], team: Team) -> None:
    """Ranks that open different files would go on to different collectives, so this comes first. Collective."""
    words = str(Address(paths[0], dataset))
    if len(paths) > 1:
        words += f" and {len(paths) - 1} more, of checksum {zlib.crc32(ascii(paths).encode())}"
    agree(team, facts | {"input": words})


def _agree_on_contents(inputs: Inputs, team: Team) -> None:
    """One name may mean different files on different hosts, and parameters may come from memory. Collective."""
    d = inputs.d
    radius = inputs.parameters.radius
    if not np.isscalar(radius):
        radius = f"an array of checksum {zlib.crc32(without_repeats(radius).tobytes())}"
    others = {**inputs.record.attributes, "radius": ""}
    shapes = {name: column.shape for name, column in inputs.record.copies.items()}
    facts = {
        "input": f"{d.address} {d.column.dtype} {d.shape}",
        "axis": inputs.axes.inner if inputs.axes else None,
        "radius": radius,
        "weights and bounds": str((others, shapes)),
    }
    agree(team, facts)


def open_inputs(
    paths: Sequence[str],
    dataset: str | None,
    onto: Description,
    axis: Any,
    team: Team,
    stack: contextlib.ExitStack,
    facts: dict[str, Any],
) -> Inputs:
    """Open a problem, and check that the ranks agree on it and on the further `facts`. Collective."""
    if dataset is not None and not isinstance(dataset, str):
        raise InputError(f"dataset must be a name, not {type(dataset).__name__}")
    _agree_on_names(paths, dataset, facts | {"set": onto.title}, team)

    first = open_array(Address(paths[0], dataset), stack)
    d = first if len(paths) == 1 else join_files(paths, dataset, first, 0, team, stack)
    if not d.column.size:
        raise InputError(f"{d.address} is empty; there is nothing to project")
    check_type(d.column.dtype, onto, str(d.address))
    inner = (
        None if axis is None else axes_of(axis, len(d.shape), [dimension.name for dimension in d.dimensions])
    )
    axes = None if inner is None else Axes.of(inner, len(d.shape))

    opened = open_parameters(
        onto.per_entry, paths, lambda stored: _joined_axis(stored, first, inner), team, stack
    )
    if len(paths) == 1:  # a parameter that names the input's file is found again when that has moved
        for name, value in opened.values.items():
            if isinstance(value, Stored) and value.address and os.path.samefile(value.address.file, paths[0]):
                opened.in_input.add(name)
    files = [*d.files, *files_behind(onto.radius), *opened.files]
    onto = pair_parameters(onto._replace(per_entry=opened.values), d.dimensions, d.shape, inner)
    parameters = resolve_parameters(onto, d.shape, inner, vectors=axes.across(d.shape) if axes else None)

    record = record_parameters(onto, parameters, axes, opened.in_input)
    if len(paths) > 1:
        record.attributes["inputs"] = len(paths)
    missing = MissingCount(counts_nan=onto.nan_policy != "raise")
    inputs = Inputs(d, onto, axes, parameters, files, record, missing)
    _agree_on_contents(inputs, team)
    return inputs
