"""The projection of rows by array operations alone, so that it runs on any device and under any tracing.

Newton's method finds each row's tau within a bracket. One float is too coarse for a tau that is large beside the
result, so it is taken off d, and what is left is solved again in another *round*.

No branch may depend on a value, so all rows take every step, and a mask keeps those that have finished as they are.
"""

import math
from typing import Any, NamedTuple

from mpiproj.frameworks.operands import Array, Framework, Operands, not_nan, row_sums, unmask_pinned

_MOST_ROUNDS = 48
"""Each settles a float's worth of digits, and so many span all floats."""

_MOST_STEPS = 4096
"""Enough to halve a bracket from the largest float down to the smallest."""

_ACCEPTED = 4096
"""Roundings of the sum by which a result may miss the radius. One that misses by more has no set to lie in."""

_SLACK = 16
"""Roundings by which the bounds' sum may miss the radius, as that of ``upper=1/n`` does."""


class _ClippedSum(NamedTuple):
    """``sum(w * clip(x - t * w, lower, upper))`` against the radius. It is piecewise linear, and falls as t rises."""

    xp: Any
    w: Array | None
    lower: Array
    upper: Array | None
    radius: Array

    def clip(self, x: Array) -> Array:
        if self.upper is None:
            return self.xp.maximum(x, self.lower)
        return self.xp.clip(x, self.lower, self.upper)

    def evaluate(self, x: Array, t: Array) -> tuple[Array, Array, Array]:
        """The excess over the radius, its downward slope, and the size of its terms, which sets its rounding."""
        xp = self.xp
        w = self.w
        shifted = x - (t if w is None else t * w)
        v = self.clip(shifted)
        terms = v if w is None else w * v
        is_free = v == shifted
        slopes = xp.where(is_free, xp.ones_like(t) if w is None else w * w, 0)
        total = row_sums(xp, terms)
        # With no upper bound, the lower one is 0 and no term is negative.
        size = total if self.upper is None else row_sums(xp, xp.abs(terms))
        return total - self.radius, row_sums(xp, slopes), xp.maximum(size, xp.abs(self.radius))

    def reaches(self, bound: Array, sign: int) -> Array:
        """Whether the sum at a bound is, within rounding, at least the radius for sign 1, or at most it for -1."""
        xp = self.xp
        terms = bound if self.w is None else xp.where(self.w > 0, self.w * bound, 0)
        slack = _SLACK * xp.finfo(terms.dtype).eps * row_sums(xp, xp.abs(terms))
        falls_short = sign * (row_sums(xp, terms) - self.radius) < -slack
        return ~falls_short

    def _extreme_kink(self, x: Array, bound: Array, sign: int) -> Array:
        """Of the finite t at which an entry meets this bound, the largest for sign 1, or the smallest for -1."""
        xp = self.xp
        kinks = x - bound if self.w is None else (x - bound) / self.w
        signed = sign * kinks
        signed = xp.where(xp.isfinite(signed), signed, -math.inf)
        return sign * xp.amax(signed, axis=-1, keepdims=True)

    def outer_kinks(self, x: Array) -> tuple[Array, Array]:
        """Two values of t between which the sum meets the radius, or else outside which it is linear."""
        if self.upper is None:
            most = self.radius if self.w is None else self.radius / self.w  # no entry can take more
            return self._extreme_kink(x, most, sign=1), self._extreme_kink(x, self.lower, sign=1)
        first_at_lower = self._extreme_kink(x, self.lower, sign=-1)
        last_at_lower = self._extreme_kink(x, self.lower, sign=1)
        first_at_upper = self._extreme_kink(x, self.upper, sign=-1)
        last_at_upper = self._extreme_kink(x, self.upper, sign=1)
        return self.xp.minimum(first_at_lower, first_at_upper), self.xp.maximum(last_at_lower, last_at_upper)


class _NewtonState(NamedTuple):
    """Between two steps. The sum is over the radius at `low`, and under it at `high`."""

    t: Array
    low: Array
    high: Array
    unfinished: Array
    is_coarse: Array
    steps: int


