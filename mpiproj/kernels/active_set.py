"""Least squares on a box cut by one sum, by a primal active-set method. This is the solver that takes any input.

It minimises ``||sum(x[j] * columns[j]) - y||^2`` on a set of `weighing.FitSets`. One more variable, the *slack*, comes
last. It has a column of zeros and makes an `at_most` sum an equation.

A variable is either *fixed*, as a rule at a bound or at its centre, or *free*. `_solve` first makes x feasible, by
moving the variables that serve the objective best until the sum is right (`_make_feasible`), and frees those that
are then at no bound (`_free_at_start`). Then it repeats:

1. Minimise over the free variables alone. One that reaches an end of its range *blocks* the step, and is fixed there.
2. That gives the sum's Lagrange multiplier, and with it each fixed variable's. Free the variable with the steepest
   descent, and go to 1. While the objective does not fall, a variable is freed only `_ATTEMPTS` times.
3. If there is none to free, compute the residual anew from x, to shed the steps' rounding, and look once more. If there
   is still none, give what the sum lacks by rounding to one variable (`_correct_sum`), and stop.

A free variable stays on one side of its centre, so the sum is linear in the free ones: ``c @ x_free`` is constant, with
each of c either w or -w. So step 1 works with the free columns and one more row, the *sum's row*::

    [ columns of the free variables ]
    [ row_scale * c                 ]

A step that keeps the sum gives 0 in that row, so the row changes no objective. But the free columns themselves may be
dependent, as when they outnumber the rows, and still have just one best x that keeps the sum. With the row they are
independent exactly then, and so have a QR factorisation that can be solved with.

Step 1 uses a QR factorisation of those columns, which is updated as each variable is freed or fixed. No product of two
columns is ever formed, so the condition number is not squared. Matrices are stored transposed, so that a column is
contiguous: the i-th free column is ``T[i, : i + 1] @ Q[: i + 1]``.

A call passes every field of a named tuple, which is dear beside a small fit. So the functions that take one are
`inline`, and those that are too long to be copied take only the arrays that they need.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.kernels import lanes as ln
from mpiproj.kernels import products, weighing
from mpiproj.kernels.compiler import inline, jit, part
from mpiproj.kernels.indexing import of_vector, radius_of
from mpiproj.kernels.lanes import WIDTH
from mpiproj.kernels.weighing import FAILED, LEFT_OUT, SOLVED, TO_DO, FitMatrix, FitSets, FitVectors

_NOISE = 2.0**-50
"""The error of a dot product, as a share of its terms: a few roundings."""

_LARGEST_TERMS = 1024.0
"""See `_descent_noise`."""

_SUM_ROUNDING = 2.0**-44
"""A sum that misses the radius by at most this share of its terms is right to rounding."""

_DEPENDENT = 2.0**-44
"""A column with at most this share of its norm outside the free ones' span is in that span."""

_CANCELLED = 0.25
"""A column that orthogonalising has shrunk to this share is orthogonalised again."""

_ROW_RANGE = 2.0**-24
"""The sum's row is scaled to the smallest column, but to no less than this share of the largest."""

_ATTEMPTS = 3
"""How often a variable may be freed while the objective does not fall. This rules out cycles."""

_ITERATIONS_A_VARIABLE = 200
"""Ten to a hundred times what any problem has needed."""

_PRICED_AT_ONCE = 2048
"""The steepest variable is chosen among so many at a time. So most steps read only a part of a wide matrix."""

_NONE = -1
"""In place of an index, when a search finds nothing."""


class _VectorFit(NamedTuple):
    """The problem of one vector y, as the module's docstring states it. The slack's index is ``len(columns)``."""

    columns: NDArray
    y: NDArray
    w: NDArray
    lower: NDArray
    upper: NDArray
    center: NDArray
    radius: float
    at_most: bool


