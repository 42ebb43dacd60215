"""Least squares on a box cut by one sum, by a primal active-set method.

It minimises ``||sum(x[j] * columns[j]) - y||^2`` with ``lower <= x <= upper`` and ``sum(w * abs(x - center))`` at the
radius. A centre of -inf stands for none: that term is then ``w * x``. One more variable, the slack, has a column of
zeros and makes an `at_most` sum an equation.

Each *free* variable stays on one side of its centre, so the sum is linear in them. Its coefficients are appended to
the columns as one more row, and the free columns are kept as ``Q T``, with Q orthonormal and T triangular. That row
changes no objective while the sum holds, but it makes the free columns independent just when they have one best point.
No product of two columns is ever formed, so the condition number is not squared.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.kernels import lanes as ln
from mpiproj.kernels.compiler import inline, jit, part
from mpiproj.kernels.indexing import piece_of, radius_of
from mpiproj.kernels.lanes import WIDTH

_NOISE = 2.0**-50
"""Of a dot product's terms: a few roundings."""

_LEAST_TRUST = 1024.0
"""A gain is noise if it is under the rounding of the residual's terms, but only of terms up to so many times the
residual. Nearly dependent columns can still lower a small one."""

_DEPENDENT = 2.0**-44
"""A column with at most this share of its norm outside the free ones' span is in that span."""

_CANCELLED = 0.25
"""A column that orthogonalising has shrunk to this share is orthogonalised again."""

_ROW_RANGE = 2.0**-24
"""The sum's row is scaled to the smallest column, but to no less than this share of the largest."""

_ATTEMPTS = 3
"""How often a variable may be freed while the objective does not fall. This rules out cycles."""

_STEPS_A_VARIABLE = 200
"""Ten to a hundred times what any problem has needed."""


class Workspace(NamedTuple):
    """For k variables and columns of a padded length n, of which at most p can be free at once."""

    Q: NDArray
    """p by n: the orthonormal vectors."""
    T: NDArray
    """p by p: row i holds the coefficients of the i-th free column."""
    per_free: NDArray
    """4 by p: the ends of each free variable's range, and two vectors for the step."""
    per_variable: NDArray
    """4 by k + 1: x, the columns' norms, the attempts, and each free variable's coefficient in the sum, or else NaN."""
    free: NDArray
    residual: NDArray


def padded(length: int) -> int:
    """The length of a column: its own, one entry for the sum, and zeros that fill a vector."""
    return (length + WIDTH) // WIDTH * WIDTH


def workspace(variables: int, length: int) -> Workspace:
    most, n = min(variables, length) + 2, padded(length)
    shapes = (most, n), (most, most), (4, most), (4, variables + 1)
    Q, T, per_free, per_variable = map(np.empty, shapes)
    return Workspace(Q, T, per_free, per_variable, np.empty(most, np.int64), np.empty(n))


@inline
def _dot(a: NDArray, b: NDArray) -> float:
    total = ln.spread(0.0)
    for at in range(0, a.size, WIDTH):
        total = ln.fma(ln.load(a, at, 0.0), ln.load(b, at, 0.0), total)
    return ln.total(total)


@inline
def _add(factor: float, a: NDArray, target: NDArray) -> None:
    for at in range(0, a.size, WIDTH):
        ln.store(target, at, ln.fma(factor, ln.load(a, at, 0.0), ln.load(target, at, 0.0)))


@jit
def rotate(basis: NDArray, y: NDArray, out: NDArray) -> None:
    """Write each row's dot products with the rows of `basis`, four at a time, so that the sums overlap."""
    last = len(basis) - 1
    for row in range(len(y)):
        for i in range(0, last + 1, 4):
            j, k, m = min(i + 1, last), min(i + 2, last), min(i + 3, last)
            a = b = c = d = ln.spread(0.0)
            for at in range(0, y.shape[1], WIDTH):
                values = ln.load(y[row], at, 0.0)
                a, b = (
                    ln.fma(values, ln.load(basis[i], at, 0.0), a),
                    ln.fma(values, ln.load(basis[j], at, 0.0), b),
                )
                c, d = (
                    ln.fma(values, ln.load(basis[k], at, 0.0), c),
                    ln.fma(values, ln.load(basis[m], at, 0.0), d),
                )
            out[row, i], out[row, j], out[row, k], out[row, m] = (
                ln.total(a),
                ln.total(b),
                ln.total(c),
                ln.total(d),
            )


