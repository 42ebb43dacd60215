"""Least squares on a set, for the vectors of a file."""

import contextlib
import math
import os
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mpiproj import arguments
from mpiproj.arrays.boxes import Grid, sides
from mpiproj.arrays.columns import FLOAT64, InMemory
from mpiproj.files.inputs import paths_of, refuse_a_forgotten_target
from mpiproj.files.writing import described, result_file
from mpiproj.mixtures.fit_inputs import FitInputs, open_design
from mpiproj.mixtures.least_squares import Fitter
from mpiproj.parallel.ranks import team_for
from mpiproj.projection import UNIT_SIMPLEX
from mpiproj.result import Summary, count_stored
from mpiproj.sets.base import ConvexSet, describe
from mpiproj.storage.coordinates import Coordinate, Frame
from mpiproj.storage.layout import Dataset
from mpiproj.storage.output import open_output
from mpiproj.storage.results import FITTED
from mpiproj.storage.stored import Stored


def _frame(problem: FitInputs) -> Frame:
    """y's, with the axis of the matrix's columns in place of that of its rows."""
    own, axis, columns = problem.inputs.d.frame(), problem.design.axis, problem.design.columns
    if not own.dimensions:
        return own
    kept = {
        name: each for name, each in own.coordinates.items() if own.dimensions[axis] not in each.dimensions
    }
    name = str(columns.name or "component")
    while name in kept or name in own.dimensions:
        name += "_"
    found = problem.matrix.frame().coordinates if isinstance(problem.matrix, Stored) else {}
    if columns.name in found:
        kept[name] = found[columns.name]._replace(dimensions=(name,))
    elif (labels := columns.labels()) is not None:
        labels = np.asarray(labels)
        values = labels if labels.dtype.kind in "iuf" else np.array(list(map(str, labels)), object)
        kept[name] = Coordinate((name,), InMemory(values), {})
    return Frame((*own.dimensions[:axis], name, *own.dimensions[axis + 1 :]), kept, own.grid_mapping)


def least_squares_file(
    A: ArrayLike,
    source: str | os.PathLike | Sequence[str | os.PathLike],
    target: str | os.PathLike,
    onto: ConvexSet = UNIT_SIMPLEX,
    *,
    dataset: str | None = None,
    axis: Any = None,
    nan_policy: str = "raise",
    comm: Any = None,
    threads: int = 1,
    force: bool = False,
) -> Summary:
    """Do `least_squares` for each vector along an axis of a file of any size, and write a dense result file.

    The ranks share out the vectors. The result keeps the input's coordinates, and takes the new axis's from A.

    Parameters
    ----------
    A, onto, axis, nan_policy, threads
        As for `least_squares`. A is whole on every rank, and may be an h5py dataset.
    source, target, dataset, comm, force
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
    with contextlib.ExitStack() as stack, team_for(comm, watched=True).together() as team:
        description, threads = describe(onto, nan_policy), arguments.count(threads, "threads")
        paths, target = paths_of(source), arguments.file_name(target, "target")
        facts = {"call": "least_squares_file", "target": target}
        inputs, design, _ = problem = open_design(A, paths, dataset, description, axis, team, stack, facts)
        if len(paths) > 1:
            team.decide(lambda: refuse_a_forgotten_target(target, paths, dataset))
        size, radius, nonzeros = math.prod(design.shape), design.parameters.radius, 0
        output = open_output(target, inputs.files, force, team, size * inputs.dtype.itemsize)

        fitter, (tiles, grid) = Fitter(design, threads), problem.tiles(team, stack)
        vectors = Grid(*map(tiles.axes.across, grid))
        datasets = {"v": Dataset.in_tiles(grid, inputs.dtype), "tau": Dataset.in_tiles(vectors, FLOAT64)}
        facts = {"method": FITTED} | ({"nan_policy": nan_policy} if nan_policy != "raise" else {})
        with result_file(output, inputs, design.shape, facts, datasets, _frame(problem), team) as draft:
            write, write_taus = draft.boxes("v", grid, tiles.mine), draft.boxes("tau", vectors, tiles.mine)
            for number in tiles.in_step(iter(tiles.mine), 1, "fitting"):
                if number is not None:
                    box, across = grid.box(number), vectors.box(number)
                    x = np.ascontiguousarray(
                        fitter(tiles.entries(number), problem.parameters(box), tiles.name(box))
                    )
                    write(box, x)
                    write_taus(across, np.full(sides(across), np.nan))
                    nonzeros += count_stored(x.reshape(-1))

        nonzeros, missing, skipped = (
            int(sum(each)) for each in team.meet(nonzeros, inputs.missing.total, fitter.skipped)
        )
        summary = Summary(
            size=size,
            nonzeros=nonzeros,
            tau=None,
            vectors=inputs.vectors,
            missing=missing,
            skipped=skipped,
            **described(description, radius, inputs, FITTED),
            ranks=team.size,
            threads=threads,
            seconds=time.perf_counter() - began,
        )
        return team.broadcast(summary)