class Workspace(NamedTuple):
    """The solver's arrays, as a kernel may not allocate. The number of free variables is passed beside it."""

    # An entry for each variable, indexed by j.
    x: NDArray
    is_free: NDArray
    attempts: NDArray
    """How often it has been chosen to be freed since the objective last fell."""
    norms: NDArray
    """Of its column."""
    correlations: NDArray
    """Of its column with the starting point's residual."""

    # An entry or a row for each free variable, indexed by i, in the order in which they were freed.
    free: NDArray
    """Its j."""
    coefficients: NDArray
    """Its coefficient in the sum: w above its centre, and -w below."""
    low: NDArray
    high: NDArray
    """The ends of its range: bounds, or the centre."""
    Q: NDArray
    """Orthonormal rows that span the free columns."""
    T: NDArray
    """Lower triangular: the R of the QR factorisation, transposed."""
    step: NDArray
    """The change in the free variables that takes them to their minimum."""
    step_in_basis: NDArray
    """What `step` adds to the fitted vector, as multiples of the rows of Q."""

    residual: NDArray
    """y less the fitted vector, padded. The last entry is that of the sum's row: the sum's shortfall, scaled."""

    # The problem of the vector at work, as plain least squares.
    w: NDArray
    lower: NDArray
    upper: NDArray
    target: NDArray
    weights: NDArray
    """Of the rows."""
    weighed: NDArray
    """Its columns, unless they are those of the matrix."""


def make_workspace(matrix: FitMatrix, most_free: int, may_have_own_weights: bool) -> Workspace:
    """`most_free` has to count one more row of Q, in which a column is tested."""
    variables = matrix.variables
    with_slack = variables + 1
    length = matrix.roots.size
    if matrix.ridge_root:
        length += products.padded(variables)
    needs_weighing = may_have_own_weights or matrix.ridge_root or matrix.has_intercept
    return Workspace(
        x=np.empty(with_slack),
        is_free=np.empty(with_slack, np.bool_),
        attempts=np.empty(with_slack, np.int8),
        norms=np.empty(variables),
        correlations=np.empty(variables),
        free=np.empty(most_free, np.int64),
        coefficients=np.empty(most_free),
        low=np.empty(most_free),
        high=np.empty(most_free),
        Q=np.empty((most_free, length)),
        T=np.empty((most_free, most_free)),
        step=np.empty(most_free),
        step_in_basis=np.empty(most_free),
        residual=np.empty(length),
        w=np.empty(variables),
        lower=np.empty(variables),
        upper=np.empty(variables),
        target=np.zeros(length),
        weights=np.empty(matrix.roots.size),
        weighed=np.zeros((variables if needs_weighing else 0, length)),
    )


# Vectors


@inline
def _dot(a: NDArray, b: NDArray) -> float:
    return products.dot(a, b, a.size)


@inline
def _norm(a: NDArray) -> float:
    return np.sqrt(_dot(a, a))


@inline
def _add_multiple(factor: float, a: NDArray, target: NDArray) -> None:
    """``target += factor * a``, for vectors that need not be padded."""
    for at in range(0, a.size, WIDTH):
        ln.store(target, at, ln.fma(factor, ln.load(a, at, 0.0), ln.load(target, at, 0.0)))


@inline
def _clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


# Updates of the QR factorisation


@part
def _append_column(Q: NDArray, T: NDArray, count: int) -> bool:
    """Extend the factorisation of `count` columns by the one in ``Q[count]``. Returns False if it depends on them."""
    column = Q[count]
    for i in range(count):
        T[count, i] = 0.0
    norm = _norm(column)
    negligible = _DEPENDENT * norm

    # Gram-Schmidt. If a pass cancels most of the column, rounding spoils what is left, and another pass mends it.
    needs_pass = count > 0
    while needs_pass:
        for i in range(count):
            component = _dot(Q[i], column)
            _add_multiple(-component, Q[i], column)
            T[count, i] += component
        norm_before = norm
        norm = _norm(column)
        needs_pass = negligible < norm < _CANCELLED * norm_before
    if not norm > negligible:
        return False

    for at in range(0, column.size, WIDTH):
        ln.store(column, at, ln.load(column, at, 0.0) * (1 / norm))
    T[count, count] = norm
    return True


@part
def _delete_column(Q: NDArray, T: NDArray, count: int, position: int) -> None:
    """Take the column at this position out of the factorisation of `count` columns."""
    for i in range(position, count - 1):
        for k in range(i + 2):
            T[i, k] = T[i + 1, k]

    # Each row that moved up has one entry right of the diagonal. A Givens rotation of two columns of T clears it, and
    # the same rotation of two rows of Q keeps the product as it is.
    for i in range(position, count - 1):
        norm = np.sqrt(T[i, i] ** 2 + T[i, i + 1] ** 2)
        cos = T[i, i] / norm
        sin = T[i, i + 1] / norm
        for k in range(i, count - 1):
            left = T[k, i]
            right = T[k, i + 1]
            T[k, i] = cos * left + sin * right
            T[k, i + 1] = cos * right - sin * left
        for at in range(0, Q.shape[1], WIDTH):
            first = ln.load(Q[i], at, 0.0)
            second = ln.load(Q[i + 1], at, 0.0)
            ln.store(Q[i], at, cos * first + sin * second)
            ln.store(Q[i + 1], at, cos * second - sin * first)


