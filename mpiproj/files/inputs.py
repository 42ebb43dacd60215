"""The inputs of a job on files: d and its parameters, opened and known to fit."""

import contextlib
import dataclasses
import math
import os
import zlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpiproj.arguments import axes_of, file_name
from mpiproj.arrays.axes import Axes
from mpiproj.arrays.blocks import Block, split_among_ranks
from mpiproj.arrays.columns import (
    FLOAT64,
    Column,
    Converted,
    InMemory,
    without_repeats,
    working_column,
    working_type,
)
from mpiproj.errors import InputError
from mpiproj.parallel.agreement import agree
from mpiproj.parallel.team import Team
from mpiproj.sets.call import check_type
from mpiproj.sets.checks import PER_ENTRY, Parameters, pair_parameters, resolve_parameters
from mpiproj.sets.description import Description
from mpiproj.sets.pairing import positions_of
from mpiproj.storage.foreign import files_behind, open_lazily
from mpiproj.storage.joining import join_files, misfit, the_same_in_all
from mpiproj.storage.reorder import in_c_order
from mpiproj.storage.source import open_vector
from mpiproj.storage.stored import Address, Stored


class MissingCount:
    """The entries of d that are masked, or NaN where that is allowed, among those that have been read."""

    def __init__(self, counts_nan: bool) -> None:
        self._counts_nan, self._ranges = counts_nan, dict[int, tuple[int, int]]()

    def note(self, start: int, piece: NDArray) -> None:
        """Count a piece that fills a range. Later passes may cut the ranges otherwise."""
        if piece.size and start not in self._ranges:
            missing = np.ma.getmask(piece) if type(piece) is not np.ndarray else False
            missing = missing | np.isnan(np.asarray(piece)) if self._counts_nan else missing
            self._ranges[start] = start + piece.size, int(np.count_nonzero(missing))

    @property
    def total(self) -> int:
        total = end = 0
        for start, (stop, count) in sorted(self._ranges.items()):
            total, end = (total + count, stop) if start >= end else (total, end)
        return total


class Counted(Converted):
    """A column that counts its missing entries as they are read."""

    def __init__(self, source: Column, count: MissingCount) -> None:
        super().__init__(source, lambda piece: piece, source.dtype)
        self.count = count

    def read(self, start: int, stop: int) -> NDArray:
        self.count.note(start, piece := self.source.read(start, stop))
        return piece


@dataclasses.dataclass(frozen=True)
class Inputs:
    """An open problem, and what a result file has to record about it."""

    d: Stored
    onto: Description
    axes: Axes | None
    parameters: Parameters
    files: list[str]
    attributes: dict[str, Any]
    """The switches, and the parameters that are numbers or that can be found again in a file."""
    copies: dict[str, Column]
    """The parameters that have to be stored with the result."""
    missing: MissingCount

    @property
    def dtype(self) -> np.dtype:
        return working_type(self.d.column.dtype)

    @property
    def dataset(self) -> str | None:
        """The name of d in its file, as results and summaries give it."""
        return (self.d.address.dataset or "") if self.d.address else None

    @property
    def vectors(self) -> int:
        return math.prod(self.axes.across(self.d.shape)) if self.axes else 1

    def one_vector(self, team: Team, stack: contextlib.ExitStack) -> tuple[Block, float]:
        """This rank's share of all of d, and the radius. An input that has to be reordered is read here. Collective."""
        given = zip(PER_ENTRY, self.parameters.columns(self.d.column.size), strict=True)
        columns = [column and in_c_order(column, name, stack) for name, column in given]
        d = Counted(in_c_order(self.d.column, str(self.d.address), stack), self.missing)
        block = split_among_ranks((working_column(d, self.dtype, self.onto.fill(columns[3])), *columns), team)
        return block, float(np.ravel(self.parameters.radius)[0])


def paths_of(source: Any) -> list[str]:
    """One path or several."""
    paths = list(source) if isinstance(source, list | tuple) else [source]
    if not paths:
        raise InputError("source is an empty list; give at least one file")
    return [file_name(path, "source") for path in paths]


def refuse_a_forgotten_target(target: str, paths: Sequence[str], dataset: str | None) -> None:
    """With several inputs, an output that could be one more of them most likely is."""
    with contextlib.ExitStack() as stack:
        try:
            first = open_vector(Address(paths[0], dataset), stack)
            assert first.address
            last = open_vector(Address(target, first.address.dataset), stack)
        except InputError:
            return
        if not misfit(last, first, 0):
            raise InputError(
                f"{target} could be one more of the inputs, and is not replaced, even with --force; is OUT missing? "
                "If it is meant, remove it first"
            )


def _joined_axis(own: Stored, first: Stored, axes: tuple[int, ...] | None) -> int | None:
    """The axis of a parameter in the first input that lies along the first axis of d there."""
    names, wanted = [each.name for each in own.dimensions], [each.name for each in first.dimensions]
    if names and all(names) and set(names) <= set(wanted):
        return names.index(wanted[0]) if wanted[0] in names else None
    if axes is None:
        return 0 if own.shape and own.column.size == first.column.size else None
    positions = positions_of(len(own.shape), len(first.shape), axes)
    return 0 if positions and positions[0] == 0 and own.shape[0] == first.shape[0] else None


