"""Least squares on a set, from the Gram matrix. This is the quick solver, and it keeps only what it is sure of.

It is the active-set method that `kernels.active_set` describes, with the same slack. But a step costs k for each free
variable, where one there costs k times the length of y. The Gram matrix squares the condition number, so at the end x
is refined on the true residual. A vector is left `TO_DO`, with x as far as it got, if

- a column is too near the span of the free ones (see `kernels.faces`),
- the refinement does not settle, or takes a variable out of its range, or
- a fixed variable's multiplier is within rounding of 0, so that the face may be the wrong one.

A variable's *descent* is the rate at which half the objective falls as it moves. Start reading at `fit_by_gram`.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.kernels import faces, products, weighing
from mpiproj.kernels import lanes as ln
from mpiproj.kernels.compiler import inline, jit, part
from mpiproj.kernels.faces import NONE, Face
from mpiproj.kernels.indexing import of_vector, radius_of
from mpiproj.kernels.lanes import WIDE
from mpiproj.kernels.weighing import BAD, LEFT_OUT, SOLVED, TO_DO, FitMatrix, FitSets, FitVectors

_BLOCK = 8
"""Vectors whose products with the columns are taken together."""

_NOISE = 2.0**-42
"""The error of a descent, as a share of its terms: a thousand roundings, to be safe."""

_SUM_ROUNDING = 2.0**-48
"""A correction of the sum that moves the fit by at most this share of its terms leaves x optimal."""

_SETTLED = 2.0**-30
"""A refinement of at most this share leaves an error of about its square."""

_LEAST_TERMS = 2.0**-400
"""Products of smaller terms may have underflowed."""

_REFINEMENTS = 3

_STEPS_A_VARIABLE = 8
"""More are a sign of a cycle, against which this solver has no other guard."""


class _Gram(NamedTuple):
    """The Gram matrix under some weights of the rows. A column is made when its variable is first freed."""

    weights: NDArray
    columns: NDArray
    is_known: NDArray
    norms: NDArray
    """Of the weighted columns of A, with the ridge. They are not centred, as they measure rounding."""


class _Point(NamedTuple):
    """An entry for each variable, indexed by j. The slack comes after those of A."""

    x: NDArray
    """A free variable's is where it was last fixed, until the steps have ended."""
    rise: NDArray
    fall: NDArray
    """A fixed variable's coefficient in the sum if it moves up, and down. It is NaN if it cannot, or is free."""


class _Set(NamedTuple):
    """One vector's set, with the slack as one more variable."""

    w: NDArray
    lower: NDArray
    upper: NDArray
    center: NDArray
    """0 if there is none."""
    inverse_sizes: NDArray
    """A variable's size bounds how far the fit moves with it, while any other one keeps the sum."""
    start: _Point
    """The centre, or the point within the bounds that is nearest to 0."""


class GramWorkspace(NamedTuple):
    """The solver's arrays, for matrices of one shape."""

    shared: _Gram
    """That of the plain vectors. It is kept between calls, so its `is_known` must be cleared for another matrix."""
    own: _Gram
    """That of the last vector with weights of its own."""
    set: _Set
    point: _Point
    face: Face

    # An entry for each variable.
    base: NDArray
    """The columns' products with the residual at `point.x`."""
    correlations: NDArray
    """Likewise, after the free variables' moves."""
    scores: NDArray
    support: NDArray
    support_values: NDArray
    """The variables that are not 0, and their values."""

    # An entry for each row of A.
    residual: NDArray
    new_weights: NDArray

    # A row or an entry for each vector of a block.
    targets: NDArray
    target_squares: NDArray
    target_products: NDArray


