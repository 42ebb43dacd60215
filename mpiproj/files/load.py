"""Reading a result file."""

import contextlib
import itertools
import math
import os
from typing import Any

import numpy as np

from mpiproj.arguments import file_name
from mpiproj.arrays.blocks import share, share_edges
from mpiproj.parallel.agreement import agree
from mpiproj.parallel.ranks import team_for
from mpiproj.result import SparseResult
from mpiproj.storage.results import ResultFile

_READ_AT_ONCE = 1 << 22
"""Stored entries; this keeps the zeros of a dense file from filling the memory."""


def load_result(path: str | os.PathLike, *, comm: Any = None) -> SparseResult:
    """Read a result file, sparse or dense.

    Parameters
    ----------
    path : path
        A file written by `project_file`, ``mpiproj project`` or ``mpiproj lasso``.
    comm : mpi4py.MPI.Comm, optional
        Makes the call collective. Of n entries, rank r of k gets those from ``n * r // k`` up to
        ``n * (r + 1) // k``.

    Returns
    -------
    SparseResult
        Of many vectors, every rank gets all the thresholds.

    Examples
    --------
    >>> import numpy as np
    >>> import mpiproj
    >>> np.save("d.npy", [1.0, -1.0, 0.5])
    >>> _ = mpiproj.project_file("d.npy", "v.h5")
    >>> mpiproj.load_result("v.h5").to_dense()
    array([0.75, 0.  , 0.25])
    """
    with contextlib.ExitStack() as stack, team_for(comm).together() as team:
        file = ResultFile(file_name(path, "path"), stack)
        taus = file.tau if file.axis is None else np.array(file.taus.load(), np.float64)
        agree(team, {"call": "load_result", "result": f"size {file.size}, tau {file.tau}"})
        start, stop = share(file.size, team.rank, team.size)
        reads = max(1, math.ceil((file.values.size + 1) / (team.size * _READ_AT_ONCE)))
        edges = [start + edge for edge in share_edges(stop - start, reads)]
        parts = [file.entries(first, last) for first, last in itertools.pairwise(edges)]
        indices = np.concatenate([indices for indices, _ in parts])
        values = np.concatenate([values for _, values in parts])
        piece_shape = file.shape if team.size == 1 else (stop - start,)
        return SparseResult(indices, values, file.shape, taus, start, piece_shape)