def _newton(
    framework: Framework, sums: _ClippedSum, x: Array, start: Array, unfinished: Array, steepest: Array
) -> tuple[Array, Array]:
    """tau, to the nearest float or so, and whether that is too coarse.

    Rows that are not `unfinished` keep their start. No slope of the sum is over `steepest`.
    """
    xp = framework.xp
    eps = xp.finfo(x.dtype).eps
    first, last = sums.outer_kinks(x)
    if sums.upper is None:
        # The sum is convex, so steps from under tau stay under it; start as high as is safe.
        start = xp.where(unfinished & (first > start), first, start)
    # The kinks are rounded, so widen their range.
    first = first - 4 * eps * xp.abs(first)
    last = last + 4 * eps * xp.abs(last)

    def needs_step(state: _NewtonState) -> Array:
        return xp.any(state.unfinished) & (state.steps < _MOST_STEPS)

    def step(state: _NewtonState) -> _NewtonState:
        t = state.t
        excess, slope, size = sums.evaluate(x, t)
        low = xp.where(excess > 0, t, state.low)
        high = xp.where(excess < 0, t, state.high)

        # A step that rounds to nothing goes a float or so towards the root instead.
        next_t = t + excess / slope
        next_t = xp.where(next_t == t, t + xp.sign(excess) * eps * xp.abs(t), next_t)
        # One that leaves the bracket gives way to bisection, once the outer kinks have made the bracket finite.
        fallback = xp.where(high > last, last, xp.where(low < first, first, 0.5 * low + 0.5 * high))
        next_t = xp.where((low < next_t) & (next_t < high), next_t, fallback)

        # t is too coarse if its own rounding can move the sum by more than the sum's rounding.
        misses = xp.abs(excess) > 2 * eps * size
        is_coarse = xp.abs(t) * xp.where(misses, steepest, slope) > 2 * size
        # A row finishes when its sum is right to rounding, or no float within the bracket could make it so.
        unfinished = state.unfinished & misses & (low < next_t) & (next_t < high)
        unfinished = unfinished & ((high - low) * steepest > eps * size)
        t = xp.where(unfinished, next_t, t)
        return _NewtonState(t, low, high, unfinished, is_coarse, state.steps + 1)

    infinity = start + math.inf  # see `zero` in `_solve_sum`
    state = _NewtonState(
        start, low=-infinity, high=infinity, unfinished=unfinished, is_coarse=unfinished, steps=0
    )
    state = framework.while_loop(needs_step, step, state)
    return state.t, state.is_coarse


def _split(xp: Any, x: Array) -> tuple[Array, Array]:
    """Two parts of x with half the digits each, whose products do not round."""
    if xp.finfo(x.dtype).bits == 64:
        integer = xp.int64
        tail_bits = 27
    else:
        integer = xp.int32
        tail_bits = 12
    head_mask = -(1 << tail_bits)
    head = (x.view(integer) & head_mask).view(x.dtype)
    return head, x - head


def _subtract_product(framework: Framework, x: Array, t: Array, w: Array | None) -> Array:
    """``x - t * w``, without the rounding of the product."""
    if w is None:
        return framework.barrier(x - t)
    for t_part in _split(framework.xp, t):
        for w_part in _split(framework.xp, w):
            x = framework.barrier(x - t_part * w_part)
    return x


def _two_sum(framework: Framework, a: Array, b: Array) -> tuple[Array, Array]:
    """``a + b`` rounded, and what the rounding has left out, by Knuth's two-sum. That is 0 beside an infinity."""
    xp = framework.xp
    barrier = framework.barrier
    total = barrier(a + b)
    b_rounded = barrier(total - a)
    a_rounded = barrier(total - b_rounded)
    error = barrier(a - a_rounded) + barrier(b - b_rounded)
    return total, xp.where(xp.isfinite(error), error, 0)


class _RoundState(NamedTuple):
    """Between two rounds. ``x + x_error`` is what is left of the entries once `tau` has been taken off."""

    x: Array
    x_error: Array | None
    tau: Array
    start: Array
    unfinished: Array
    rounds: int