def open_parameters(
    parameters: Mapping[str, Any],
    paths: Sequence[str],
    joined_axis: Callable[[Stored], int | None],
    team: Team,
    stack: contextlib.ExitStack,
) -> tuple[dict[str, Any], list[str], set[str]]:
    """The parameters, opened if they lie outside memory; their files; and those whose address has no file. Collective.

    Those are in the inputs. Several inputs' copies are joined along `joined_axis`, or without one must be the same.
    """
    opened, files, in_input = {}, list[str](), set[str]()
    for name, given in parameters.items():
        if is_own := isinstance(given, Address) and not given.file:
            in_input.add(name)
        value = open_lazily(Address(paths[0], given.dataset) if is_own else given, name, stack)
        if value and is_own and len(paths) > 1:
            along = joined_axis(value)
            value = (
                the_same_in_all(paths, value, team)
                if along is None
                else join_files(paths, given.dataset, value, along, team, stack)
            )
        opened[name] = value or given
        files += value.files if value else files_behind(given)
    return opened, files, in_input


def address_attributes(name: str, address: Address, in_input: set[str]) -> dict[str, Any]:
    """How a result records where a parameter is."""
    path = "" if name in in_input else os.path.abspath(address.file)
    return {f"{name}_file": path, f"{name}_dataset": address.dataset or ""}


def recorded(
    onto: Description, parameters: Parameters, axes: Axes | None, in_input: set[str]
) -> tuple[dict[str, Any], dict[str, Column]]:
    """A result's attributes for the parameters, and those that it has to hold itself."""
    attributes, copies = dict[str, Any](onto.switches), dict[str, Column]()
    for name, value in parameters._asdict().items():
        if name != "radius" and onto.per_entry.get(name) is None:
            continue
        if isinstance(value, float):
            attributes[name] = value
        elif isinstance(value, np.ndarray):
            copies[name] = working_column(InMemory(without_repeats(value) if axes else value), FLOAT64)
        elif value.address is None:
            copies[name] = working_column(value.column, FLOAT64)
        else:
            attributes |= address_attributes(name, value.address, in_input)
            attributes |= {"paired": True} if value.paired else {}
    return attributes, copies


def open_inputs(
    paths: Sequence[str],
    dataset: str | None,
    onto: Description,
    axis: Any,
    team: Team,
    stack: contextlib.ExitStack,
    facts: dict[str, Any],
) -> Inputs:
    """Open a problem, and check that the ranks agree on it and on the further `facts`. Collective.

    A parameter whose address has no file is in the input itself.
    """
    if dataset is not None and not isinstance(dataset, str):
        raise InputError(f"dataset must be a name, not {type(dataset).__name__}")
    more = f" and {len(paths) - 1} more, of checksum {zlib.crc32(ascii(paths).encode())}" * (len(paths) > 1)
    agree(team, facts | {"input": f"{Address(paths[0], dataset)}{more}", "set": onto.title})
    d = first = open_vector(Address(paths[0], dataset), stack)
    if len(paths) > 1:
        d = join_files(paths, dataset, first, 0, team, stack)
    if not d.column.size:
        raise InputError(f"{d.address} is empty; there is nothing to project")
    check_type(d.column.dtype, onto, str(d.address))
    inner = None if axis is None else axes_of(axis, len(d.shape), [each.name for each in d.dimensions])
    axes = None if inner is None else Axes.of(inner, len(d.shape))

    opened, behind, in_input = open_parameters(
        onto.per_entry, paths, lambda own: _joined_axis(own, first, inner), team, stack
    )
    for name, value in opened.items() if len(paths) == 1 else ():
        if isinstance(value, Stored) and value.address and os.path.samefile(value.address.file, paths[0]):
            in_input.add(name)
    files = [*d.files, *files_behind(onto.radius), *behind]
    onto = pair_parameters(onto._replace(per_entry=opened), d.dimensions, d.shape, inner)
    parameters = resolve_parameters(onto, d.shape, inner, axes and axes.across(d.shape))
    attributes, copies = recorded(onto, parameters, axes, in_input)
    attributes |= {"inputs": len(paths)} if len(paths) > 1 else {}
    shapes, radius = {name: column.shape for name, column in copies.items()}, parameters.radius
    described: dict[str, Any] = {"input": f"{d.address} {d.column.dtype} {d.shape}", "axis": inner}
    described["radius"] = (
        radius
        if np.isscalar(radius)
        else f"an array of checksum {zlib.crc32(without_repeats(radius).tobytes())}"
    )
    agree(team, described | {"weights and bounds": str(({**attributes, "radius": ""}, shapes))})
    return Inputs(
        d, onto, axes, parameters, files, attributes, copies, MissingCount(onto.nan_policy != "raise")
    )
