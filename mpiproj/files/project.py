"""Projecting a vector in a file."""

import contextlib
import os
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpiproj.checks.arguments import file_name
from mpiproj.checks.parameters import PER_ENTRY
from mpiproj.errors import InputError
from mpiproj.files.inputs import Inputs, open_inputs
from mpiproj.kernels.rebuild import count_nonzeros
from mpiproj.parallel.ranks import team_for
from mpiproj.parallel.team import Team
from mpiproj.projection import UNIT_SIMPLEX, check_call
from mpiproj.result import Summary, dense_chunk, from_chunk_counts, from_support, sparse_chunk
from mpiproj.routes import solve_block
from mpiproj.sets import ConvexSet
from mpiproj.sets.description import Solution
from mpiproj.storage.output import Output
from mpiproj.storage.results import header
from mpiproj.vectors.blocks import BUFFERED_STEP, Block, place

_HELD_BYTES = 1 << 25
"""So much of a rank's sparse piece is held between counting and writing it; the rest is made again."""


def project_file(
    source: str | os.PathLike,
    target: str | os.PathLike,
    onto: ConvexSet = UNIT_SIMPLEX,
    *,
    dataset: str | None = None,
    method: str = "auto",
    comm: Any = None,
    threads: int = 1,
    dense: bool = False,
    force: bool = False,
) -> Summary:
    """Project a vector in a file, of any size, and write a result file.

    Each rank streams its own part of the input and writes its own piece of the result. The result appears
    whole or not at all.

    Parameters
    ----------
    source : path
        An HDF5 or .npy file. netCDF-4 and MATLAB 7.3 files are HDF5.
    target : path
        The result file. An earlier result is replaced; an input never is.
    onto : Simplex, L1Ball, CappedSimplex or ParityPolytope, default ``Simplex()``
        Its weights and bounds are whole-length on every rank: arrays, or h5py datasets, which are streamed.
    dataset : str, optional
        By default the file's only array of data, or else "d".
    method, comm, threads
        As for `project`.
    dense : bool, default False
        Write every entry, as the dataset "v", not "indices" and "values".
    force : bool, default False
        Replace a `target` that is not a result of mpiproj.

    Returns
    -------
    dict
        The keys of ``mpiproj project --json``, also as attributes: size, nonzeros, tau, set, at_most,
        radius, dataset, method, ranks, threads, gathered, passes and seconds.

    Raises
    ------
    InputError
        For bad or unreadable input, or a refused target; on every rank.
    OSError
        If writing fails; on every rank.

    Examples
    --------
    >>> import numpy as np
    >>> import mpiproj
    >>> np.save("d.npy", [1.0, -1.0, 0.5])
    >>> summary = mpiproj.project_file("d.npy", "v.h5")
    >>> summary.nonzeros, summary["tau"]
    (2, 0.25)
    """
    began = time.perf_counter()
    with contextlib.ExitStack() as stack, team_for(comm, watched=True).together() as team:
        description = check_call(onto, method, threads, team)
        source, target = file_name(source, "source"), file_name(target, "target")
        facts = {"call": "project_file", "method": method, "target": target, "dense": bool(dense)}
        inputs = open_inputs(source, dataset, description, team, stack, facts)
        d, radius = inputs.d, inputs.parameters.radius
        output = Output(target, inputs.files, force, team, d.size * d.dtype.itemsize * bool(dense))
        block = inputs.block(team, stack)

        # Read, filter, gather, solve, broadcast.
        solution = solve_block(description, block, radius, method, team)
        costs = {"gathered": team.gathered, "passes": team.passes}
        nonzeros = _write(output, inputs, block, solution, description.name, method, dense, team)

        facts = {
            "set": description.name,
            "at_most": bool(description.switches),
            "radius": radius,
            "dataset": inputs.address.dataset or "",
            "method": method,
        }
        costs |= {"ranks": team.size, "threads": team.threads}
        seconds = time.perf_counter() - began
        return team.broadcast(
            Summary(size=block.size, nonzeros=nonzeros, tau=solution.tau, **facts, **costs, seconds=seconds)
        )


def _write(
    output: Output,
    inputs: Inputs,
    block: Block,
    solution: Solution,
    onto: str,
    method: str,
    dense: bool,
    team: Team,
) -> int:
    """Write this rank's piece of the result file, and return the number of non-zeros in all."""
    dtype, shape, dataset = block.dtype, inputs.d.shape, inputs.address.dataset or ""
    attributes = header(
        shape, solution.tau, onto, inputs.parameters.radius, dataset, method, inputs.attributes
    )
    datasets = {name: (shape, np.dtype(np.float64)) for name in inputs.copied}
    if dense:
        datasets["v"] = shape, dtype
    else:
        sparse = _SparsePiece(block, solution, team)
        datasets |= {"indices": ((sparse.total,), np.dtype(np.int64)), "values": ((sparse.total,), dtype)}
    with output.create(attributes, datasets) as piece:
        edges = block.offset, block.offset + block.length
        for name in inputs.copied:
            copy, column = piece(name, *edges), block.columns[1 + PER_ENTRY.index(name)]
            for start in range(*edges, BUFFERED_STEP):
                copy(start, column.read(start, min(start + BUFFERED_STEP, edges[1])))
        return _write_dense(piece("v", *edges), block, solution, team) if dense else sparse.write(piece)


def _count_nonzeros(v: NDArray) -> int:
    return int(np.count_nonzero(v)) if v.dtype.kind == "c" else count_nonzeros(v)


def _write_dense(write: Callable[[int, NDArray], None], block: Block, solution: Solution, team: Team) -> int:
    def work(start: int, stop: int, thread: int) -> int:
        write(block.offset + start, v := dense_chunk(block, solution, start, stop))
        return _count_nonzeros(v)

    return team.combine(sum(block.sweep(team, work, "write")))


class _SparsePiece:
    """A rank's non-zeros, which have to be counted before any rank knows where to write."""

    def __init__(self, block: Block, solution: Solution, team: Team) -> None:
        self.block, self.solution, self.team = block, solution, team
        whole = from_support(block, solution)
        self.held = {0: whole} if whole else {}
        self.room = _HELD_BYTES
        counts = {0: whole[0].size} if whole else from_chunk_counts(block, solution, team)
        self.counts = dict(block.sweep(team, self._count, "count")) if counts is None else counts
        self.first, self.total = place(sum(self.counts.values()), team)
        self.all_held = team.combine(all(start in self.held for start in self.counts), min)

    def _count(self, start: int, stop: int, thread: int) -> tuple[int, int]:
        if self.room <= 0:
            return start, _count_nonzeros(dense_chunk(self.block, self.solution, start, stop))
        indices, values = self.held[start] = sparse_chunk(self.block, self.solution, start, stop)
        self.room -= indices.nbytes + values.nbytes
        return start, indices.size

    def write(self, piece: Callable) -> int:
        edges = np.cumsum([self.first, *self.counts.values()]).tolist()
        positions = dict(zip(self.counts, edges, strict=False))
        writers = [piece(name, edges[0], edges[-1]) for name in ("indices", "values")]

        def work(start: int, stop: int = 0, thread: int = 0) -> None:
            if not self.counts[start]:
                return
            arrays = self.held.get(start) or sparse_chunk(self.block, self.solution, start, stop)
            if arrays[0].size != self.counts[start]:
                raise InputError("the input changed while it was being read; run again when it is complete")
            for write, array in zip(writers, arrays, strict=True):
                write(positions[start], array)

        if self.all_held:
            for start in self.counts:
                work(start)
        else:
            self.block.sweep(self.team, work, "write")
        return self.total
