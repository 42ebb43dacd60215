"""The free variables of `kernels.gram`, and the directions in which they can move while they keep the sum.

With `count` free variables there are ``count - 1`` such directions. They are kept *conjugate*: what they add to the
fitted vector is orthonormal. So the best step on the face is the sum of the directions, each times the descent along
it, and takes no triangular solve. The directions are the inverse of a Cholesky factor of the Gram matrix on the face.

Work goes by whole lanes, so the directions, the step and the slopes are 0 from `count` to the end of their last lanes.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.kernels import lanes as ln
from mpiproj.kernels import products
from mpiproj.kernels.compiler import inline
from mpiproj.kernels.lanes import WIDE

NONE = -1
"""In place of an index, when a search finds nothing."""

_LARGEST_CONDITION = 2.0**30
"""Of the Gram matrix on a face, with columns of norm 1. Up to that, each refinement gains about six digits."""

_LEAST_CURVATURE = 2.0**-900
"""A smaller one may have lost digits to underflow."""


class Face(NamedTuple):
    """Each vector has an entry for each free variable, indexed by i. Their number is passed beside it."""

    variables: NDArray
    """Its j."""
    coefficients: NDArray
    """In the sum: w above its centre, and -w below."""
    norms: NDArray
    """Of its column."""
    low: NDArray
    high: NDArray
    """The ends of its range: bounds, or the centre."""
    origins: NDArray
    """Where it was fixed."""
    moves: NDArray
    """How far it is from there."""
    step: NDArray
    """The change that takes the free variables to their minimum."""
    slopes: NDArray
    """The input of `add_direction` and `find_step`."""
    directions: NDArray
    """One in each row."""
    shares: NDArray
    """A factor for each direction."""


def make_face(most_free: int) -> Face:
    length = products.padded(most_free)
    coefficients, norms, low, high, origins, moves, step, slopes, shares = products.aligned_zeros(9, length)
    directions = products.aligned_zeros(most_free, length)
    variables = np.zeros(most_free, np.uint32)
    return Face(variables, coefficients, norms, low, high, origins, moves, step, slopes, directions, shares)


@inline
def clear_lanes(face: Face, count: int) -> None:
    """Clear the lanes that a variable at position `count` would be the first to use."""
    if count % WIDE:
        return
    zeros = ln.spread_wide(0.0)
    ln.store(face.step, count, zeros)
    ln.store(face.slopes, count, zeros)
    for row in range(count - 1):
        ln.store(face.directions[row], count, zeros)


@inline
def _project_slopes(face: Face, rows: int, count: int) -> float:
    """Make each direction's share its product with the slopes. Returns the sum of their squares."""
    squares = 0.0
    for row in range(rows):
        share = products.dot(face.directions[row], face.slopes, count)
        face.shares[row] = share
        squares += share * share
    return squares


@inline
def _combination(face: Face, rows: int, at: int) -> ln.Lanes:
    """Some lanes of the sum of so many directions, each times its share."""
    total = ln.spread_wide(0.0)
    for row in range(rows):
        total = ln.fma(face.shares[row], ln.load_whole_wide(face.directions[row], at), total)
    return total


@inline
def find_step(face: Face, count: int) -> float:
    """Write the step to the minimum, if the slopes are the variables' descents. Returns how far it moves the fit."""
    squares = _project_slopes(face, count - 1, count)
    for at in range(0, count, WIDE):
        ln.store(face.step, at, _combination(face, count - 1, at))
    return np.sqrt(squares)


@inline
def _unit(position: int, at: int) -> ln.Bits:
    """The bit of a position among the lanes from `at` on, if it is one of them."""
    lane = np.uint64(position - at)
    return np.uint64(1) << lane if lane < WIDE else np.uint64(0)


@inline
def add_direction(face: Face, count: int, pivot: int, ratio: float, descent: float) -> bool:
    """Give the last of `count` variables its direction, and write the step, if the others were at their minimum.

    Its *edge* raises it by 1, and keeps the sum by lowering the `pivot` by `ratio`. The slopes are the Gram matrix
    times the edge, and `descent` is that along it. Returns False if its column is too near the span of the others.
    """
    last = count - 1
    rows = count - 2
    # Gram-Schmidt, with lengths taken in the fitted vector.
    curvature = face.slopes[last] - ratio * face.slopes[pivot] - _project_slopes(face, rows, count)
    inverse_length = 1 / np.sqrt(curvature)
    squared_terms = ln.spread_wide(0.0)
    for at in range(0, count, WIDE):
        edge = ln.where(_unit(last, at), 1.0, ln.where(_unit(pivot, at), -ratio, ln.spread_wide(0.0)))
        direction = (edge - _combination(face, rows, at)) * inverse_length
        ln.store(face.directions[rows], at, direction)
        ln.store(face.step, at, direction * (descent * inverse_length))
        terms = direction * ln.load_whole_wide(face.norms, at)
        squared_terms = ln.fma(terms, terms, squared_terms)

    # The direction moves the fit by 1, so the size of its terms tells how much of them has cancelled.
    edge_terms = ratio * face.norms[pivot] * inverse_length
    is_in_range = curvature > _LEAST_CURVATURE
    return is_in_range and ln.total(squared_terms) + edge_terms * edge_terms < _LARGEST_CONDITION


