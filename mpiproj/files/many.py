"""Projecting each vector along some axes of a file."""

import contextlib
import math
import os
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.blocks import offset_and_total
from mpiproj.arrays.boxes import Box, Grid, first_place, places_in, sides
from mpiproj.arrays.columns import FLOAT64
from mpiproj.errors import InputError, NotConvergedError, add_location
from mpiproj.files.inputs import Inputs
from mpiproj.files.tiles import Tiles
from mpiproj.files.writing import result_file, sparse_datasets
from mpiproj.kernels.rebuild import nonzeros
from mpiproj.parallel.team import Team
from mpiproj.result import count_stored, dense_chunk
from mpiproj.solve.batches import Projection
from mpiproj.solve.routes import solve_block
from mpiproj.storage.coordinates import Frame
from mpiproj.storage.layout import Dataset
from mpiproj.storage.output import Output
from mpiproj.storage.spool import SparseSpool, Spool


class _Piece(NamedTuple):
    """A box of the result. The first piece of a tile brings the thresholds of its vectors."""

    box: Box
    v: NDArray
    taus: NDArray | None


class ManyVectors:
    """The job on one rank. It counts the result's `nonzeros`, and the vectors that were `skipped`."""

    tau, gathered = math.nan, 0

    def __init__(self, inputs: Inputs, method: str, team: Team, stack: contextlib.ExitStack) -> None:
        self.inputs, self.method, self.team, self.stack = inputs, method, team, stack
        self.tiles = tiles = Tiles(inputs, team, stack)
        self.axes, self.shape, self.nonzeros, self.skipped, self.passes = tiles.axes, tiles.shape, 0, 0, 1
        self.vectors = Grid(*map(self.axes.across, tiles.grid))
        self.facts: dict[str, Any] = {"method": method}
        self.facts |= {"nan_policy": inputs.onto.nan_policy} if inputs.onto.nan_policy != "raise" else {}

    def _of_a_batch(self, number: int) -> Iterator[_Piece]:
        box, task = (
            self.tiles.grid.box(number),
            Projection(self.inputs.onto, self.method, self.team.threads, True),
        )
        taus, flat = task.on_batch(self.tiles.batch(number))
        assert flat is not None
        yield _Piece(box, np.ascontiguousarray(self.axes.restore(flat, sides(box))), taus)

    def _of_a_long_vector(self, number: int) -> Iterator[_Piece]:
        box, (block, radius) = self.tiles.grid.box(number), self.tiles.block(number)
        alone = Team(self.team.threads, self.team.watch.silent())
        try:
            solution = solve_block(self.inputs.onto, block, radius, self.method, alone)
        except (InputError, NotConvergedError) as error:
            raise add_location(error, self.tiles.name(box)(0)) from None
        self.passes = max(self.passes, alone.passes)
        parts = Grid(self.axes.along(self.shape), self.axes.along(self.tiles.piece))
        for k, part in enumerate(map(parts.box, range(parts.size))):
            start, inner = first_place(part, parts.shape), dict(zip(self.axes.inner, part, strict=True))
            piece = tuple(inner.get(axis, side) for axis, side in enumerate(box))
            v = dense_chunk(block, solution, start, start + math.prod(sides(part)))
            yield _Piece(piece, v.reshape(sides(piece)), None if k else np.array([solution.tau]))

    def _pieces(self) -> Iterator[_Piece | None]:
        """All ranks get the same number, which they make up with None. Collective."""
        tiles, make = self.tiles, self._of_a_long_vector if self.tiles.is_long else self._of_a_batch
        mine = (piece for number in tiles.mine for piece in make(number))
        for piece in tiles.in_step(mine, Grid(tiles.grid.tile, tiles.piece).size, "projecting"):
            if piece and piece.taus is not None:
                self.skipped += int(np.isnan(piece.taus).sum())
            yield piece

    def write_dense(self, output: Output) -> None:
        """Collective."""
        tiles = self.tiles
        datasets = {
            "v": Dataset.in_tiles(tiles.grid, self.inputs.dtype, tiles.piece),
            "tau": Dataset.in_tiles(self.vectors, FLOAT64),
        }
        frame = self.inputs.d.frame()
        with result_file(output, self.inputs, self.shape, self.facts, datasets, frame, self.team) as draft:
            write, write_taus = (
                draft.boxes("v", tiles.grid, tiles.mine),
                draft.boxes("tau", self.vectors, tiles.mine),
            )
            for box, v, taus in filter(None, self._pieces()):
                write(box, v)
                self.nonzeros += count_stored(v.reshape(-1))
                if taus is not None:
                    write_taus(self.axes.across(box), taus)

    def write_sparse(self, output: Output) -> None:
        """No rank knows where its non-zeros go until all are found, so they wait beside the output. Collective."""
        team, dtype, folder = self.team, self.inputs.dtype, os.path.dirname(output.path)
        entries, all_taus = (
            SparseSpool(math.prod(self.shape), dtype, folder, team, self.stack),
            Spool(FLOAT64, folder, self.stack),
        )
        for piece in self._pieces():
            indices, values = nonzeros(piece.v.reshape(-1) if piece else np.empty(0, dtype), 0)
            entries.add(places_in(piece.box, self.shape, indices) if piece else indices, values)
            if piece and piece.taus is not None:
                all_taus.append(piece.taus)
        (position, total), self.nonzeros = offset_and_total(entries.count, team), entries.count
        datasets = sparse_datasets(total, dtype) | {"tau": Dataset.in_tiles(self.vectors, FLOAT64)}
        with result_file(output, self.inputs, self.shape, self.facts, datasets, Frame(), team) as draft:
            writers = [
                draft.piece(name, position, position + entries.count) for name in ("indices", "values")
            ]
            for arrays in entries:
                for write, array in zip(writers, arrays, strict=True):
                    write(position, array)
                position += arrays[0].size
            write_taus, start = draft.boxes("tau", self.vectors, self.tiles.mine), 0
            for box in map(self.vectors.box, self.tiles.mine):
                write_taus(box, all_taus.read(start, start := start + math.prod(sides(box))))
