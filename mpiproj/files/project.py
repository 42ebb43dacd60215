"""The public function for vectors in files."""

import contextlib
import math
import os
import time
from collections.abc import Sequence
from typing import Any

from mpiproj.arguments import file_name
from mpiproj.files.inputs import open_inputs, paths_of, refuse_a_forgotten_target
from mpiproj.files.many import ManyVectors
from mpiproj.files.one import OneVector
from mpiproj.files.writing import described
from mpiproj.parallel.ranks import team_for
from mpiproj.projection import UNIT_SIMPLEX, check_call
from mpiproj.result import Summary
from mpiproj.sets.base import ConvexSet
from mpiproj.storage.output import open_output


def project_file(
    source: str | os.PathLike | Sequence[str | os.PathLike],
    target: str | os.PathLike,
    onto: ConvexSet = UNIT_SIMPLEX,
    *,
    dataset: str | None = None,
    method: str = "auto",
    comm: Any = None,
    threads: int = 1,
    axis: Any = None,
    nan_policy: str = "raise",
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
    onto : Simplex, L1Ball, CappedSimplex or ParityPolytope, default ``Simplex()``
        Its weights and bounds are whole-length on every rank: arrays, or h5py datasets, which are streamed.
    dataset : str, optional
        By default the file's only array of data, or else "d".
    method, comm, threads, axis, nan_policy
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
    with contextlib.ExitStack() as stack, team_for(comm, watched=True).together() as team:
        description = check_call(onto, method, threads, team, nan_policy)
        paths, target = paths_of(source), file_name(target, "target")
        facts = {"call": "project_file", "method": method, "target": target, "dense": bool(dense)}
        inputs = open_inputs(paths, dataset, description, axis, team, stack, facts)
        if len(paths) > 1:
            team.decide(lambda: refuse_a_forgotten_target(target, paths, dataset))
        size, radius = inputs.d.column.size, inputs.parameters.radius
        output = open_output(target, inputs.files, force, team, size * inputs.dtype.itemsize * bool(dense))

        job = (ManyVectors if inputs.vectors > 1 else OneVector)(inputs, method, team, stack)
        (job.write_dense if dense else job.write_sparse)(output)

        *counts, passes = team.meet(job.nonzeros, inputs.missing.total, job.skipped, job.passes)
        nonzeros, missing, skipped = (int(sum(each)) for each in counts)
        summary = Summary(
            size=size,
            nonzeros=nonzeros,
            tau=None if inputs.axes or math.isnan(job.tau) else job.tau,
            vectors=inputs.vectors,
            missing=missing,
            skipped=skipped,
            **described(description, radius, inputs, method),
            gathered=job.gathered,
            passes=int(max(passes)),
            ranks=team.size,
            threads=team.threads,
            seconds=time.perf_counter() - began,
        )
        return team.broadcast(summary)