# Freeing and fixing a variable


@inline
def _free_variable(
    fit: _VectorFit, work: Workspace, free_count: int, row_scale: float, j: int, upward: bool
) -> int:
    """Free variable j, unless its column depends on the free ones. Returns the new number of free variables.

    If the variable is at its centre, `upward` says to which side it may move.
    """
    i = free_count
    if i == len(work.Q):
        return free_count

    column = work.Q[i]
    if j == len(fit.columns):  # the slack
        column[:] = 0.0
        work.coefficients[i] = 1.0
        work.low[i] = 0.0
        work.high[i] = np.inf
    else:
        products.copy(fit.columns[j], column)
        center = fit.center[j]
        if work.x[j] > center or (upward and work.x[j] == center):
            work.coefficients[i] = fit.w[j]
            work.low[i] = max(fit.lower[j], center)
            work.high[i] = fit.upper[j]
        else:
            work.coefficients[i] = -fit.w[j]
            work.low[i] = fit.lower[j]
            work.high[i] = center
    column[-1] = row_scale * work.coefficients[i]

    if not _append_column(work.Q, work.T, free_count):
        return free_count
    work.free[i] = j
    work.is_free[j] = True
    return free_count + 1


@inline
def _fix_variable(work: Workspace, free_count: int, position: int) -> int:
    """Fix the variable at this position among the free ones. Returns the new number of free variables."""
    work.is_free[work.free[position]] = False
    for i in range(position, free_count - 1):
        work.free[i] = work.free[i + 1]
        work.coefficients[i] = work.coefficients[i + 1]
        work.low[i] = work.low[i + 1]
        work.high[i] = work.high[i + 1]
    _delete_column(work.Q, work.T, free_count, position)
    return free_count - 1


@inline
def _count_in_sum(coefficients: NDArray, free_count: int) -> int:
    """How many free variables have a part in the sum. One with a weight of 0 has none."""
    count = 0
    for i in range(free_count):
        if coefficients[i] != 0:
            count += 1
    return count


# Step 1: minimising over the free variables


@inline
def _find_step(work: Workspace, free_count: int, free_in_sum: int) -> float:
    """Write the step to the free variables' minimum, which meets the sum but ignores their ranges.

    Returns the multiplier of the sum's row at that minimum.
    """
    Q = work.Q
    T = work.T
    step = work.step
    step_in_basis = work.step_in_basis

    # Were the sum no constraint, the best change in the fitted vector would be the residual's part in Q's span.
    for i in range(free_count):
        step_in_basis[i] = _dot(Q[i], work.residual)

    # The constraint is ``Q[:, -1] @ step_in_basis == residual[-1]``. That is a hyperplane, and as Q is orthonormal,
    # the best point on it is the nearest: go back along its normal by the multiplier.
    excess = -work.residual[-1]
    normal_squared = 0.0
    for i in range(free_count):
        excess += Q[i, -1] * step_in_basis[i]
        normal_squared += Q[i, -1] ** 2
    row_multiplier = excess / normal_squared if free_in_sum > 0 else 0.0
    for i in range(free_count):
        step_in_basis[i] -= row_multiplier * Q[i, -1]
        step[i] = step_in_basis[i]

    # Solve ``step @ T == step_in_basis`` by back substitution.
    for i in range(free_count - 1, -1, -1):
        step[i] /= T[i, i]
        _add_multiple(-step[i], T[i, :i], step[:i])
    return row_multiplier


@inline
def _end_ahead(work: Workspace, i: int) -> float:
    """The end of its range towards which the step moves the i-th free variable."""
    return work.high[i] if work.step[i] > 0 else work.low[i]