@part
def _free(
    columns: NDArray,
    j: int,
    coefficient: float,
    low: float,
    high: float,
    scale: float,
    count: int,
    work: Workspace,
) -> int:
    """Let a variable move between two ends, unless its column adds nothing. Returns the new number of free ones."""
    Q, T = work.Q, work.T
    if count == len(Q):
        return count
    q = Q[count]
    for at in range(0, q.size, WIDTH):
        ln.store(q, at, ln.load(columns[j], at, 0.0) if j < len(columns) else ln.spread(0.0))
    q[-1] = scale * coefficient
    for i in range(count):
        T[count, i] = 0.0
    whole = norm = np.sqrt(_dot(q, q))
    while count:
        for i in range(count):
            along = _dot(Q[i], q)
            _add(-along, Q[i], q)
            T[count, i] += along
        before, norm = norm, np.sqrt(_dot(q, q))
        if not _DEPENDENT * whole < norm < _CANCELLED * before:
            break
    if not norm > _DEPENDENT * whole:
        return count
    for at in range(0, q.size, WIDTH):
        ln.store(q, at, ln.load(q, at, 0.0) * (1 / norm))
    T[count, count], work.free[count], work.per_variable[3, j] = norm, j, coefficient
    work.per_free[0, count], work.per_free[1, count] = low, high
    return count + 1


@part
def _fix(place: int, count: int, work: Workspace) -> None:
    """Take a variable from the free ones, and make T triangular again by rotations."""
    Q, T, free, ends = work.Q, work.T, work.free, work.per_free
    work.per_variable[3, free[place]] = np.nan
    for i in range(place, count - 1):
        free[i], ends[0, i], ends[1, i] = free[i + 1], ends[0, i + 1], ends[1, i + 1]
        for k in range(i + 2):
            T[i, k] = T[i + 1, k]
    for i in range(place, count - 1):
        norm = np.sqrt(T[i, i] ** 2 + T[i, i + 1] ** 2)
        cos, sin = T[i, i] / norm, T[i, i + 1] / norm
        for k in range(i, count - 1):
            T[k, i], T[k, i + 1] = cos * T[k, i] + sin * T[k, i + 1], cos * T[k, i + 1] - sin * T[k, i]
        for at in range(0, Q.shape[1], WIDTH):
            a, b = ln.load(Q[i], at, 0.0), ln.load(Q[i + 1], at, 0.0)
            ln.store(Q[i], at, cos * a + sin * b)
            ln.store(Q[i + 1], at, cos * b - sin * a)


@part
def _minimise(count: int, work: Workspace) -> tuple[int, float]:
    """Go to the best point for the free variables, fixing each that meets an end on the way.

    Returns how many are left, and the multiplier of the sum's row. The residual's last entry is what the sum lacks.
    """
    Q, T, free, residual = work.Q, work.T, work.free, work.residual
    low, high, along, step = work.per_free[0], work.per_free[1], work.per_free[2], work.per_free[3]
    x, coefficients = work.per_variable[0], work.per_variable[3]
    while True:
        reach, excess, weighted = 0.0, -residual[-1], 0
        for i in range(count):
            along[i] = _dot(Q[i], residual)
            reach, excess = reach + Q[i, -1] ** 2, excess + Q[i, -1] * along[i]
            weighted += coefficients[free[i]] != 0
        multiplier = excess / reach if weighted else 0.0
        for i in range(count):
            step[i] = along[i] = along[i] - multiplier * Q[i, -1]
        share, blocker = 1.0, -1
        for i in range(count - 1, -1, -1):
            step[i] /= T[i, i]
            _add(-step[i], T[i, :i], step[:i])
            room = (high[i] if step[i] > 0 else low[i]) - x[free[i]]
            # The sum pins its only free variable, which must stay free to give the multiplier.
            if abs(room) < share * abs(step[i]) and (weighted > 1 or coefficients[free[i]] == 0):
                share, blocker = room / step[i], i
        for i in range(count):
            x[free[i]] = min(max(x[free[i]] + share * step[i], low[i]), high[i])
            _add(-share * along[i], Q[i], residual)
        if blocker < 0:
            return count, multiplier
        x[free[blocker]] = high[blocker] if step[blocker] > 0 else low[blocker]
        _fix(blocker, count, work)
        count -= 1


@inline
def _lack(x: NDArray, w: NDArray, center: NDArray, radius: float) -> float:
    """What the sum lacks without the slack."""
    for j in range(w.size):
        radius -= w[j] * (x[j] if center[j] == -np.inf else abs(x[j] - center[j]))
    return radius


