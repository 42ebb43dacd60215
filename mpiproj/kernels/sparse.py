"""Products with a sparse matrix stored by lines (its columns, or its rows): `starts`, `places` and `values`."""

import numpy as np
from numpy.typing import NDArray

from mpiproj.kernels.compiler import jit


@jit
def group(
    lines: NDArray, places: NDArray, values: NDArray, starts: NDArray, to_places: NDArray, to_values: NDArray
) -> None:
    """Sort entries by their line, keeping their order. `starts` comes in as zeros, two longer than the lines."""
    for k in range(lines.size):
        starts[np.uint64(lines[k]) + np.uint64(2)] += 1
    for line in range(2, starts.size):
        starts[line] += starts[line - 1]
    for k in range(lines.size):
        slot = np.uint64(lines[k]) + np.uint64(1)
        at = np.uint64(starts[slot])
        to_places[at], to_values[at] = places[k], values[k]
        starts[slot] += 1


@jit
def dots(
    starts: NDArray, places: NDArray, values: NDArray, which: NDArray, vector: NDArray, out: NDArray
) -> None:
    """Write the dot product of each chosen line with a vector."""
    for j in range(which.size):
        even = odd = 0.0
        first, last = np.uint64(starts[which[j]]), np.uint64(starts[which[j] + 1])
        for k in range(first, last):
            even, odd = odd, even + values[k] * vector[np.uint64(places[k])]
        out[j] = even + odd


@jit
def combine(
    starts: NDArray, places: NDArray, values: NDArray, which: NDArray, factors: NDArray, out: NDArray
) -> None:
    """Add the chosen lines, each times its factor, to a vector."""
    for j in range(which.size):
        factor = factors[j]
        if factor != 0:
            for k in range(np.uint64(starts[which[j]]), np.uint64(starts[which[j] + 1])):
                out[np.uint64(places[k])] += factor * values[k]


@jit
def norms(starts: NDArray, values: NDArray, length: int, centred: bool, out: NDArray) -> None:
    """Write each line's Euclidean norm, if `centred` after taking off its mean over `length` places."""
    for line in range(out.size):
        part = values[starts[line] : starts[line + 1]]
        base = part[0] if centred and part.size == length else 0.0  # makes a constant line exactly 0
        mean = 0.0
        for k in range(part.size if centred else 0):
            mean += (part[k] - base) / length
        square = (length - part.size) * mean * mean
        for k in range(part.size):
            square += (part[k] - base - mean) ** 2
        out[line] = np.sqrt(square)


@jit
def outer_products(
    starts: NDArray,
    places: NDArray,
    values: NDArray,
    which: NDArray,
    length: int,
    work: NDArray,
    held: NDArray,
    out: NDArray,
) -> None:
    """Add each of the last chosen lines' dot products with itself and the earlier ones to its row of `out`.

    Places ascend in each line.

    A band of places is taken at a time. For each of them, a row of `work` and of `held` lists the lines so far that
    have an entry there, and those entries; the row's last number counts them. `work` has one more row, for cursors.
    """
    band, cursors, skipped = len(held), work[-1], which.size - len(out)
    for j in range(which.size):
        cursors[j] = 0
    for first in range(0, length, band):
        for each in range(band):
            work[each, -1] = 0
        for j in range(which.size):
            at, stop, target = starts[which[j]] + cursors[j], starts[which[j] + 1], out[max(j - skipped, 0)]
            while at < stop and places[at] < first + band:
                row, value = np.uint64(places[at] - first), values[at]
                count = np.uint64(work[row, -1])
                work[row, count], held[row, count], work[row, -1] = j, value, work[row, -1] + 1
                for k in range(work[row, -1] if j >= skipped else 0):
                    target[np.uint64(work[row, np.uint64(k)])] += value * held[row, np.uint64(k)]
                at += 1
            cursors[j] = at - starts[which[j]]


@jit
def split(
    starts: NDArray,
    places: NDArray,
    values: NDArray,
    which: NDArray,
    edges: NDArray,
    counts: NDArray,
    to_places: NDArray,
    to_values: NDArray,
) -> None:
    """Copy the chosen lines' entries, first those between the first two edges, and so on. Places ascend in each line.

    They are counted from their edge, and `counts` gets their number for each range and line. Its last row, which is
    one more, comes in as zeros.
    """
    size = np.uint64(0)
    for part in range(edges.size - 1):
        for j in range(which.size):
            at, stop = np.uint64(starts[which[j]] + counts[-1, j]), np.uint64(starts[which[j] + 1])
            before = at
            while at < stop and places[at] < edges[part + 1]:
                to_places[size], to_values[size] = places[at] - edges[part], values[at]
                at, size = at + np.uint64(1), size + np.uint64(1)
            counts[part, j] = at - before
            counts[-1, j] += counts[part, j]
