"""Projecting all of a file as one vector: read, filter, gather, solve, broadcast, and write."""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from mpiproj.arrays.blocks import Block
from mpiproj.arrays.columns import FLOAT64
from mpiproj.arrays.parameters import as_block
from mpiproj.errors import InputError
from mpiproj.files.inputs import Inputs, share_as_one_vector
from mpiproj.files.writing import Tally, result_file, sparse_datasets
from mpiproj.parallel.team import Team
from mpiproj.solve.problem import (
    Solution,
    SparseEntries,
    count_stored,
    counts_from_search,
    dense_chunk,
    entries_from_support,
    sparse_chunk,
)
from mpiproj.solve.routes import solve_block
from mpiproj.storage.coordinates import Frame
from mpiproj.storage.layout import Dataset
from mpiproj.storage.output import Draft, Output

_HELD_BYTES = 1 << 25
"""So much of a rank's sparse piece is held between counting and writing it; the rest is made again."""

_OpenResult = Callable[[dict[str, Dataset], Frame], contextlib.AbstractContextManager[Draft]]
"""Starts the result file, given its own datasets. Collective."""


def project_one_vector(
    inputs: Inputs, method: str, output: Output, team: Team, stack: contextlib.ExitStack, *, dense: bool
) -> Tally:
    """Find tau, and then write this rank's piece of the result. Collective."""
    d, parameters, extent = share_as_one_vector(inputs, team, stack)
    block = as_block(d, inputs.dtype, parameters, extent)
    radius = float(np.ravel(parameters.radius)[0])  # along axes that span all of d, it may be an array of one
    solution = solve_block(inputs.onto, block, radius, method, team)
    # The summary gives the search's costs, so they are taken before writing adds to them.
    passes = team.passes
    gathered = team.gathered

    open_result = functools.partial(_open_result, output, inputs, solution, method, team)
    if dense:
        nonzeros = _write_dense(block, solution, inputs, open_result, team)
    else:
        nonzeros = _write_sparse(block, solution, open_result, team)
    is_skipped = math.isnan(solution.tau) and team.rank == 0  # the ranks' counts are added up
    return Tally(nonzeros, int(is_skipped), passes, gathered, solution.tau)


@contextlib.contextmanager
def _open_result(
    output: Output,
    inputs: Inputs,
    solution: Solution,
    method: str,
    team: Team,
    datasets: dict[str, Dataset],
    frame: Frame,
) -> Iterator[Draft]:
    """tau is an attribute; but if axes were given it is a dataset, as for many vectors. Collective."""
    facts: dict[str, Any] = {"method": method}
    if inputs.axes:
        datasets["tau"] = Dataset(inputs.axes.across(inputs.d.shape), FLOAT64)
    else:
        facts["tau"] = solution.tau
    if solution.gives_nan:
        facts["nan_policy"] = inputs.onto.nan_policy
    with result_file(output, inputs, inputs.d.shape, facts, datasets, frame, team) as draft:
        if inputs.axes and team.rank == 0:
            write_tau = draft.range_writer("tau", 0, 1)
            write_tau(0, np.array([solution.tau]))
        yield draft


def _write_dense(
    block: Block, solution: Solution, inputs: Inputs, open_result: _OpenResult, team: Team
) -> int:
    """Returns the number of this rank's non-zeros. Collective."""
    extent = block.locate(team)
    with open_result({"v": Dataset(inputs.d.shape, block.dtype)}, inputs.d.frame()) as draft:
        write = draft.range_writer("v", extent.start, extent.stop)

        def write_chunk(start: int, stop: int, thread: int) -> int:
            v = dense_chunk(block, solution, start, stop)
            write(extent.start + start, v)
            return count_stored(v)

        return sum(block.sweep(team, write_chunk, "write"))


class _CountedChunks(NamedTuple):
    """By the start of each chunk of a block: the number of its non-zeros, and for some chunks those themselves."""

    counts: dict[int, int]
    held: dict[int, SparseEntries]


def _count_nonzeros(block: Block, solution: Solution, team: Team) -> _CountedChunks:
    """Count from what the search has seen if that is enough, and else by a pass over d. Collective."""
    entries = entries_from_support(solution)
    if entries is not None:
        return _CountedChunks({0: entries.indices.size}, {0: entries})
    counts = counts_from_search(block, solution, team)
    if counts is not None:
        return _CountedChunks(counts, {})

    held = {}
    room = _HELD_BYTES

    def count(start: int, stop: int, thread: int) -> tuple[int, int]:
        nonlocal room
        if room <= 0:
            return start, count_stored(dense_chunk(block, solution, start, stop))
        entries = sparse_chunk(block, solution, start, stop)
        held[start] = entries
        room -= entries.indices.nbytes + entries.values.nbytes
        return start, entries.indices.size

    return _CountedChunks(dict(block.sweep(team, count, "count")), held)


def _write_sparse(block: Block, solution: Solution, open_result: _OpenResult, team: Team) -> int:
    """Returns the number of this rank's non-zeros. All are counted before any rank knows where to write. Collective."""
    offset = block.locate(team).start
    counts, held = _count_nonzeros(block, solution, team)
    own_count = sum(counts.values())
    first, total = team.locate(own_count)
    positions = dict(zip(counts, itertools.accumulate(counts.values(), initial=first), strict=False))
    # A sweep is collective, so either all ranks make one or none.
    all_are_held = team.combine(held.keys() == counts.keys(), min)

    with open_result(sparse_datasets(total, block.dtype), Frame()) as draft:
        write_indices = draft.range_writer("indices", first, first + own_count)
        write_values = draft.range_writer("values", first, first + own_count)

        def write(start: int, entries: SparseEntries) -> None:
            if entries.indices.size != counts[start]:
                raise InputError("the input changed while it was being read; run again when it is complete")
            np.add(entries.indices, offset, out=entries.indices)
            write_indices(positions[start], entries.indices)
            write_values(positions[start], entries.values)

        def write_chunk(start: int, stop: int, thread: int) -> None:
            if counts[start]:
                write(start, held[start] if start in held else sparse_chunk(block, solution, start, stop))

        if all_are_held:
            for start in counts:
                write(start, held[start])
        else:
            block.sweep(team, write_chunk, "write")
    return own_count
