"""Projecting all of a file as one vector."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from mpiproj.arrays.blocks import Block, offset_and_total
from mpiproj.arrays.columns import FLOAT64
from mpiproj.errors import InputError
from mpiproj.files.inputs import Inputs
from mpiproj.files.writing import result_file, sparse_datasets
from mpiproj.parallel.team import Team
from mpiproj.result import count_stored, dense_chunk, from_chunk_counts, from_support, sparse_chunk
from mpiproj.sets.description import Solution
from mpiproj.solve.routes import solve_block
from mpiproj.storage.coordinates import Frame
from mpiproj.storage.layout import Dataset
from mpiproj.storage.output import Draft, Output

_HELD_BYTES = 1 << 25
"""So much of a rank's sparse piece is held between counting and writing it; the rest is made again."""


class OneVector:
    """The job on one rank. Making it reads, filters, gathers, solves and broadcasts. Collective."""

    nonzeros = 0

    def __init__(self, inputs: Inputs, method: str, team: Team, stack: contextlib.ExitStack) -> None:
        self.inputs, self.team, (self.block, radius) = inputs, team, inputs.one_vector(team, stack)
        self.solution = solve_block(inputs.onto, self.block, radius, method, team)
        self.passes, self.gathered, self.tau = team.passes, team.gathered, self.solution.tau
        self.skipped = int(math.isnan(self.tau) and team.rank == 0)
        self.facts: dict[str, Any] = {"method": method} | ({} if inputs.axes else {"tau": self.tau})
        self.facts |= {"nan_policy": inputs.onto.nan_policy} if self.solution.gives_nan else {}

    @contextlib.contextmanager
    def _file(self, output: Output, datasets: dict[str, Dataset], frame: Frame) -> Iterator[Draft]:
        inputs = self.inputs
        datasets |= {"tau": Dataset(inputs.axes.across(inputs.d.shape), FLOAT64)} if inputs.axes else {}
        with result_file(output, inputs, inputs.d.shape, self.facts, datasets, frame, self.team) as draft:
            if inputs.axes and self.team.rank == 0:
                draft.piece("tau", 0, 1)(0, np.array([self.tau]))
            yield draft

    def write_dense(self, output: Output) -> None:
        """Collective."""
        block, d = self.block, self.inputs.d

        def work(start: int, stop: int, thread: int) -> int:
            write(block.offset + start, v := dense_chunk(block, self.solution, start, stop))
            return count_stored(v)

        with self._file(output, {"v": Dataset(d.shape, block.dtype)}, d.frame()) as draft:
            write = draft.piece("v", block.offset, block.offset + block.length)
            self.nonzeros = sum(block.sweep(self.team, work, "write"))

    def write_sparse(self, output: Output) -> None:
        """Collective."""
        piece = _SparsePiece(self.block, self.solution, self.team)
        with self._file(output, sparse_datasets(piece.total, self.block.dtype), Frame()) as draft:
            piece.write(draft.piece)
        self.nonzeros = sum(piece.counts.values())


class _SparsePiece:
    """A rank's non-zeros, which have to be counted before any rank knows where to write."""

    def __init__(self, block: Block, solution: Solution, team: Team) -> None:
        self.block, self.solution, self.team = block, solution, team
        whole = from_support(block, solution)
        self.held = {0: whole} if whole else {}
        self.room = _HELD_BYTES
        counts = {0: whole[0].size} if whole else from_chunk_counts(block, solution, team)
        self.counts = dict(block.sweep(team, self._count, "count")) if counts is None else counts
        self.first, self.total = offset_and_total(sum(self.counts.values()), team)
        self.all_held = team.combine(all(start in self.held for start in self.counts), min)

    def _count(self, start: int, stop: int, thread: int) -> tuple[int, int]:
        if self.room <= 0:
            return start, count_stored(dense_chunk(self.block, self.solution, start, stop))
        indices, values = self.held[start] = sparse_chunk(self.block, self.solution, start, stop)
        self.room -= indices.nbytes + values.nbytes
        return start, indices.size

    def write(self, piece: Callable) -> None:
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
