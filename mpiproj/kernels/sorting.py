"""Scans of values in descending order, after others whose ``m * r`` sum to `moment` and whose masses to `weight`.

Both return whether any prefix passes the test ``(moment - radius) / weight < r``, and the last such pivot.
"""

import numpy as np
from numpy.typing import NDArray

from mpiproj.kernels.classic import mass, move
from mpiproj.kernels.compiler import inline, jit


@jit
def full_scan(
    r: NDArray, m: NDArray | None, moment: float, weight: float, radius: float
) -> tuple[bool, float]:
    """Form every prefix sum, and test each."""
    found, tau = False, 0.0
    for i in range(r.size):
        moment += mass(m, i) * r[i]
        weight += mass(m, i)
        if moment - radius < weight * r[i]:
            found, tau = True, (moment - radius) / weight
    return found, tau


@inline
def _span(m: NDArray | None, last: int, length: int) -> float:
    return float(length) if m is None else m[last]


@jit
def partial_scan(
    r: NDArray, m: NDArray | None, moment: float, weight: float, radius: float, tree: NDArray
) -> tuple[bool, float]:
    """Build a tree of sums only as high as the test passes, then search inside it. Overwrites `m` and `tree`."""
    n = r.size
    for i in range(n):
        tree[i] = mass(m, i) * r[i]
    if n == 0 or not moment + tree[0] - radius < (weight + mass(m, 0)) * r[0]:
        return False, 0.0
    count = 1
    while 2 * count <= n:
        for i in range(2 * count - 1, n, 2 * count):
            tree[i] += tree[i - count]
            if m is not None:
                m[i] += m[i - count]
        last = 2 * count - 1
        if not moment + tree[last] - radius < (weight + _span(m, last, 2 * count)) * r[last]:
            break
        count *= 2
    moment, weight = moment + tree[count - 1], weight + _span(m, count - 1, count)
    half = count // 2
    while half:
        last = count + half - 1
        if last < n and moment + tree[last] - radius < (weight + _span(m, last, half)) * r[last]:
            moment, weight, count = moment + tree[last], weight + _span(m, last, half), count + half
        half //= 2
    return True, (moment - radius) / weight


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
