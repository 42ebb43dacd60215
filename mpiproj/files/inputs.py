"""The inputs of a job on files: d and its parameters, opened and known to fit."""

import contextlib
import dataclasses
import math
import os
import zlib
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from mpiproj.arguments import axes_of, file_name
from mpiproj.arrays.blocks import Extent, split_among_ranks
from mpiproj.arrays.boxes import Axes
from mpiproj.arrays.columns import (
    Column,
    as_column,
    working_type,
)
from mpiproj.arrays.labels import Rules
from mpiproj.arrays.parameters import Parameters
from mpiproj.errors import InputError
from mpiproj.files.missing import Counted, MissingCount
from mpiproj.files.radii import describe_radius, open_radius
from mpiproj.files.record import Record, record_inputs, record_parameters
from mpiproj.parallel.agreement import agree
from mpiproj.parallel.team import Team
from mpiproj.sets.call import check_type
from mpiproj.sets.checks import resolve_parameters
from mpiproj.sets.description import Description
from mpiproj.sets.pairing import pair_parameters, positions_of
from mpiproj.storage.foreign import files_behind, open_lazily
from mpiproj.storage.input_files import InputFiles, as_older_releases_saw, with_new_axis
from mpiproj.storage.joining import check_same_in_all, first_other_copy, join_files
from mpiproj.storage.reorder import in_c_order
from mpiproj.storage.stored import Address, Stored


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
    extent: Extent
    """Of this rank's block."""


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


def input_files(source: Any, dataset: Any, stack: Any) -> InputFiles:
    """A public call's arguments, checked."""
    paths = paths_of(source)
    if dataset is not None and not isinstance(dataset, str):
        raise InputError(f"dataset must be a name, not {type(dataset).__name__}")
    if stack is not None and not (isinstance(stack, str) and stack):
        raise InputError(f"stack must be the name of the new axis, not {stack!r}")
    return InputFiles(paths, dataset, new_axis=stack)


def rules_for(source: InputFiles, team: Team) -> Rules:
    return Rules(team, source.of_older_result)


def _joined_axis(parameter: Stored, d: Stored, axes: tuple[int, ...] | None) -> int | None:
    """The axis of a parameter that lies along the first axis of d, if one does. Both are those of the first input."""
    names = parameter.names
    if names and all(names) and set(names) <= set(d.names):
        return names.index(d.names[0]) if d.names[0] in names else None
    if axes is None:
        is_per_entry = parameter.shape and parameter.column.size == d.column.size
        return 0 if is_per_entry else None
    positions = positions_of(len(parameter.shape), len(d.shape), axes)
    lies_along_first = positions and positions[0] == 0 and parameter.shape[0] == d.shape[0]
    return 0 if lies_along_first else None


def open_same_in_all(source: InputFiles, team: Team, stack: contextlib.ExitStack) -> Stored:
    """Open an array of which each input must have a copy. Collective."""
    source = source._replace(new_axis=None)
    first = source.open(source.paths[0], stack)
    if source.are_joined:
        check_same_in_all(source, first, team)
    return first


def open_like_d(
    source: InputFiles, d: Stored, axes: tuple[int, ...] | None, team: Team, stack: contextlib.ExitStack
) -> Stored:
    """Open a parameter that is a dataset of the inputs, and join it as d is, whose first part this is. Collective."""
    unstacked = source._replace(new_axis=None)
    first = unstacked.open(source.paths[0], stack)
    if not source.are_joined:
        return first
    if source.new_axis is None:
        axis = _joined_axis(first, d, axes)
        if axis is not None:
            return join_files(source, first, axis, team, stack)
    else:
        # Each file's copy serves that file's part of d, if it is clear how it lies along that.
        has_names = all(first.names) and len(first.names) == len(first.shape)
        is_named = has_names and set(first.names) <= set(d.names)
        if is_named and first_other_copy(unstacked, first, team) is None:
            return first
        if is_named or first.shape == d.shape[1:]:
            return join_files(source, with_new_axis(first, source.new_axis), 0, team, stack)
    check_same_in_all(unstacked, first, team)
    return first