def make_gram_workspace(variables: int, length: int, most_free: int) -> GramWorkspace:
    """For a matrix of so many columns, which have this length before they are padded."""
    width = products.padded(variables)
    height = products.padded(length)

    def make_gram() -> _Gram:
        weights = products.aligned_zeros(height)
        weights[:] = 1.0
        columns = products.aligned_zeros(variables + 1, width)
        return _Gram(weights, columns, np.zeros(variables + 1, bool), products.aligned_zeros(width))

    def make_point() -> _Point:
        x, rise, fall = products.aligned_zeros(3, width)
        rise[:] = np.nan
        fall[:] = np.nan
        return _Point(x, rise, fall)

    w, lower, upper, center, inverse_sizes = products.aligned_zeros(5, width)
    base, correlations, scores, support_values = products.aligned_zeros(4, width)
    residual, new_weights = products.aligned_zeros(2, height)
    return GramWorkspace(
        shared=make_gram(),
        own=make_gram(),
        set=_Set(w, lower, upper, center, inverse_sizes, start=make_point()),
        point=make_point(),
        face=faces.make_face(most_free),
        base=base,
        correlations=correlations,
        scores=scores,
        support=np.zeros(width, np.uint32),
        support_values=support_values,
        residual=residual,
        new_weights=new_weights,
        targets=products.aligned_zeros(_BLOCK, height),
        target_squares=np.zeros(_BLOCK),
        target_products=products.aligned_zeros(_BLOCK, width),
    )


class _GramFit(NamedTuple):
    """The problem of one vector, beside its `_Set`."""

    matrix: FitMatrix
    gram: _Gram
    is_plain: bool
    ridge: float
    target: NDArray
    target_norm: float
    radius: float
    has_center: bool


# Products with the columns of A


@inline
def _weigh(fit: _GramFit, vector: NDArray) -> None:
    """Change a vector so that its plain product with a column is that of the objective."""
    if fit.matrix.has_intercept:
        weighing.center(vector, fit.matrix.roots, fit.gram.weights)
    if not fit.is_plain:
        for at in range(0, vector.size, WIDE):
            ln.store(vector, at, ln.load_whole_wide(vector, at) * ln.load_whole_wide(fit.gram.weights, at))


@inline
def _make_gram_column(fit: _GramFit, j: int, scratch: NDArray) -> None:
    matrix = fit.matrix
    if fit.gram.is_known[j] or j == matrix.variables:  # the slack's stays 0
        return
    products.copy(matrix.columns[j], scratch)
    _weigh(fit, scratch)
    products.multiply(matrix.columns, matrix.variables, scratch, fit.gram.columns[j])
    fit.gram.columns[j, j] += fit.ridge
    fit.gram.is_known[j] = True


@inline
def _compute_residual(fit: _GramFit, work: GramWorkspace) -> float:
    """Write the residual at `point.x`, weighed. Returns the size of its terms, which sets its rounding."""
    x = work.point.x
    count = 0
    for j in range(fit.matrix.variables):
        work.support[count] = j
        count += x[j] != 0  # with no branch, which would be hard to predict
    term_size = fit.target_norm
    for i in range(count):
        j = work.support[i]
        work.support_values[i] = x[j]
        term_size += abs(x[j]) * fit.gram.norms[j]
    products.subtract_rows(
        fit.target, fit.matrix.columns, work.support, work.support_values, count, work.residual
    )
    _weigh(fit, work.residual)
    return term_size


@part
def _compute_base(fit: _GramFit, work: GramWorkspace) -> float:
    """Compute `base` from the residual. Returns the size of its terms."""
    term_size = _compute_residual(fit, work)
    work.base[:] = 0.0
    products.multiply(fit.matrix.columns, fit.matrix.variables, work.residual, work.base)
    products.add_multiple(-fit.ridge, work.point.x, work.base, work.base.size)
    return term_size


@part
def _take_own_weights(
    matrix: FitMatrix, own: _Gram, weights: NDArray, ridge: float, last_ridge: float
) -> bool:
    """Make `own` that of these weights. Returns whether that has changed it: neighbours often have the same gaps."""
    differences = np.uint64(0)
    for at in range(0, weights.size, WIDE):
        difference = ln.load_whole_wide(weights, at) - ln.load_whole_wide(own.weights, at)
        differences |= ln.absolute(difference) > 0.0
    if ridge == last_ridge and not differences:
        return False
    products.copy(weights, own.weights)
    for j in range(matrix.variables):
        own.is_known[j] = False
        own.norms[j] = np.sqrt(products.weighted_dot(weights, matrix.columns[j], matrix.columns[j]) + ridge)
    return True