@part
def _meet_the_sum(
    lack: float, w: NDArray, lower: NDArray, upper: NDArray, center: NDArray, work: Workspace
) -> None:
    """Steps leave in the sum the rounding of the largest column. Move it to the variable that feels it least.

    That is a free one, unless none has room and the error is more than the sum's own rounding.
    """
    x, norms, coefficients = work.per_variable[0], work.per_variable[1], work.per_variable[3]
    chosen, least, moved, size = -1, (True, np.inf), 0.0, 0.0
    for j in range(w.size):
        size += abs(w[j] * x[j])
        over, felt = x[j] > center[j], (coefficients[j] != coefficients[j], norms[j] / w[j])
        new = x[j] + (lack if over else -lack) / w[j]
        if w[j] and felt < least and lower[j] <= new <= upper[j] and (new > center[j]) == over:
            chosen, least, moved = j, felt, new
    if chosen >= 0 and (not least[0] or abs(lack) > _DEPENDENT * size):
        x[chosen] = moved


@part
def _refresh(
    columns: NDArray, y: NDArray, w: NDArray, center: NDArray, radius: float, work: Workspace
) -> tuple[float, float]:
    """Compute the residual from x. Returns `_lack`, and the size of the residual's terms."""
    x, norms, residual = work.per_variable[0], work.per_variable[1], work.residual
    for at in range(0, residual.size, WIDTH):
        ln.store(residual, at, ln.load(y, at, 0.0))
    size = np.sqrt(_dot(y, y))
    for j in range(len(columns)):
        if x[j]:
            _add(-x[j], columns[j], residual)
            size += abs(x[j]) * norms[j]
    return _lack(x, w, center, radius), size


@part
def _start(
    columns: NDArray, w: NDArray, lower: NDArray, upper: NDArray, lack: float, work: Workspace
) -> None:
    """Make up what the sum lacks, each time with the one variable that serves the objective best."""
    x, norms, gains = work.per_variable[0], work.per_variable[1], work.per_variable[2]
    for j in range(len(columns)):
        gains[j] = _dot(columns[j], work.residual)
    while lack:
        best, chosen, move = -np.inf, -1, 0.0
        for j in range(len(columns)):
            step = min(max(lack / w[j], lower[j] - x[j]), upper[j] - x[j]) if w[j] else 0.0
            merit = (gains[j] - 0.5 * step * norms[j] ** 2) * step / abs(w[j] * step)
            if step and (chosen < 0 or merit > best):
                best, chosen, move = merit, j, step
        if chosen < 0:  # the bounds reach the radius only within rounding
            return
        is_enough = move == lack / w[chosen]
        x[chosen] = (
            min(max(x[chosen] + move, lower[chosen]), upper[chosen])
            if is_enough
            else upper[chosen]
            if move > 0
            else lower[chosen]
        )
        lack = 0.0 if is_enough else lack - w[chosen] * move


@inline
def _free_towards(
    columns: NDArray,
    j: int,
    up: bool,
    w: NDArray,
    lower: NDArray,
    upper: NDArray,
    center: NDArray,
    scale: float,
    count: int,
    work: Workspace,
) -> int:
    if j == len(columns):
        return _free(columns, j, 1.0, 0.0, np.inf, scale, count, work)
    x = work.per_variable[0, j]
    over = x > center[j] or (up and x == center[j])
    low, high = (max(lower[j], center[j]), upper[j]) if over else (lower[j], center[j])
    return _free(columns, j, w[j] if over else -w[j], low, high, scale, count, work)


