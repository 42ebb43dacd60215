"""Condat's Filter and sweeps. The pivot is ``moment / weight``, with the radius taken off the moment."""

import numpy as np
from numpy.typing import NDArray

from mpiproj.kernels import lanes as ln
from mpiproj.kernels.classic import mass, move
from mpiproj.kernels.compiler import jit
from mpiproj.kernels.lanes import BLOCK


@jit
def condat_filter(r: NDArray, m: NDArray | None, radius: float, to_r: NDArray, to_m: NDArray | None) -> int:
    """Read r once, write a superset of the active entries to `to_r` and `to_m`, and return its size.

    The waiting list lies before the current set in the same arrays, so setting the set aside costs nothing.
    """
    move(r, m, 0, to_r, to_m, 0)
    waiting, size = 0, 1
    moment, weight = mass(m, 0) * r[0] - radius, mass(m, 0)
    pivot = moment / weight
    for start in range(0, r.size, BLOCK):
        ln.prefetch_block(r, start)
        if not ln.load_block(r, start, pivot) > pivot:
            continue
        for i in range(max(start, 1), min(start + BLOCK, r.size)):
            if r[i] > pivot:
                own = mass(m, i)
                moment, weight = moment + own * r[i], weight + own
                if not moment / weight > r[i] - radius / own:
                    waiting, moment, weight = size, own * r[i] - radius, own
                pivot = moment / weight
                move(r, m, i, to_r, to_m, size)
                size += 1
    kept = 0
    for i in range(size):
        if i >= waiting or to_r[i] > pivot:
            if i < waiting:
                moment, weight = moment + mass(to_m, i) * to_r[i], weight + mass(to_m, i)
                pivot = moment / weight
            move(to_r, to_m, i, to_r, to_m, kept)
            kept += 1
    return kept


@jit
def sweeps(r: NDArray, m: NDArray | None, radius: float, most: int) -> tuple[float, int]:
    """Sweep at most `most` times, raising the pivot at each removal. Returns it and the number left in front."""
    size, pivot = r.size, -np.inf
    for _ in range(most):
        moment, weight, kept = -radius, 0.0, 0
        for i in range(size):  # summed afresh, so that one sweep's drift does not pass to the next
            moment, weight = moment + mass(m, i) * r[i], weight + mass(m, i)
        pivot = moment / weight
        for i in range(size):
            if r[i] <= pivot and (kept or i + 1 < size) and weight > mass(m, i):
                moment, weight = moment - mass(m, i) * r[i], weight - mass(m, i)
                pivot = moment / weight
            else:
                move(r, m, i, r, m, kept)
                kept += 1
        if kept == size:
            break
        size = kept
    return pivot, size