# The set


@inline
def _fix_at(onto: _Set, has_center: bool, point: _Point, j: int, value: float) -> None:
    """Put a variable at a value, and note how it can move from there."""
    w = onto.w[j]
    center = onto.center[j] if has_center else -np.inf
    rise = w if value >= center else -w
    fall = w if value > center else -w
    point.x[j] = value
    point.rise[j] = rise if value < onto.upper[j] else np.nan
    point.fall[j] = fall if value > onto.lower[j] else np.nan


@part
def _load_set(sets: FitSets, row: int, has_center: bool, norms: NDArray, onto: _Set) -> bool:
    """Fill `onto` with a vector's set. Returns whether it starts at 0."""
    w = of_vector(sets.w, row)
    slack = w.size
    starts_at_zero = True
    largest_ratio = 0.0
    for j in range(slack):
        onto.w[j] = w[j]
        onto.lower[j] = of_vector(sets.lower, row)[j]
        onto.upper[j] = of_vector(sets.upper, row)[j]
        onto.center[j] = of_vector(sets.center, row)[j] if has_center else 0.0
        start = min(max(onto.center[j], onto.lower[j]), onto.upper[j])
        _fix_at(onto, has_center, onto.start, j, start)
        starts_at_zero &= start == 0
        if w[j] != 0:
            largest_ratio = max(largest_ratio, norms[j] / w[j])

    onto.w[slack] = 1.0
    onto.upper[slack] = np.inf if sets.at_most else 0.0
    _fix_at(onto, has_center, onto.start, slack, 0.0)
    for j in range(slack + 1):
        onto.inverse_sizes[j] = 1 / (norms[j] + largest_ratio * onto.w[j])
    return starts_at_zero


@inline
def _shortfall(fit: _GramFit, work: GramWorkspace) -> float:
    """By how much the sum at `point.x` is under the radius."""
    total = ln.spread_wide(0.0)
    for at in range(0, work.point.x.size, WIDE):
        distance = ln.load_whole_wide(work.point.x, at) - ln.load_whole_wide(work.set.center, at)
        total = ln.fma(ln.load_whole_wide(work.set.w, at), ln.magnitude(distance, fit.has_center), total)
    return fit.radius - ln.total(total)


# Choosing, freeing and fixing a variable


@inline
def _first_with_score(scores: NDArray, score: float) -> int:
    for at in range(0, scores.size, WIDE):
        matches = ln.load_whole_wide(scores, at) == score
        if matches:
            lane, _ = ln.pop_bit(matches)
            return at + lane
    return NONE


@inline
def _steepest_descent(work: GramWorkspace, multiplier: float) -> float:
    """Score each fixed variable by its descent over its size, while the free ones keep the sum. Returns the best."""
    nothing = ln.spread_wide(-np.inf)
    steepest = nothing
    for at in range(0, work.scores.size, WIDE):
        correlations = ln.load_whole_wide(work.correlations, at)
        descent_up = ln.fma(-multiplier, ln.load_whole_wide(work.point.rise, at), correlations)
        descent_down = ln.load_whole_wide(work.point.fall, at) * multiplier - correlations
        # `maximum` passes over a NaN in its first argument, and so over a move that is not allowed.
        descent = ln.maximum(descent_up, ln.maximum(descent_down, nothing))
        scores = descent * ln.load_whole_wide(work.set.inverse_sizes, at)
        ln.store(work.scores, at, scores)
        steepest = ln.maximum(scores, steepest)
    return ln.largest(steepest)