@inline
def _ratio_test(work: Workspace, free_count: int, free_in_sum: int) -> tuple[float, int]:
    """The longest step length up to 1 that keeps the free variables in range, and the i that blocks, or `_NONE`."""
    step_length = 1.0
    blocking = _NONE
    for i in range(free_count - 1, -1, -1):
        # The sum pins its only free variable, which must stay free to give the multiplier.
        is_pinned = free_in_sum == 1 and work.coefficients[i] != 0
        room = _end_ahead(work, i) - work.x[work.free[i]]
        if abs(room) < step_length * abs(work.step[i]) and not is_pinned:
            step_length = room / work.step[i]
            blocking = i
    return step_length, blocking


@inline
def _minimise_over_free(work: Workspace, free_count: int) -> tuple[int, float]:
    """Move x and the residual to the free variables' minimum, and fix each variable that blocks the way.

    Returns how many are still free, and the multiplier of the sum's row.
    """
    x = work.x
    while True:
        free_in_sum = _count_in_sum(work.coefficients, free_count)
        row_multiplier = _find_step(work, free_count, free_in_sum)
        step_length, blocking = _ratio_test(work, free_count, free_in_sum)
        for i in range(free_count):
            j = work.free[i]
            x[j] = _clip(x[j] + step_length * work.step[i], work.low[i], work.high[i])
            _add_multiple(-step_length * work.step_in_basis[i], work.Q[i], work.residual)
        if blocking == _NONE:
            return free_count, row_multiplier
        x[work.free[blocking]] = _end_ahead(work, blocking)  # the step may have rounded short of it
        free_count = _fix_variable(work, free_count, blocking)


# Step 2: choosing a variable to free


@inline
def _descent_noise(residual_norm: float, term_size: float) -> float:
    """The descent, for a column of norm 1, up to which a variable is not worth freeing.

    Rounding can fake a descent of ``_NOISE * (term_size + residual_norm)``. But where the residual's terms are far
    larger than itself, as among nearly dependent columns, true descents are smaller than that too. So `term_size`
    counts only up to `_LARGEST_TERMS` residuals, which is a choice and not a bound. To err low is safe: a variable
    that was freed in vain does not lower the objective, and soon runs out of attempts.
    """
    if residual_norm > _NOISE * term_size:
        return _NOISE * (min(term_size, _LARGEST_TERMS * residual_norm) + residual_norm)
    return np.inf  # the residual is itself only rounding, so no column is worth freeing


@inline
def _may_be_freed(work: Workspace, j: int) -> bool:
    return not work.is_free[j] and work.attempts[j] < _ATTEMPTS


@inline
def _choose_variable(
    fit: _VectorFit, work: Workspace, row_multiplier: float, row_scale: float, noise: float, first: int
) -> tuple[int, bool]:
    """The fixed variable with the steepest descent, of some from `first` on, and whether it would move up.

    It is `_NONE` if none descends by more than `noise`, or only those do that have used up their attempts. If that
    holds of all variables, x is optimal as far as rounding lets the method tell. The slack has no column, and so no
    `noise`: any negative multiplier makes it a choice.

    A variable's descent is the rate at which half the objective falls as it moves, while the free variables keep the
    sum. It is the multiplier of the constraint that fixes the variable, negated. Each is divided by the size of its
    column with the sum's row, so that the choice does not depend on the variables' units.
    """
    x = work.x
    slack = len(fit.columns)
    sum_multiplier = row_multiplier * row_scale
    chosen = _NONE
    upward = True
    steepest = 0.0

    # A negative multiplier says that a smaller sum would fit better.
    if fit.at_most and sum_multiplier < 0 and _may_be_freed(work, slack):
        chosen = slack
        steepest = -row_multiplier

    for j in range(first, min(first + _PRICED_AT_ONCE, slack)):
        if not _may_be_freed(work, j):
            continue
        correlation = _dot(fit.columns[j], work.residual)
        # A move away from the centre uses up some of the sum, at this cost. A move towards it gives as much back.
        cost = sum_multiplier * fit.w[j]
        descent_up = 0.0
        if x[j] < fit.upper[j]:
            descent_up = correlation - (cost if x[j] >= fit.center[j] else -cost)
        descent_down = 0.0
        if x[j] > fit.lower[j]:
            descent_down = (cost if x[j] > fit.center[j] else -cost) - correlation

        sure_descent = max(descent_up, descent_down) - noise * work.norms[j] - _NOISE * abs(cost)
        column_size = work.norms[j] + row_scale * fit.w[j]
        if sure_descent > steepest * column_size:
            chosen = j
            upward = descent_up > descent_down
            steepest = sure_descent / column_size
    return chosen, upward