class OpenParameters(NamedTuple):
    values: dict[str, Any]
    """By name: a `Stored` for each that lies outside memory, and the others as they were given."""
    files: list[str]
    in_input: set[str]
    """The names of those that are datasets of the input itself."""


def files_of(value: Any) -> Iterable[str]:
    """Those that a parameter is read from, whether or not it has been opened."""
    return value.files if isinstance(value, Stored) else files_behind(value)


def open_parameters(
    parameters: Mapping[str, Any],
    source: InputFiles,
    open_in_inputs: Callable[[InputFiles], Stored],
    stack: contextlib.ExitStack,
) -> OpenParameters:
    """Open the parameters that lie outside memory. An address without a file is in the inputs. Collective."""
    opened = OpenParameters({}, [], set())
    for name, given in parameters.items():
        if isinstance(given, Address) and not given.file:
            opened.in_input.add(name)
            stored: Stored | None = open_in_inputs(source._replace(dataset=given.dataset))
        else:
            stored = open_lazily(given, name, stack)
            if stored and source.of_older_result:
                stored = as_older_releases_saw(stored)
        opened.values[name] = given if stored is None else stored
        opened.files.extend(files_of(opened.values[name]))
    return opened


def _agree_on_names(source: InputFiles, facts: dict[str, Any], team: Team) -> None:
    """Ranks that open different files would go on to different collectives, so this comes first. Collective."""
    paths = source.paths
    words = str(Address(paths[0], source.dataset))
    if len(paths) > 1:
        words += f" and {len(paths) - 1} more, of checksum {zlib.crc32(ascii(paths).encode())}"
    agree(team, facts | {"input": words, "stack": source.new_axis})


def _agree_on_contents(inputs: Inputs, team: Team) -> None:
    """One name may mean different files on different hosts, and parameters may come from memory. Collective."""
    d = inputs.d
    others = {**inputs.record.attributes, "radius": ""}
    shapes = {name: column.shape for name, column in inputs.record.copies.items()}
    facts = {
        "input": f"{d.address} {d.column.dtype} {d.shape}",
        "axis": inputs.axes.inner if inputs.axes else None,
        "radius": describe_radius(inputs.parameters.radius),
        "weights and bounds": str((others, shapes)),
    }
    agree(team, facts)


def open_inputs(
    source: InputFiles,
    onto: Description,
    axis: Any,
    team: Team,
    stack: contextlib.ExitStack,
    facts: dict[str, Any],
) -> Inputs:
    """Open a problem, and check that the ranks agree on it and on the further `facts`. Collective."""
    _agree_on_names(source, facts | {"set": onto.title}, team)
    first = source.open(source.paths[0], stack)
    d = join_files(source, first, 0, team, stack) if source.are_joined else first
    if not d.column.size:
        raise InputError(f"{d.address} is empty; there is nothing to project")
    check_type(d.column.dtype, onto, str(d.address))
    inner = None if axis is None else axes_of(axis, len(d.shape), d.names)
    axes = None if inner is None else Axes.of(inner, len(d.shape))

    opened = open_parameters(
        onto.per_entry, source, lambda each: open_like_d(each, first, inner, team, stack), stack
    )
    if not source.are_joined:  # a parameter that names the input's file is found again when that has moved
        for name, value in opened.values.items():
            address = value.address if isinstance(value, Stored) else None
            if address and os.path.samefile(address.file, source.paths[0]):
                opened.in_input.add(name)
    radius = open_radius(onto.radius, source, d, axes, team, stack)
    files = [*d.files, *files_of(radius), *opened.files]
    onto = onto._replace(radius=radius, per_entry=opened.values)
    onto = pair_parameters(onto, d.dimensions, d.shape, inner, rules_for(source, team))
    parameters = resolve_parameters(onto, d.shape, inner, vectors=axes.across(d.shape) if axes else None)

    record = record_parameters(onto, parameters, d.shape, axes, opened.in_input, team)
    record_inputs(record, source, d, opened.values.values(), is_paired="paired" in record.attributes)
    missing = MissingCount(counts_nan=onto.nan_policy != "raise")
    inputs = Inputs(d, onto, axes, parameters, files, record, missing)
    _agree_on_contents(inputs, team)
    return inputs
