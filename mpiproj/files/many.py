"""The one loop over tiles, which writes the result of many vectors: projected or fitted, dense or sparse."""

import contextlib
import math
import os
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.boxes import Box, Grid, Shape, places_in, sides
from mpiproj.arrays.columns import FLOAT64
from mpiproj.files.inputs import Inputs
from mpiproj.files.tiles import Tiles
from mpiproj.files.writing import Tally, result_file, sparse_datasets
from mpiproj.kernels.rebuild import nonzeros
from mpiproj.solve.problem import count_stored
from mpiproj.storage.coordinates import Frame
from mpiproj.storage.layout import Dataset
from mpiproj.storage.output import Output
from mpiproj.storage.spool import SparseSpool, Spool


class ResultPiece(NamedTuple):
    """A box of the result: a whole tile, or a range of one long vector."""

    box: Box
    v: NDArray
    taus: NDArray | None
    """Those of all the tile's vectors, which only its first piece brings."""
    skipped: int = 0
    """The vectors that were left out."""
    passes: int = 1


class TiledJob(NamedTuple):
    """What is to be done to each tile, and what its result looks like."""

    inputs: Inputs
    tiles: Tiles
    solve_tile: Callable[[int], Iterable[ResultPiece]]
    """Takes the number of a tile. It is not collective."""
    grid: Grid
    """The result's tiles. A projection's are the input's. A fit's hold the same vectors, at the length of x."""
    piece: Shape
    """The sides of a `ResultPiece`."""
    method: str
    label: str
    """Of the progress."""

    @property
    def grid_of_taus(self) -> Grid:
        return Grid(self.tiles.axes.across(self.grid.shape), self.tiles.axes.across(self.grid.tile))

    @property
    def facts(self) -> dict[str, Any]:
        """For the result's header."""
        facts = {"method": self.method}
        if self.inputs.onto.nan_policy != "raise":
            facts["nan_policy"] = self.inputs.onto.nan_policy
        return facts


Writer = Callable[[ResultPiece | None], int]
"""Takes this rank's piece of a turn, if it has one, and returns the number of its non-zeros. Collective."""


def run_tiled_job(job: TiledJob, writer: contextlib.AbstractContextManager[Writer]) -> Tally:
    """Solve this rank's tiles, and hand the pieces to a `dense_writer` or a `sparse_writer`. Collective."""
    pieces = (piece for number in job.tiles.own for piece in job.solve_tile(number))
    pieces_a_tile = Grid(job.grid.tile, job.piece).size
    stored = 0
    skipped = 0
    passes = 1
    with writer as write:
        for piece in job.tiles.in_step(pieces, job.label, pieces_a_tile):
            stored += write(piece)
            if piece is not None:
                skipped += piece.skipped
                passes = max(passes, piece.passes)
    return Tally(stored, skipped, passes)


@contextlib.contextmanager
def dense_writer(job: TiledJob, output: Output, frame: Frame) -> Iterator[Writer]:
    """The place of each piece is known beforehand, so it goes straight into the file. Collective."""
    tiles = job.tiles
    datasets = {
        "v": Dataset.in_tiles(job.grid, job.inputs.dtype, job.piece),
        "tau": Dataset.in_tiles(job.grid_of_taus, FLOAT64),
    }
    with result_file(output, job.inputs, job.grid.shape, job.facts, datasets, frame, tiles.team) as draft:
        write_entries = draft.tile_writer("v", job.grid, tiles.own)
        write_taus = draft.tile_writer("tau", job.grid_of_taus, tiles.own)

        def write(piece: ResultPiece | None) -> int:
            if piece is None:
                return 0
            write_entries(piece.box, piece.v)
            if piece.taus is not None:
                write_taus(tiles.axes.across(piece.box), piece.taus)
            return count_stored(piece.v.reshape(-1))

        yield write


@contextlib.contextmanager
def sparse_writer(job: TiledJob, output: Output, stack: contextlib.ExitStack) -> Iterator[Writer]:
    """No rank knows where its non-zeros go until all are found, so they wait beside the output. Collective.

    In every turn the ranks exchange them, so that each holds those of one range of the result.
    """
    dtype = job.inputs.dtype
    folder = os.path.dirname(output.path)
    entries = SparseSpool(math.prod(job.grid.shape), dtype, folder, job.tiles.team, stack)
    taus = Spool(FLOAT64, folder, stack)

    def hold(piece: ResultPiece | None) -> int:
        if piece is None:  # this rank may still be sent others' entries
            entries.add(np.empty(0, np.int64), np.empty(0, dtype))
            return 0
        places, values = nonzeros(piece.v.reshape(-1), 0)
        entries.add(places_in(piece.box, job.grid.shape, places), values)
        if piece.taus is not None:
            taus.append(piece.taus)
        return places.size

    yield hold
    _write_spools(job, output, entries, taus)


def _write_spools(job: TiledJob, output: Output, entries: SparseSpool, taus: Spool) -> None:
    """Collective."""
    team = job.tiles.team
    position, total = team.locate(entries.count)
    datasets = sparse_datasets(total, job.inputs.dtype)
    datasets["tau"] = Dataset.in_tiles(job.grid_of_taus, FLOAT64)
    with result_file(output, job.inputs, job.grid.shape, job.facts, datasets, Frame(), team) as draft:
        write_indices = draft.range_writer("indices", position, position + entries.count)
        write_values = draft.range_writer("values", position, position + entries.count)
        for indices, values in entries:
            write_indices(position, indices)
            write_values(position, values)
            position += indices.size

        write_taus = draft.tile_writer("tau", job.grid_of_taus, job.tiles.own)
        start = 0
        for number in job.tiles.own:
            box = job.grid_of_taus.box(number)
            stop = start + math.prod(sides(box))
            write_taus(box, taus.read(start, stop))
            start = stop