@inline
def _choose_in_turn(
    fit: _VectorFit, work: Workspace, row_multiplier: float, row_scale: float, noise: float, turn: int
) -> tuple[int, bool, int]:
    """`_choose_variable` for one part of the variables after another, until one has a choice; and the new turn."""
    parts = (len(fit.columns) - 1) // _PRICED_AT_ONCE + 1
    if noise < np.inf or fit.at_most:
        for next_turn in range(turn + 1, turn + 1 + parts):
            first = next_turn % parts * _PRICED_AT_ONCE
            chosen, upward = _choose_variable(fit, work, row_multiplier, row_scale, noise, first)
            if chosen != _NONE:
                return chosen, upward, next_turn
    return _NONE, True, turn


# The residual and the sum, computed from x


@part
def _compute_residual(columns: NDArray, y: NDArray, x: NDArray, norms: NDArray, residual: NDArray) -> float:
    """Write the residual, with 0 in the sum's row. Returns the size of its terms, which sets its rounding."""
    products.copy(y, residual)
    term_size = _norm(y)
    for j in range(len(columns)):
        if x[j] != 0:
            _add_multiple(-x[j], columns[j], residual)
            term_size += abs(x[j]) * norms[j]
    return term_size


@inline
def _shortfall(fit: _VectorFit, x: NDArray) -> float:
    """By how much the sum, without the slack, is under the radius."""
    shortfall = fit.radius
    for j in range(len(fit.columns)):
        distance = x[j] if fit.center[j] == -np.inf else abs(x[j] - fit.center[j])
        shortfall -= fit.w[j] * distance
    return shortfall


@inline
def _is_rounding(fit: _VectorFit, x: NDArray, shortfall: float) -> bool:
    """Whether the sum is right to rounding, if it has this shortfall."""
    term_size = 0.0
    for j in range(len(fit.columns)):
        term_size += abs(fit.w[j] * x[j])
    return abs(shortfall) <= _SUM_ROUNDING * term_size


@inline
def _correct_sum(fit: _VectorFit, work: Workspace, shortfall: float) -> None:
    """Give the sum's `shortfall` to the variable that harms the fit least.

    Steps keep the sum only as one row among the columns' others, so its error follows the largest column, and may be
    far over the sum's own rounding. A free variable takes it; a fixed one only if no free one has room and the
    error is more than that rounding.
    """
    x = work.x
    chosen = _NONE
    chosen_value = 0.0
    least_harm = (True, np.inf)
    for j in range(len(fit.columns)):
        w = fit.w[j]
        if w == 0:
            continue
        is_above = x[j] > fit.center[j]
        value = x[j] + (shortfall if is_above else -shortfall) / w
        has_room = fit.lower[j] <= value <= fit.upper[j] and (value > fit.center[j]) == is_above
        # Free variables rank first, and then those that move the fitted vector least for a unit of the sum.
        harm = (not work.is_free[j], work.norms[j] / w)
        if has_room and harm < least_harm:
            chosen = j
            chosen_value = value
            least_harm = harm
    if chosen != _NONE and (work.is_free[chosen] or not _is_rounding(fit, x, shortfall)):
        x[chosen] = chosen_value


# The start


@inline
def _has_center(fit: _VectorFit) -> bool:
    return fit.center[0] > -np.inf


@inline
def _row_scale(w: NDArray, norms: NDArray) -> float:
    """The factor of the sum's row. A row that dwarfed a column would round that column's own entries away."""
    smallest = np.inf
    largest = 0.0
    for j in range(w.size):
        if w[j] != 0 and norms[j] != 0:
            smallest = min(smallest, norms[j] / w[j])
            largest = max(largest, norms[j] / w[j])
    if largest == 0:
        return 1.0
    return max(smallest, _ROW_RANGE * largest)