def _solve_sum(
    framework: Framework, sums: _ClippedSum, x: Array, at_most: bool, x_error: Array | None = None
) -> tuple[Array, Array]:
    """The result and tau for the entries ``x + x_error``. tau is NaN for a row whose sum cannot meet the radius.

    `x_error` is within x's rounding, so it counts only once tau has been taken off.
    """
    xp = framework.xp
    limits = xp.finfo(x.dtype)
    ones = xp.ones_like(x)
    weights = ones if sums.w is None else sums.w * ones

    # The slope and tau, if every entry is free.
    steepest = row_sums(xp, weights * weights)
    start = (row_sums(xp, weights * x) - sums.radius) / steepest
    start = xp.where(xp.isfinite(start), start, 0)
    # Under `shard_map` a loop's state must vary between the devices from the first, and a constant does not.
    zero = start - start

    # A sum that is only a limit does not bind a row that is already within it, whose tau stays 0.
    binds = zero == 0  # true in every row
    if at_most:
        excess, _, size = sums.evaluate(x, zero)
        binds = excess > 8 * limits.eps * size
    start = xp.where(binds, start, zero)

    def needs_round(state: _RoundState) -> Array:
        return xp.any(state.unfinished) & (state.rounds < _MOST_ROUNDS)

    def one_round(state: _RoundState) -> _RoundState:
        t, is_coarse = _newton(framework, sums, state.x, state.start, state.unfinished, steepest)
        x = _subtract_product(framework, state.x, t, sums.w)
        x_error = state.x_error
        if x_error is not None:
            x, x_error = _two_sum(framework, x, x_error)
        return _RoundState(
            x,
            x_error,
            tau=state.tau + t,
            start=zero,
            unfinished=state.unfinished & is_coarse,
            rounds=state.rounds + 1,
        )

    state = _RoundState(x, x_error, tau=zero, start=start, unfinished=binds, rounds=0)
    state = framework.while_loop(needs_round, one_round, state)

    excess, _, size = sums.evaluate(state.x, zero)
    meets_sum = ~binds | (xp.abs(excess) <= _ACCEPTED * limits.eps * size + limits.tiny)
    is_solved = meets_sum & xp.isfinite(size)
    return sums.clip(state.x), xp.where(is_solved, state.tau, math.nan)


def _solve_ball(framework: Framework, operands: Operands, at_most: bool) -> tuple[Array, Array]:
    """Shrink the distances from the centre. Adding the centre to the radius instead would round the radius away."""
    xp = framework.xp
    d, radius, w, lower, upper, center = operands
    offset = d
    offset_error = None
    if center is not None:
        offset, offset_error = _two_sum(framework, d, -center)
    signs = xp.copysign(xp.ones_like(offset), offset)

    # An entry stays on its side of the centre, so only that side's bound limits its distance.
    bound = None
    room = None
    if upper is not None:
        bound = xp.where(signs > 0, upper, lower)
        room = signs * (bound - center)

    sums = _ClippedSum(xp, w, lower=xp.zeros_like(radius), upper=room, radius=radius)
    distances = signs * offset
    distances_error = None if offset_error is None else signs * offset_error
    distances, tau = _solve_sum(framework, sums, distances, at_most, distances_error)
    if center is None:
        return signs * distances, tau

    # An entry that has not moved, or that ends at its bound, must have exactly that value.
    shrinkage = tau if w is None else tau * w
    v = xp.where(shrinkage == 0, d, center + signs * distances)
    if bound is not None:
        v = xp.where(distances < room, v, bound)
        v = xp.clip(v, lower, upper)
    return v, tau


def _valid_entries(xp: Any, operands: Operands, magnitudes: bool) -> Array:
    """Whether each entry and its parameters are ones that `mpiproj.project` would take."""
    d, radius, w, lower, upper, center = operands
    is_simplex = upper is None and not magnitudes
    valid = d < math.inf if is_simplex else xp.isfinite(d)  # on a simplex, -inf masks an entry
    if w is not None:
        valid = valid & (w >= 0) & (w < math.inf)
    if upper is not None:
        valid = valid & (lower <= upper)
    if is_simplex or magnitudes:
        valid = valid & (radius >= 0)
    if center is not None:
        valid = valid & xp.isfinite(center)
        if upper is not None:
            valid = valid & (lower <= center) & (center <= upper)
    return valid


def solve(framework: Framework, operands: Operands, magnitudes: bool, at_most: bool) -> tuple[Array, Array]:
    """The result and tau. Both are NaN for a row that has a bad entry or parameter, or no projection."""
    xp = framework.xp
    operands = operands._replace(d=unmask_pinned(xp, operands, magnitudes))
    d, radius, w, lower, upper, _ = operands
    sums = _ClippedSum(xp, w, xp.zeros_like(radius) if lower is None else lower, upper, radius)
    valid = _valid_entries(xp, operands, magnitudes)
    if upper is not None and not magnitudes:
        # The set is empty unless the radius lies between the bounds' sums.
        lower = xp.broadcast_to(lower, d.shape)
        upper = xp.broadcast_to(upper, d.shape)
        valid = valid & sums.reaches(lower, sign=-1) & (sums.reaches(upper, sign=1) | at_most)

    # A NaN spoils its row, and ends its steps. Under `shard_map`, d now also varies wherever a parameter does.
    d = xp.where(valid, d, math.nan)
    if magnitudes:
        v, tau = _solve_ball(framework, operands._replace(d=d), at_most)
    else:
        v, tau = _solve_sum(framework, sums, d, at_most)
    return xp.where(not_nan(tau), v, math.nan), tau
