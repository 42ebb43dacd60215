"""The one loop over tiles, which writes the result of many vectors: projected or fitted, dense or sparse."""

import contextlib
import itertools
import math
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from numpy.typing import NDArray

from mpiproj.arrays.boxes import Box, Grid, Shape, places_in, sides
from mpiproj.arrays.columns import FLOAT64
from mpiproj.files.inputs import Inputs
from mpiproj.files.tiles import Tiles
from mpiproj.files.writing import Tally, result_file, sparse_datasets
from mpiproj.kernels.nonzeros import nonzeros
from mpiproj.solve.problem import count_stored
from mpiproj.storage.coordinates import Frame
from mpiproj.storage.layout import Dataset
from mpiproj.storage.output import Output
from mpiproj.storage.spool import SortingSpool, SparseSpool, Spool, deal_by_range


class ResultPiece(NamedTuple):
    """A box of the result: a whole tile, or a range of one long vector."""

    box: Box
    v: NDArray
    taus: NDArray | None
    """Those of all the tile's vectors, which only its first piece brings."""
    skipped: int = 0
    """The vectors that were left out."""
    passes: int = 1
    measures: Mapping[str, NDArray] = {}
    """The job's `measures`, laid out as the taus are."""


class TiledJob(NamedTuple):
    """What is to be done to each tile, and what its result looks like."""

    inputs: Inputs
    tiles: Tiles
    solve_tile: Callable[[int], Iterable[ResultPiece]]
    """Takes the number of a tile. It is collective only if the tiles are shared, and then before its first piece."""
    grid: Grid
    """The result's tiles. A projection's are the input's. A fit's hold the same vectors, at the length of x."""
    piece: Shape
    """The sides of a `ResultPiece`."""
    method: str
    label: str
    """Of the progress."""
    measures: Mapping[str, Mapping[str, Any]] = {}
    """Further datasets of a dense result that have a number for each vector, with their attributes."""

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


Writer = Callable[[ResultPiece], int]
"""Takes one of this rank's pieces, and returns the number of its non-zeros."""

_SCANNED_AT_ONCE = 1 << 17
"""Entries of a piece whose non-zeros are copied out together. Their indices take several temporary arrays."""


def run_tiled_job(job: TiledJob, writer: contextlib.AbstractContextManager[Writer]) -> Tally:
    """Solve this rank's tiles, and hand the pieces to a `dense_writer` or a `sparse_writer`. Collective."""
    pieces = itertools.chain.from_iterable(map(job.solve_tile, job.tiles.own))
    pieces_a_tile = Grid(job.grid.tile, job.piece).size
    stored = 0
    skipped = 0
    passes = 1
    with writer as write:
        for piece in job.tiles.in_step(pieces, job.label, pieces_a_tile):
            if piece is not None:
                stored += write(piece)
                skipped += piece.skipped
                passes = max(passes, piece.passes)
            del piece  # or it would stay in memory while the next is made
    return Tally(stored, skipped, passes)


@contextlib.contextmanager
def dense_writer(job: TiledJob, output: Output, frame: Frame) -> Iterator[Writer]:
    """The place of each piece is known beforehand, so it goes straight into the file. Collective."""
    tiles = job.tiles
    datasets = {
        "v": Dataset.in_tiles(job.grid, job.inputs.dtype, job.piece),
        "tau": Dataset.in_tiles(job.grid_of_taus, FLOAT64),
    }
    for name, attributes in job.measures.items():
        datasets[name] = Dataset.in_tiles(job.grid_of_taus, job.inputs.dtype)._replace(attributes=attributes)
    with result_file(output, job.inputs, job.grid.shape, job.facts, datasets, frame, tiles.team) as draft:
        start, stop, _ = tiles.extent_of(tiles.team.rank)
        write_entries = draft.tile_writer(
            "v", job.grid, tiles.own, range(start, stop) if tiles.is_shared else None
        )
        write_taus = draft.tile_writer("tau", job.grid_of_taus, tiles.led)
        write_measures = {name: draft.tile_writer(name, job.grid_of_taus, tiles.led) for name in job.measures}

        def write(piece: ResultPiece) -> int:
            write_entries(piece.box, piece.v)
            if piece.taus is not None:
                write_taus(tiles.axes.across(piece.box), piece.taus)
            for name, values in piece.measures.items():
                write_measures[name](tiles.axes.across(piece.box), values)
            return count_stored(piece.v.reshape(-1))

        yield write


@contextlib.contextmanager
def sparse_writer(job: TiledJob, output: Output, stack: contextlib.ExitStack) -> Iterator[Writer]:
    """No rank knows where its non-zeros go until all are found, so they wait beside the output. Collective.

    If the tiles are ranges of the result, each rank finds them in order. Otherwise they are sorted, and on ranks
    first dealt out so that each rank has those of one range.
    """
    dtype = job.inputs.dtype
    team = job.tiles.team
    folder = os.path.dirname(output.path)
    needs_dealing = team.size > 1 and not job.grid.tiles_are_ranges
    found: SparseSpool | SortingSpool
    if needs_dealing or job.grid.tiles_are_ranges:
        found = SparseSpool(dtype, folder, stack)
    else:
        found = SortingSpool(dtype, folder, stack)
    taus = Spool(FLOAT64, folder, stack)

    def hold(piece: ResultPiece) -> int:
        count_before = found.count
        v = piece.v.reshape(-1)
        place_of = places_in(piece.box, job.grid.shape)
        for start in range(0, v.size, _SCANNED_AT_ONCE):
            places, values = nonzeros(v[start : start + _SCANNED_AT_ONCE], start)
            found.add(place_of(places), values)
        if piece.taus is not None:
            taus.append(piece.taus)
        return found.count - count_before

    yield hold
    entries = found
    if needs_dealing:
        assert isinstance(found, SparseSpool)
        entries = SortingSpool(dtype, folder, stack)
        deal_by_range(found, math.prod(job.grid.shape), entries, team)
        found.discard()
    _write_spools(job, output, entries, taus)


def _write_spools(job: TiledJob, output: Output, entries: SparseSpool | SortingSpool, taus: Spool) -> None:
    """Collective."""
    team = job.tiles.team
    position, total = team.locate(entries.count)
    datasets = sparse_datasets(total, job.inputs.dtype)
    datasets["tau"] = Dataset.in_tiles(job.grid_of_taus, FLOAT64)
    with result_file(output, job.inputs, job.grid.shape, job.facts, datasets, Frame(), team) as draft:
        write_indices = draft.range_writer("indices", position, position + entries.count)
        write_values = draft.range_writer("values", position, position + entries.count)
        for indices, values in entries:
            team.watch.poll()
            write_indices(position, indices)
            write_values(position, values)
            position += indices.size

        write_taus = draft.tile_writer("tau", job.grid_of_taus, job.tiles.led)
        start = 0
        for number in job.tiles.led:
            box = job.grid_of_taus.box(number)
            stop = start + math.prod(sides(box))
            write_taus(box, taus.read(start, stop))
            start = stop
