"""Least squares on a set, for the vectors of a file."""

import contextlib
import math
import os
import time
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mpiproj import arguments
from mpiproj.arrays.boxes import Grid, sides
from mpiproj.arrays.columns import Column, InMemory
from mpiproj.files.inputs import input_files
from mpiproj.files.many import ResultPiece, TiledJob, dense_writer, run_tiled_job
from mpiproj.files.writing import Tally, open_target, summarise
from mpiproj.mixtures.fit_inputs import FitInputs, open_fit, open_fit_tiles
from mpiproj.mixtures.fitter import Fitter
from mpiproj.mixtures.terms import GivenTerms
from mpiproj.parallel.ranks import team_for
from mpiproj.parallel.team import Team
from mpiproj.projection import UNIT_SIMPLEX
from mpiproj.result import Summary
from mpiproj.sets.base import ConvexSet, describe
from mpiproj.storage.conventions import units_of
from mpiproj.storage.coordinates import Coordinate, Frame
from mpiproj.storage.output import Output
from mpiproj.storage.results import FITTED
from mpiproj.storage.stored import Stored


def least_squares_file(
    A: ArrayLike,
    source: str | os.PathLike | Sequence[str | os.PathLike],
    target: str | os.PathLike,
    onto: ConvexSet = UNIT_SIMPLEX,
    *,
    sample_weight: ArrayLike | None = None,
    ridge: float = 0.0,
    intercept: bool = False,
    dataset: str | None = None,
    stack: str | None = None,
    axis: Any = None,
    nan_policy: str = "raise",
    comm: Any = None,
    threads: int = 1,
    force: bool = False,
) -> Summary:
    """Do `least_squares` for each vector along an axis of a file of any size, and write a dense result file.

    The ranks share out the vectors. The result keeps the input's coordinates, and takes the new axis's from A.
    Beside x, as the dataset ``v``, it has each vector's ``rmse``, and its ``intercept`` if one is fitted.

    Parameters
    ----------
    A, onto, sample_weight, ridge, intercept, axis, nan_policy, threads
        As for `least_squares`. Arrays are whole on every rank, and may be h5py datasets.
    source, target, dataset, stack, comm, force
        As for `project_file`.

    Returns
    -------
    dict
        The keys of ``mpiproj least-squares --json``, also as attributes: size, nonzeros, tau, vectors, missing,
        skipped, set, at_most, radius, dataset, method, ranks, threads and seconds.

    Examples
    --------
    >>> import numpy as np
    >>> import mpiproj
    >>> np.save("y.npy", [[0.25, 0.75, 1.0], [2.0, 0.0, 1.0]])
    >>> mpiproj.least_squares_file([[1, 0], [0, 1], [1, 1]], "y.npy", "x.h5", axis=1).vectors
    2
    >>> mpiproj.load_result("x.h5").to_dense().round(12)
    array([[0.25, 0.75],
           [1.  , 0.  ]])
    """
    began = time.perf_counter()
    with contextlib.ExitStack() as open_files, team_for(comm, watched=True).together() as team:
        description = describe(onto, nan_policy)
        team.threads = arguments.count(threads, "threads")
        files = input_files(source, dataset, stack)
        target = arguments.file_name(target, "target")
        facts = {"call": "least_squares_file", "target": target}
        terms = GivenTerms(sample_weight, ridge, intercept)
        fit = open_fit(A, terms, files, description, axis, team, open_files, facts)
        size = math.prod(fit.design.shape)
        need = size * fit.inputs.dtype.itemsize
        output = open_target(target, files, fit.inputs, force=force, need=need, team=team)
        tally = _fit_each_vector(fit, output, team, open_files)
        summary = summarise(tally, fit.inputs, size, FITTED, began, team)
        del summary["gathered"], summary["passes"]  # these are costs of a search, which a fit does not make
        return summary


def _fit_each_vector(fit: FitInputs, output: Output, team: Team, stack: contextlib.ExitStack) -> Tally:
    """Each rank fits its own tiles by itself, and the ranks write the result together. Collective."""
    design = fit.design
    axes = design.axes
    fitter = Fitter(design, team.threads, measures=True)
    measures = _measures(fit)
    tiles = open_fit_tiles(fit, team, stack)
    grid_of_x = Grid(design.shape, axes.with_along(tiles.grid.tile, axes.along(design.shape)))

    def fit_tile(number: int) -> Iterator[ResultPiece]:
        box = grid_of_x.box(number)
        vectors = axes.across(box)
        parameters = design.parameters.with_radii_of(vectors)
        parameters = parameters.with_arrays(
            lambda name, array: array.box(box) if isinstance(array, Column) else array[box]
        )
        own_weights = (
            tiles.read("sample_weight", tiles.grid.box(number)) if "sample_weight" in tiles.columns else None
        )
        fits = fitter.fit(tiles.read_d(number), own_weights, parameters, tiles.namer(box))
        no_thresholds = np.full(sides(vectors), np.nan)
        values = {name: getattr(fits, name) for name in measures}
        yield ResultPiece(box, np.ascontiguousarray(fits.x), no_thresholds, fits.skipped, measures=values)

    job = TiledJob(
        fit.inputs, tiles, fit_tile, grid_of_x, grid_of_x.tile, FITTED, label="fitting", measures=measures
    )
    return run_tiled_job(job, dense_writer(job, output, _frame_of_x(fit)))


def _measures(fit: FitInputs) -> dict[str, dict[str, Any]]:
    """The datasets that have a number for each vector, with their attributes. They are in y's units. Collective."""
    units = units_of(fit.inputs.d.frame().attributes)
    names = ["rmse", "intercept"] if fit.design.terms.intercept else ["rmse"]
    return {name: {"units": units} if units else {} for name in names}


def _frame_of_x(fit: FitInputs) -> Frame:
    """y's, with the axis of the matrix's columns in place of that of its rows. Collective."""
    frame = fit.inputs.d.frame()._replace(attributes={})  # x is another quantity
    if not frame.dimensions:
        return frame
    axes = fit.design.axes
    [replaced] = axes.along(frame.dimensions)
    coordinates = {name: kept for name, kept in frame.coordinates.items() if replaced not in kept.dimensions}
    name = str(fit.design.column_dimension.name or "component")
    while name in coordinates or name in frame.dimensions:
        name += "_"
    coordinate = _coordinate_of_columns(fit, name)
    if coordinate is not None:
        coordinates[name] = coordinate
    return frame._replace(dimensions=axes.with_along(frame.dimensions, (name,)), coordinates=coordinates)


def _coordinate_of_columns(fit: FitInputs, dimension: str) -> Coordinate | None:
    """The matrix's own, with its attributes, if it is in a file that has one; else one made of its labels."""
    columns = fit.design.column_dimension
    stored = fit.matrix.frame().coordinates if isinstance(fit.matrix, Stored) else {}
    if columns.name is not None and columns.name in stored:
        return stored[columns.name]._replace(dimensions=(dimension,))
    labels = columns.labels()
    if labels is None:
        return None
    labels = np.asarray(labels)
    if labels.dtype.kind not in "iuf":
        labels = np.array([str(label) for label in labels], object)
    return Coordinate((dimension,), InMemory(labels), {})