@inline
def _put_on_face(fit: _GramFit, work: GramWorkspace, i: int, j: int, upward: bool) -> None:
    """Make variable j the i-th free one. If it is at its centre, `upward` says to which side it may move."""
    face = work.face
    point = work.point
    value = point.x[j]
    center = work.set.center[j] if fit.has_center else -np.inf
    faces.clear_lanes(face, i)
    if value > center or (upward and value == center):
        face.coefficients[i] = work.set.w[j]
        face.low[i] = max(work.set.lower[j], center)
        face.high[i] = work.set.upper[j]
    else:
        face.coefficients[i] = -work.set.w[j]
        face.low[i] = work.set.lower[j]
        face.high[i] = center
    face.variables[i] = j
    face.norms[i] = fit.gram.norms[j]
    face.origins[i] = value
    face.moves[i] = 0.0
    point.rise[j] = np.nan
    point.fall[j] = np.nan
    _make_gram_column(fit, j, work.residual)


@inline
def _free_variable(
    fit: _GramFit, work: GramWorkspace, count: int, pivot: int, j: int, multiplier: float
) -> bool:
    """Add variable j to `count` free ones, and write the step. Returns False if its column is too near theirs."""
    face = work.face
    correlation = work.correlations[j]
    _put_on_face(fit, work, count, j, upward=correlation > multiplier * work.point.rise[j])

    ratio = face.coefficients[count] / face.coefficients[pivot]
    column = fit.gram.columns[j]
    column_of_pivot = fit.gram.columns[face.variables[pivot]]
    for i in range(count + 1):
        other = face.variables[i]
        face.slopes[i] = column[other] - ratio * column_of_pivot[other]
    descent = correlation - multiplier * face.coefficients[count]
    return faces.add_direction(face, count + 1, pivot, ratio, descent)


@inline
def _fix_variable(fit: _GramFit, work: GramWorkspace, count: int, position: int, value: float) -> float:
    """Fix one of `count` free variables at a value. Returns what that adds to the terms of `base`."""
    j = work.face.variables[position]
    move = value - work.point.x[j]
    if move != 0:
        products.add_multiple(-move, fit.gram.columns[j], work.base, work.base.size)
    _fix_at(work.set, fit.has_center, work.point, j, value)
    faces.remove_variable(work.face, count, position)
    return abs(move) * fit.gram.norms[j]


# The start


@inline
def _best_for_shortfall(fit: _GramFit, work: GramWorkspace, shortfall: float) -> int:
    """The variable that would serve the objective best if it made up all of the shortfall, or `NONE`."""
    coefficients = work.point.rise if shortfall > 0 else work.point.fall
    best = ln.spread_wide(-np.inf)
    for at in range(0, work.scores.size, WIDE):
        move = shortfall / ln.load_whole_wide(coefficients, at)
        norms = ln.load_whole_wide(fit.gram.norms, at)
        scores = move * (ln.load_whole_wide(work.base, at) - 0.5 * move * norms * norms)
        ln.store(work.scores, at, scores)
        best = ln.maximum(scores, best)
    score = ln.largest(best)
    return _first_with_score(work.scores, score) if score > -np.inf else NONE


@inline
def _make_feasible(fit: _GramFit, work: GramWorkspace, at_most: bool) -> tuple[int, float, bool]:
    """Move variables to their bounds until one can make up the rest of the sum.

    Returns that one, the move that it needs, and whether others have moved. At a vertex it may be `NONE`.
    """
    slack = fit.matrix.variables
    shortfall = _shortfall(fit, work)
    if shortfall == 0 or (at_most and shortfall > 0):
        return slack, shortfall, False
    has_moved = False
    while True:
        j = _best_for_shortfall(fit, work, shortfall)
        if j == NONE:
            return NONE, 0.0, has_moved
        move = shortfall / work.set.w[j]
        end = work.set.upper[j] if move > 0 else work.set.lower[j]
        room = end - work.point.x[j]
        if abs(move) <= abs(room):
            return j, move, has_moved
        shortfall -= room * work.set.w[j]
        _fix_at(work.set, fit.has_center, work.point, j, end)
        has_moved = True