@part
def _solve(
    columns: NDArray,
    y: NDArray,
    w: NDArray,
    lower: NDArray,
    upper: NDArray,
    center: NDArray,
    radius: float,
    at_most: bool,
    work: Workspace,
) -> bool:
    """Improve the workspace's x, which meets the bounds, until it is the best. Returns whether that was reached."""
    x, norms, attempts, coefficients = (
        work.per_variable[0],
        work.per_variable[1],
        work.per_variable[2],
        work.per_variable[3],
    )
    k, residual, least, most = len(columns), work.residual, np.inf, 0.0
    for j in range(k):
        if w[j] and norms[j]:
            least, most = min(least, norms[j] / w[j]), max(most, norms[j] / w[j])
    scale = max(least, _ROW_RANGE * most) if most else 1.0

    lack, size = _refresh(columns, y, w, center, radius, work)
    if (lack < 0 or not at_most) and center[0] == -np.inf:
        _start(columns, w, lower, upper, lack, work)
        lack, size = _refresh(columns, y, w, center, radius, work)
    x[k], count, pivot = max(lack, 0.0) if at_most else 0.0, 0, k if at_most else -1
    for j in range(k + 1):
        attempts[j], coefficients[j] = 0, np.nan
    weighted = False
    for j in range(k, -1, -1):
        if x[k] > 0 if j == k else lower[j] < x[j] < upper[j] and x[j] != center[j]:
            count = _free_towards(columns, j, True, w, lower, upper, center, scale, count, work)
            weighted |= abs(coefficients[j]) > 0
        pivot = j if j < k and w[j] and not at_most else pivot
    if pivot >= 0 and not weighted:
        count = _free_towards(columns, pivot, True, w, lower, upper, center, scale, count, work)

    # After `_minimise`, x is feasible and the best for its free variables. It is the best of all unless moving some
    # other variable gains more than the sum's multiplier costs. That is last checked on a fresh residual.
    best, is_fresh = np.inf, True
    for _ in range(_STEPS_A_VARIABLE * (k + 1)):
        count, multiplier = _minimise(count, work)
        residual[-1] = 0.0
        objective, price = _dot(residual, residual), multiplier * scale
        if not objective < np.inf:
            return False
        if objective < best * (1 - _NOISE):
            best = objective
            for j in range(k + 1):
                attempts[j] = 0
        chosen, up, steepest, distance = -1, True, 0.0, np.sqrt(objective)
        noise = (
            _NOISE * (min(size, _LEAST_TRUST * distance) + distance) if distance > _NOISE * size else np.inf
        )
        if at_most and price < 0 and coefficients[k] != coefficients[k] and attempts[k] < _ATTEMPTS:
            chosen, steepest = k, -multiplier
        for j in range(k):
            if coefficients[j] == coefficients[j] or attempts[j] >= _ATTEMPTS:
                continue
            gain, cost = _dot(columns[j], residual), price * w[j]
            rising = gain - (cost if x[j] >= center[j] else -cost) if x[j] < upper[j] else 0.0
            falling = (cost if x[j] > center[j] else -cost) - gain if x[j] > lower[j] else 0.0
            net, length = (
                max(rising, falling) - noise * norms[j] - _NOISE * abs(cost),
                norms[j] + scale * w[j],
            )
            if net > steepest * length:
                chosen, up, steepest = j, rising > falling, net / length
        if chosen >= 0:
            attempts[chosen], is_fresh = attempts[chosen] + 1, False
            count = _free_towards(columns, chosen, up, w, lower, upper, center, scale, count, work)
        elif is_fresh:
            lack = _lack(x, w, center, radius)
            if lack < 0 or coefficients[k] != coefficients[k]:
                _meet_the_sum(lack, w, lower, upper, center, work)
            return True
        else:
            (lack, size), is_fresh = _refresh(columns, y, w, center, radius, work), True
            if coefficients[k] == coefficients[k]:
                x[k] = max(lack, 0.0)
            residual[-1] = scale * (lack - x[k])
    return False


@jit
def fit_rows(
    columns: NDArray,
    y: NDArray,
    w: NDArray,
    lower: NDArray,
    upper: NDArray,
    center: NDArray,
    radii: NDArray,
    at_most: bool,
    work: Workspace,
    x: NDArray,
) -> int:
    """Fit each row of y. Returns the first for which that fails, or -1.

    x comes in as the starting points, flat, and the parameters are as long as x or as one of its rows. A start need not
    meet the sum unless there is a centre. `columns` are `padded` with zeros.
    """
    k, own = len(columns), work.per_variable[0]
    for j in range(k):
        work.per_variable[1, j] = np.sqrt(_dot(columns[j], columns[j]))
    for row in range(len(y)):
        start, stop = row * k, (row + 1) * k
        floor, ceiling = piece_of(lower, start, stop, x.size), piece_of(upper, start, stop, x.size)
        weights, middle = piece_of(w, start, stop, x.size), piece_of(center, start, stop, x.size)
        for j in range(k):
            own[j] = min(max(x[start + j], floor[j]), ceiling[j])
        if not _solve(columns, y[row], weights, floor, ceiling, middle, radius_of(radii, row), at_most, work):
            return row
        is_a_point = (
            middle[0] > -np.inf and radius_of(radii, row) == 0
        )  # where rounding has no sum to hide in
        for j in range(k):
            x[start + j] = (middle[j] if is_a_point and weights[j] else own[j]) + 0.0
    return -1