@inline
def _make_feasible(fit: _VectorFit, work: Workspace, shortfall: float) -> None:
    """Make up the shortfall of a sum that has no centre, each time with the variable that serves the objective best.

    All but the last of those end at a bound, so few start free. The residual is read, and not kept up to date.
    """
    x = work.x
    for j in range(len(fit.columns)):
        work.correlations[j] = _dot(fit.columns[j], work.residual)

    while shortfall != 0:
        chosen = _NONE
        chosen_move = 0.0
        best_merit = -np.inf
        for j in range(len(fit.columns)):
            if fit.w[j] == 0:
                continue
            move = _clip(shortfall / fit.w[j], fit.lower[j] - x[j], fit.upper[j] - x[j])
            # The fall in half the objective, for each unit of the sum that the move makes up.
            fall = (work.correlations[j] - 0.5 * move * work.norms[j] ** 2) * move
            merit = fall / abs(fit.w[j] * move)
            if move != 0 and (chosen == _NONE or merit > best_merit):
                chosen = j
                chosen_move = move
                best_merit = merit
        if chosen == _NONE:  # the bounds reach the radius only within rounding
            return

        if chosen_move == shortfall / fit.w[chosen]:  # no bound cut the move short
            x[chosen] = _clip(x[chosen] + chosen_move, fit.lower[chosen], fit.upper[chosen])
            return
        x[chosen] = fit.upper[chosen] if chosen_move > 0 else fit.lower[chosen]
        shortfall -= fit.w[chosen] * chosen_move


@inline
def _is_interior(fit: _VectorFit, x: NDArray, j: int) -> bool:
    """Whether a variable is at neither a bound nor its centre."""
    if j == len(fit.columns):  # the slack
        return x[j] > 0
    return fit.lower[j] < x[j] < fit.upper[j] and x[j] != fit.center[j]


@inline
def _first_in_sum(fit: _VectorFit) -> int:
    """The slack if the sum has one, else the first variable with a weight, else `_NONE`."""
    if fit.at_most:
        return len(fit.columns)
    for j in range(len(fit.columns)):
        if fit.w[j] != 0:
            return j
    return _NONE


@inline
def _free_at_start(fit: _VectorFit, work: Workspace, row_scale: float) -> int:
    """Free the interior variables, as far as their columns are independent. Returns how many are free."""
    slack = len(fit.columns)
    work.is_free[:] = False
    free_count = 0
    for j in range(slack, -1, -1):
        if _is_interior(fit, work.x, j):
            free_count = _free_variable(fit, work, free_count, row_scale, j, upward=True)

    # The sum has a multiplier only if one of its variables is free. At a vertex, free one where it stands.
    if _count_in_sum(work.coefficients, free_count) == 0:
        j = _first_in_sum(fit)
        if j != _NONE:
            free_count = _free_variable(fit, work, free_count, row_scale, j, upward=True)
    return free_count


# The method


@inline
def _solve(fit: _VectorFit, work: Workspace) -> bool:
    """Improve `work.x`, which meets the bounds, until it is optimal.

    Returns False if the objective overflows, or the iterations run out.
    """
    x = work.x
    residual = work.residual
    slack = len(fit.columns)
    row_scale = _row_scale(fit.w, work.norms)

    term_size = _compute_residual(fit.columns, fit.y, x, work.norms, residual)
    shortfall = _shortfall(fit, x)
    misses_sum = (shortfall < 0 or not fit.at_most) and not _is_rounding(fit, x, shortfall)
    if misses_sum and not _has_center(fit):
        _make_feasible(fit, work, shortfall)
        term_size = _compute_residual(fit.columns, fit.y, x, work.norms, residual)
        shortfall = _shortfall(fit, x)
    x[slack] = max(shortfall, 0.0) if fit.at_most else 0.0
    residual[-1] = row_scale * (shortfall - x[slack])
    free_count = _free_at_start(fit, work, row_scale)

    work.attempts[:] = 0
    best_objective = np.inf
    residual_is_fresh = True
    turn = 0
    for _ in range(_ITERATIONS_A_VARIABLE * len(x)):
        free_count, row_multiplier = _minimise_over_free(work, free_count)
        residual[-1] = 0.0  # the sum holds, so this is only rounding
        objective = _dot(residual, residual)
        if not objective < np.inf:
            return False
        if objective < best_objective * (1 - _NOISE):
            best_objective = objective
            work.attempts[:] = 0

        noise = _descent_noise(np.sqrt(objective), term_size)
        chosen, upward, turn = _choose_in_turn(fit, work, row_multiplier, row_scale, noise, turn)
        if chosen != _NONE:
            # A column that depends on the free ones is not freed, and is chosen again until its attempts run out.
            work.attempts[chosen] += 1
            free_count = _free_variable(fit, work, free_count, row_scale, chosen, upward)
            residual_is_fresh = False
        elif not residual_is_fresh:
            # x looks optimal, but by a residual that has gathered the rounding of every step. Compute it from x and
            # go round again, which also mends the sum.
            term_size = _compute_residual(fit.columns, fit.y, x, work.norms, residual)
            shortfall = _shortfall(fit, x)
            if work.is_free[slack]:
                x[slack] = max(shortfall, 0.0)
            residual[-1] = row_scale * (shortfall - x[slack])
            residual_is_fresh = True
        else:
            shortfall = _shortfall(fit, x)
            if shortfall < 0 or not work.is_free[slack]:
                _correct_sum(fit, work, shortfall)
            return True
    return False