# The method


class _Descent(NamedTuple):
    """Where the steps have ended."""

    free_count: int
    pivot: int
    steepest: float
    """The best score of a fixed variable, or inf if the steps had to stop early."""
    term_size: float
    """Of `base`."""


@inline
def _descend(fit: _GramFit, work: GramWorkspace, term_size: float) -> _Descent:
    """From a face of one variable, free the steepest and fix those that block, until none is worth freeing."""
    face = work.face
    count = 1
    pivot = 0
    for _ in range(_STEPS_A_VARIABLE * (fit.matrix.variables + 1)):
        products.subtract_rows(
            work.base, fit.gram.columns, face.variables, face.moves, count, work.correlations
        )
        multiplier = work.correlations[face.variables[pivot]] / face.coefficients[pivot]
        steepest = _steepest_descent(work, multiplier)
        if steepest <= _NOISE * term_size:
            return _Descent(count, pivot, steepest, term_size)
        j = _first_with_score(work.scores, steepest)
        if count == face.variables.size or not _free_variable(fit, work, count, pivot, j, multiplier):
            break
        pivot = faces.better_pivot(face, pivot, count)
        count += 1

        blocking, end = faces.take_step(face, count)
        while blocking != NONE:
            term_size += _fix_variable(fit, work, count, blocking, end)
            count -= 1
            pivot = faces.choose_pivot(face, count)
            if pivot == NONE:
                return _Descent(count, pivot, np.inf, term_size)
            blocking, end = faces.take_step(face, count)
    return _Descent(count, pivot, np.inf, term_size)


@inline
def _close_sum(fit: _GramFit, work: GramWorkspace, pivot: int) -> float:
    """Give the pivot the value that the sum leaves for it. Returns how far that moves the fit."""
    x = work.point.x
    j = work.face.variables[pivot]
    before = x[j]
    x[j] = work.set.center[j]
    x[j] += _shortfall(fit, work) / work.face.coefficients[pivot]
    return abs(x[j] - before) * work.face.norms[pivot]


@inline
def _refine(fit: _GramFit, work: GramWorkspace, ending: _Descent) -> bool:
    """Correct the free variables by the true residual. Returns whether x is then optimal beyond doubt."""
    face = work.face
    x = work.point.x
    count = ending.free_count
    fit_change = 0.0
    for _ in range(_REFINEMENTS):
        term_size = _compute_residual(fit, work)
        for i in range(count):
            j = face.variables[i]
            ridge = fit.ridge if j < fit.matrix.variables else 0.0
            face.slopes[i] = (
                products.dot(fit.matrix.columns[j], work.residual, work.residual.size) - ridge * x[j]
            )
        # The directions keep the sum only to rounding, so its multiplier must not be left in the slopes.
        multiplier = face.slopes[ending.pivot] / face.coefficients[ending.pivot]
        for i in range(count):
            face.slopes[i] -= multiplier * face.coefficients[i]
        fit_change += faces.find_step(face, count)

        step_size = 0.0
        for i in range(count):
            x[face.variables[i]] += face.step[i]
            step_size += abs(face.step[i]) * face.norms[i]
        sum_change = _close_sum(fit, work, ending.pivot)
        fit_change += sum_change
        for i in range(count):
            if not face.low[i] <= x[face.variables[i]] <= face.high[i]:
                return False
        if step_size <= _SETTLED * term_size and sum_change <= _SUM_ROUNDING * term_size:
            # No score has changed by more than the fit has.
            return ending.steepest + fit_change < -_NOISE * (term_size + ending.term_size)
    return False


