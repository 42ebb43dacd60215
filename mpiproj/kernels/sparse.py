"""Products with a sparse matrix that is stored by lines: its columns, or its rows.

Line j has the entries ``starts[j]:starts[j + 1]`` of `values`, and `places` says where in the line each one lies.
`which` chooses lines. Indices are cast to uint64, which spares numba's test for a negative one.
"""

import numpy as np
from numpy.typing import NDArray

from mpiproj.kernels.compiler import jit


@jit
def group(
    lines: NDArray, places: NDArray, values: NDArray, starts: NDArray, to_places: NDArray, to_values: NDArray
) -> None:
    """Sort entries by their line, keeping their order. `starts` comes in as zeros, two longer than the lines."""
    # A counting sort. Line j is counted at j + 2, so that the running sum leaves its start at j + 1.
    for k in range(lines.size):
        starts[np.uint64(lines[k]) + np.uint64(2)] += 1
    for line in range(2, starts.size):
        starts[line] += starts[line - 1]
    # That number is the line's cursor. It ends at the line's end, which is the start of line j + 1.
    for k in range(lines.size):
        cursor = np.uint64(lines[k]) + np.uint64(1)
        at = np.uint64(starts[cursor])
        to_places[at] = places[k]
        to_values[at] = values[k]
        starts[cursor] += 1


@jit
def dots(
    starts: NDArray, places: NDArray, values: NDArray, which: NDArray, vector: NDArray, out: NDArray
) -> None:
    """Write the dot product of each chosen line with a vector."""
    for j in range(which.size):
        start = np.uint64(starts[which[j]])
        stop = np.uint64(starts[which[j] + 1])
        # Two sums take turns, so that an addition need not wait for the one before it.
        even = odd = 0.0
        for k in range(start, stop):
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
def squares(starts: NDArray, values: NDArray, out: NDArray) -> None:
    """Write the sum of each line's squares."""
    for line in range(out.size):
        total = 0.0
        for k in range(np.uint64(starts[line]), np.uint64(starts[line + 1])):
            total += values[k] * values[k]
        out[line] = total


@jit
def outer_products(
    starts: NDArray,
    places: NDArray,
    values: NDArray,
    which: NDArray,
    length: int,
    cursors: NDArray,
    band_counts: NDArray,
    band_lines: NDArray,
    band_values: NDArray,
    out: NDArray,
) -> None:
    """Add each of the last chosen lines' dot products with itself and the earlier ones to its row of `out`.

    Places ascend in each line, and are under `length`. A band of them is taken at a time. For each place of the band,
    a row of `band_lines` and of `band_values` lists the lines so far that have an entry there, and those entries;
    `band_counts` says how many. `cursors` comes in as zeros, and counts each line's entries in the earlier bands.
    """
    band = band_counts.size
    skipped = which.size - len(out)  # the first lines have no row in `out`, and are only listed
    for first in range(0, length, band):
        for place in range(band):
            band_counts[place] = 0
        for j in range(which.size):
            at = starts[which[j]] + cursors[j]
            stop = starts[which[j] + 1]
            products = out[max(j - skipped, 0)]
            while at < stop and places[at] < first + band:
                row = np.uint64(places[at] - first)
                value = values[at]
                count = np.uint64(band_counts[row])
                band_lines[row, count] = j
                band_values[row, count] = value
                band_counts[row] += 1
                if j >= skipped:
                    for k in range(band_counts[row]):
                        other = np.uint64(band_lines[row, np.uint64(k)])
                        products[other] += value * band_values[row, np.uint64(k)]
                at += 1
            cursors[j] = at - starts[which[j]]


@jit
def split(
    starts: NDArray,
    places: NDArray,
    values: NDArray,
    which: NDArray,
    edges: NDArray,
    cursors: NDArray,
    counts: NDArray,
    to_places: NDArray,
    to_values: NDArray,
) -> None:
    """Copy the chosen lines' entries, first those between the first two edges, and so on. Places ascend in each line.

    The copied places are counted from their edge, and `counts` gets the number of entries for each range and line.
    `cursors` comes in as zeros, and counts each line's entries in the earlier ranges.
    """
    size = np.uint64(0)
    for part in range(edges.size - 1):
        for j in range(which.size):
            start = np.uint64(starts[which[j]] + cursors[j])
            stop = np.uint64(starts[which[j] + 1])
            at = start
            while at < stop and places[at] < edges[part + 1]:
                to_places[size] = places[at] - edges[part]
                to_values[size] = values[at]
                at += np.uint64(1)
                size += np.uint64(1)
            counts[part, j] = at - start
            cursors[j] += counts[part, j]
