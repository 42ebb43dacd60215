"""Merging sorted runs of values, with their masses."""

import numpy as np
from numpy.typing import NDArray

from mpiproj.kernels.classic import move
from mpiproj.kernels.compiler import jit


@jit
def merge_pairs(r: NDArray, m: NDArray | None, edges: NDArray, to_r: NDArray, to_m: NDArray | None) -> None:
    """Merge each two neighbouring ascending runs into one. `edges` holds the runs' starts, and the end."""
    one = np.uint64(1)
    for run in range(0, edges.size - 1, 2):
        left, middle = np.uint64(edges[run]), np.uint64(edges[run + 1])
        right, stop = middle, np.uint64(edges[min(run + 2, edges.size - 1)])
        at = left
        while left < middle and right < stop:
            later = np.uint64(r[right] < r[left])
            move(r, m, left + later * (right - left), to_r, to_m, at)  # type: ignore[arg-type]
            left, right, at = left + one - later, right + later, at + one
        first = left if left < middle else right
        for k in range(stop - at):
            move(r, m, first + np.uint64(k), to_r, to_m, at + np.uint64(k))  # type: ignore[arg-type]