@inline
def _solve(fit: _GramFit, work: GramWorkspace, at_most: bool, is_base_known: bool) -> bool:
    """Write x, and return whether it is optimal beyond doubt. If it is not, it is a start for the other solver."""
    point = work.point
    face = work.face
    products.copy(work.set.start.x, point.x)
    products.copy(work.set.start.rise, point.rise)
    products.copy(work.set.start.fall, point.fall)
    term_size = fit.target_norm if is_base_known else _compute_base(fit, work)
    first, move, has_moved = _make_feasible(fit, work, at_most)
    if first == NONE:
        return False
    if has_moved:
        term_size = _compute_base(fit, work)
    _put_on_face(fit, work, 0, first, upward=True)
    face.moves[0] = move

    ending = _descend(fit, work, term_size + abs(move) * face.norms[0])
    for i in range(ending.free_count):
        point.x[face.variables[i]] += face.moves[i]
    # Without a size, as when the squares underflow, nothing tells a descent from rounding.
    has_size = _LEAST_TERMS < ending.term_size < np.inf
    return has_size and ending.steepest < 0 and _refine(fit, work, ending)


@inline
def _load_block(matrix: FitMatrix, vectors: FitVectors, work: GramWorkspace, first: int, count: int) -> None:
    """Load the targets of some vectors, and multiply them by the columns. That is of use only for plain ones."""
    has_plain = False
    for place in range(count):
        square = weighing.load_plain(matrix, vectors, first + place, work.targets[place])
        work.target_squares[place] = square
        has_plain |= square < np.inf
        if matrix.has_intercept:
            weighing.center(work.targets[place], matrix.roots, work.shared.weights)
    if has_plain:
        products.multiply_block(matrix.columns, matrix.variables, work.targets, count, work.target_products)


@jit
def fit_by_gram(
    matrix: FitMatrix, vectors: FitVectors, sets: FitSets, work: GramWorkspace, x: NDArray, outcomes: NDArray
) -> int:
    """Write each vector's x and outcome, and return how many are `TO_DO` or `BAD`.

    The outcomes come in as `LEFT_OUT` where the set is empty, and else as `TO_DO`.
    """
    has_center = sets.center[0, 0] > -np.inf
    sets_differ = max(len(sets.w), len(sets.lower), len(sets.upper), len(sets.center)) > 1
    products.copy(matrix.norms, work.shared.norms)
    own_ridge = np.nan
    is_set_loaded = False
    was_plain = True
    starts_at_zero = True
    unfinished = 0

    for row in range(len(x)):
        place = row % _BLOCK
        if place == 0:
            _load_block(matrix, vectors, work, row, min(len(x) - row, _BLOCK))
        target = work.targets[place]
        square = work.target_squares[place]
        is_plain = square < np.inf
        outcome = TO_DO
        ridge_root = matrix.ridge_root
        if not is_plain:
            outcome, ridge_root = weighing.load_own(matrix, vectors, row, target, work.new_weights)
        outcome = weighing.with_its_set(outcome, sets, row, is_set_empty=outcomes[row] == LEFT_OUT)
        outcomes[row] = outcome
        if outcome != TO_DO:
            x[row] = np.nan
            unfinished += outcome == BAD
            continue

        ridge = ridge_root * ridge_root
        # The sizes in the loaded set go by the norms, and so by the weights.
        if not is_plain:
            square = products.weighted_dot(work.new_weights, target, target)
            is_set_loaded &= not _take_own_weights(matrix, work.own, work.new_weights, ridge, own_ridge)
            own_ridge = ridge
        gram = work.shared if is_plain else work.own
        if sets_differ or is_plain != was_plain or not is_set_loaded:
            starts_at_zero = _load_set(sets, row, has_center, gram.norms, work.set)
            is_set_loaded = True
            was_plain = is_plain

        fit = _GramFit(
            matrix, gram, is_plain, ridge, target, np.sqrt(square), radius_of(sets.radii, row), has_center
        )
        products.copy(work.target_products[place], work.base)
        if _solve(fit, work, sets.at_most, is_base_known=is_plain and starts_at_zero):
            outcomes[row] = SOLVED
        else:
            unfinished += 1
        for j in range(matrix.variables):
            x[row, j] = work.point.x[j] + 0.0  # turns -0.0 into 0.0
    return unfinished