@inline
def _load_set(sets: FitSets, row: int, work: Workspace) -> None:
    """Write a vector's weights and bounds.

    A radius of 0 may leave the weighted variables no choice. They are then pinned, as rounding would move them, and a
    sum of 0 has no room in which that could hide.
    """
    center = of_vector(sets.center, row)
    none_is_negative = True
    none_is_positive = not sets.at_most
    for j in range(center.size):
        work.w[j] = of_vector(sets.w, row)[j]
        work.lower[j] = of_vector(sets.lower, row)[j]
        work.upper[j] = of_vector(sets.upper, row)[j]
        none_is_negative &= work.w[j] == 0 or work.lower[j] == 0
        none_is_positive &= work.w[j] == 0 or work.upper[j] == 0

    has_center = center[0] > -np.inf
    if radius_of(sets.radii, row) == 0 and (has_center or none_is_negative or none_is_positive):
        for j in range(center.size):
            if work.w[j] != 0:
                work.lower[j] = work.upper[j] = center[j] if has_center else 0.0
                work.w[j] = 0.0


@inline
def _solve_from(fit: _VectorFit, work: Workspace, x: NDArray) -> bool:
    """`_solve`, with x as both the start and the result. An entry of NaN starts at its centre, or at 0."""
    for j in range(x.size):
        origin = fit.center[j] if _has_center(fit) else 0.0
        work.x[j] = _clip(x[j] if np.isfinite(x[j]) else origin, fit.lower[j], fit.upper[j])
    is_solved = _solve(fit, work)
    for j in range(x.size):
        x[j] = work.x[j] + 0.0  # turns -0.0 into 0.0
    return is_solved


@jit
def fit_by_qr(
    matrix: FitMatrix, vectors: FitVectors, sets: FitSets, work: Workspace, x: NDArray, outcomes: NDArray
) -> int:
    """Finish the vectors that are not `SOLVED`. Returns the first that is `BAD` or has `FAILED`, or -1.

    x comes in as the starting points, which need not meet the sum unless there is a centre. The outcomes come in as
    `LEFT_OUT` where the set is empty.
    """
    target = work.target[: matrix.roots.size]
    was_plain = False
    scale = 1.0
    for row in range(len(x)):
        if outcomes[row] == SOLVED:
            continue
        outcome, ridge_root, is_plain = weighing.load_vector(matrix, vectors, row, target, work.weights)
        outcomes[row] = weighing.with_its_set(outcome, sets, row, is_set_empty=outcomes[row] == LEFT_OUT)
        if outcomes[row] == LEFT_OUT:
            x[row] = np.nan
            continue
        if outcomes[row] != TO_DO:
            return row

        columns = matrix.columns[: matrix.variables]
        is_as_it_is = is_plain and matrix.ridge_root == 0 and not matrix.has_intercept
        if is_as_it_is:
            for j in range(matrix.variables):
                work.norms[j] = matrix.norms[j]
        elif len(work.weighed) == 0:
            # Nothing gives a vector weights of its own, so its squares have overflowed.
            work.residual[:] = np.inf
            outcomes[row] = FAILED
            return row
        else:
            columns = work.weighed
            if not (is_plain and was_plain):
                scale = weighing.weigh_columns(matrix, work.weights, ridge_root, columns, work.norms)
            weighing.weigh_target(matrix, work.weights, scale, target)
        was_plain = is_plain

        _load_set(sets, row, work)
        fit = _VectorFit(
            columns=columns,
            y=work.target,
            w=work.w,
            lower=work.lower,
            upper=work.upper,
            center=of_vector(sets.center, row),
            radius=radius_of(sets.radii, row),
            at_most=sets.at_most,
        )
        if not _solve_from(fit, work, x[row]):
            outcomes[row] = FAILED
            return row
        outcomes[row] = SOLVED
    return -1
