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
def outer_products(starts: NDArray, places: NDArray, values: NDArray, out: NDArray) -> None:
    """Add up each line's outer product with itself. Places ascend, and only the lower triangle is written."""
    for line in range(starts.size - 1):
        first = np.uint64(starts[line])
        for j in range(first, np.uint64(starts[line + 1])):
            row, value = out[np.uint64(places[j])], values[j]
            for k in range(first, j + np.uint64(1)):
                row[np.uint64(places[k])] += value * values[k]
