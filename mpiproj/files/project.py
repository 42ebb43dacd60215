"""The public function that projects the vectors of a file, and its work on a tile of them."""

import contextlib
import functools
import math
import os
import time
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mpiproj.arguments import file_name
from mpiproj.arrays.boxes import sides
from mpiproj.arrays.parameters import as_batch, as_block
from mpiproj.errors import InputError, NotConvergedError, add_location
from mpiproj.files.inputs import Inputs, input_files, open_inputs
from mpiproj.files.many import ResultPiece, TiledJob, dense_writer, run_tiled_job, sparse_writer
from mpiproj.files.one import project_one_vector
from mpiproj.files.tiles import Tiles, open_tiles
from mpiproj.files.writing import Tally, open_target, summarise
from mpiproj.parallel.ranks import team_for
from mpiproj.parallel.team import Team
from mpiproj.projection import UNIT_SIMPLEX
from mpiproj.result import Summary
from mpiproj.sets.base import ConvexSet
from mpiproj.sets.metric import with_metric
from mpiproj.solve.batches import Projection
from mpiproj.solve.caller import check_call
from mpiproj.solve.problem import dense_chunk
from mpiproj.solve.routes import solve_block
from mpiproj.storage.output import Output


def project_file(
    source: str | os.PathLike | Sequence[str | os.PathLike],
    target: str | os.PathLike,
    onto: ConvexSet = UNIT_SIMPLEX,
    *,
    dataset: str | None = None,
    stack: str | None = None,
    method: str = "auto",
    comm: Any = None,
    threads: int = 1,
    axis: Any = None,
    nan_policy: str = "raise",
    metric: ArrayLike | None = None,
    dense: bool = False,
    force: bool = False,
) -> Summary:
    """Project a vector in a file of any size, or each vector along some of its axes, and write a result file.

    Each rank streams its own part of the input and writes its own piece of the result. The result appears
    whole or not at all.

    Parameters
    ----------
    source : path or list of paths
        An HDF5 or .npy file, or a Zarr store. netCDF-4 and MATLAB 7.3 files are HDF5. The arrays of several files
        are joined along their first axis.
    target : path
        The result file. An earlier result is replaced; an input never is.
    onto : Simplex, L1Ball, CappedSimplex, NonNegative or ParityPolytope, default ``Simplex()``
        Its parameters and the metric are whole-length on every rank: arrays, or h5py datasets, which are streamed.
    dataset : str, optional
        By default the file's only array of data, or else "d".
    stack : str, optional
        Join the files along a new first axis of this name. Its coordinate is their scalar of that name, if any.
    method, comm, threads, axis, nan_policy, metric
        As for `project`. An axis may be the name of a dimension.
    dense : bool, default False
        Write every entry, as the dataset "v", not "indices" and "values", with the input's coordinates.
    force : bool, default False
        Replace a `target` that is not a result of mpiproj.

    Returns
    -------
    dict
        The keys of ``mpiproj project --json``, also as attributes: size, nonzeros, tau, vectors, missing,
        skipped, set, at_most, radius, dataset, method, ranks, threads, gathered, passes and seconds.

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
    with contextlib.ExitStack() as open_files, team_for(comm, watched=True).together() as team:
        description = check_call(with_metric(onto, metric), method, threads, team, nan_policy)
        files = input_files(source, dataset, stack)
        target = file_name(target, "target")
        facts = {"call": "project_file", "method": method, "target": target, "dense": bool(dense)}
        inputs = open_inputs(files, description, axis, team, open_files, facts)
        size = inputs.d.column.size
        need = size * inputs.dtype.itemsize if dense else 0  # the size of a sparse result is not known yet
        output = open_target(target, files, inputs, force=force, need=need, team=team)
        if inputs.vectors == 1:
            tally = project_one_vector(inputs, method, output, team, open_files, dense=dense)
        else:
            tally = _project_each_vector(inputs, method, output, team, open_files, dense=dense)
        return summarise(tally, inputs, size, method, began, team)


def _project_each_vector(
    inputs: Inputs, method: str, output: Output, team: Team, stack: contextlib.ExitStack, *, dense: bool
) -> Tally:
    """Each rank projects its own tiles by itself, and the ranks write the result together. Collective."""
    tiles = open_tiles(inputs, team, stack, may_share=inputs.onto.may_be_split(inputs.parameters.weighted))
    project_tile = _project_long_vector if tiles.is_long else _project_tile
    solve_tile = functools.partial(project_tile, inputs, tiles, method)
    job = TiledJob(inputs, tiles, solve_tile, tiles.grid, tiles.piece, method, label="projecting")
    writer = dense_writer(job, output, inputs.d.frame()) if dense else sparse_writer(job, output, stack)
    return run_tiled_job(job, writer)


def _project_tile(inputs: Inputs, tiles: Tiles, method: str, number: int) -> Iterator[ResultPiece]:
    """A tile that is held whole is one batch, and gives one piece."""
    axes = tiles.axes
    box = tiles.grid.box(number)
    parameters = inputs.parameters.with_radii_of(axes.across(box))
    parameters = parameters.with_arrays(lambda name, array: tiles.read(name, box))
    task = Projection(inputs.onto, method, tiles.team.threads, gives_entries=True)
    taus, flat = task.on_batch(
        as_batch(tiles.read_d(number), inputs.dtype, parameters, axes, tiles.namer(box))
    )
    assert flat is not None
    del parameters  # its tiles would stay in memory while the piece is written
    v = np.ascontiguousarray(axes.restore(flat, sides(box)))
    yield ResultPiece(box, v, taus, skipped=int(np.isnan(taus).sum()))


def _project_long_vector(inputs: Inputs, tiles: Tiles, method: str, number: int) -> Iterator[ResultPiece]:
    """A tile that is one long vector is streamed through the search, and its result made a range at a time."""
    axes = tiles.axes
    box = tiles.grid.box(number)
    parameters = inputs.parameters.with_radii_of(axes.across(box))
    parameters = parameters.with_arrays(lambda name, array: tiles.window(name, box))
    extent = tiles.extent_of(tiles.team.rank)
    block = as_block(tiles.window("d", box), inputs.dtype, parameters, extent)
    with tiles.team_of(number) as team:
        try:
            solution = solve_block(inputs.onto, block, float(np.ravel(parameters.radius)[0]), method, team)
        except (InputError, NotConvergedError) as error:
            raise add_location(error, tiles.namer(box)(0)) from None

    pieces = tiles.pieces
    for index in tiles.pieces_of(tiles.team.rank):
        start = pieces.first_place(index) - extent.start
        stop = pieces.first_place(index + 1) - extent.start
        piece_box = axes.with_along(box, pieces.box(index))
        v = dense_chunk(block, solution, start, stop).reshape(sides(piece_box))
        if index == 0:
            yield ResultPiece(
                piece_box, v, np.array([solution.tau]), int(math.isnan(solution.tau)), team.passes
            )
        else:
            yield ResultPiece(piece_box, v, taus=None)