@inline
def take_step(face: Face, count: int) -> tuple[int, float]:
    """Take the step, as far as the ranges allow, and leave the rest of it.

    Returns the position of the variable that blocks it, or `NONE`, and the end of its range that it has reached.
    """
    length = 1.0
    blocking = NONE
    end = 0.0
    for at in range(0, count, WIDE):
        step = ln.load_whole_wide(face.step, at)
        values = ln.load_whole_wide(face.origins, at) + ln.load_whole_wide(face.moves, at) + step
        is_under = (values < ln.load_whole_wide(face.low, at)) & (step < 0.0)
        is_over = (values > ln.load_whole_wide(face.high, at)) & (step > 0.0)
        leaving = is_under | is_over
        while leaving:
            lane, leaving = ln.pop_bit(leaving)
            i = at + lane
            end_ahead = face.high[i] if face.step[i] > 0 else face.low[i]
            room = (end_ahead - face.origins[i] - face.moves[i]) / face.step[i]
            if room <= length:
                length = max(room, 0.0)
                blocking = i
                end = end_ahead

    for at in range(0, count, WIDE):
        step = ln.load_whole_wide(face.step, at)
        ln.store(face.moves, at, ln.fma(length, step, ln.load_whole_wide(face.moves, at)))
        ln.store(face.step, at, step * (1 - length))
    return blocking, end


@inline
def remove_variable(face: Face, count: int, position: int) -> None:
    """Take a variable off the face, and make the step the best one without it. The last takes its place."""
    last = count - 1
    rows = count - 1
    squares = 0.0
    for row in range(rows):
        share = face.directions[row, position]
        face.shares[row] = share
        squares += share * share
        face.directions[row, position] = face.directions[row, last]
        face.directions[row, last] = 0.0
    step_there = face.step[position]
    face.step[position] = face.step[last]
    face.step[last] = 0.0
    face.slopes[last] = 0.0
    face.variables[position] = face.variables[last]
    face.coefficients[position] = face.coefficients[last]
    face.norms[position] = face.norms[last]
    face.low[position] = face.low[last]
    face.high[position] = face.high[last]
    face.origins[position] = face.origins[last]
    face.moves[position] = face.moves[last]

    # A Householder reflection mixes the directions so that only the last would move that variable, and it is dropped.
    # `cheapest` is the way to move the variable that changes the fit least, so the step sheds a multiple of it.
    last_share = face.shares[rows - 1]
    length = np.copysign(np.sqrt(squares), last_share)
    inverse_norm = 1 / (squares + length * last_share)
    for at in range(0, count, WIDE):
        cheapest = _combination(face, rows, at)
        ln.store(face.step, at, ln.fma(-step_there / squares, cheapest, ln.load_whole_wide(face.step, at)))
        normal = ln.fma(length, ln.load_whole_wide(face.directions[rows - 1], at), cheapest) * inverse_norm
        for row in range(rows - 1):
            direction = face.directions[row]
            ln.store(direction, at, ln.fma(-face.shares[row], normal, ln.load_whole_wide(direction, at)))


@inline
def better_pivot(face: Face, pivot: int, i: int) -> int:
    """Of two positions, that whose variable moves the fit less for a unit of the sum. The first is in the sum."""
    is_better = face.norms[i] * abs(face.coefficients[pivot]) < face.norms[pivot] * abs(face.coefficients[i])
    return i if is_better else pivot


@inline
def choose_pivot(face: Face, count: int) -> int:
    """The position of the variable that is to keep the sum, or `NONE` if none is in it."""
    pivot = NONE
    in_sum = 0
    for i in range(count):
        if face.coefficients[i] != 0:
            pivot = i if pivot == NONE else better_pivot(face, pivot, i)
            in_sum += 1

    # The sum pins its only variable. Rounding must not move that, or it could block a step and be fixed.
    if in_sum == 1:
        face.step[pivot] = 0.0
        for row in range(count - 1):
            face.directions[row, pivot] = 0.0
    return pivot
