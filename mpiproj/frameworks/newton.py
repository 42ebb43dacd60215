"""The projection of rows by array operations alone, so that it runs on any device and under any tracing.

Newton's method finds each row's tau within a bracket. One float is too coarse for a tau that is large beside the
result, so it is taken off d, and what is left is solved again.
"""

import math
from typing import Any, NamedTuple

from mpiproj.frameworks.operands import Framework, Rows

_MOST_ROUNDS = 48
"""Each settles a float's worth of digits, and so many span all floats."""

_MOST_STEPS = 4096
"""Enough to halve a bracket from the largest float down to the smallest."""

_ACCEPTED = 4096
"""Roundings of the sum by which a result may miss the radius. One that misses by more has no set to lie in."""

_SLACK = 16
"""Roundings by which the bounds' sum may miss the radius, as that of ``upper=1/n`` does."""


class _Sum(NamedTuple):
    """``sum(w * clip(x - t * w, lower, upper))``, against the radius. w and upper may be None."""

    xp: Any
    w: Any
    lower: Any
    upper: Any
    radius: Any

    def total(self, terms: Any) -> Any:
        return self.xp.sum(terms, axis=-1, keepdims=True)

    def clipped(self, x: Any) -> Any:
        return (
            self.xp.maximum(x, self.lower) if self.upper is None else self.xp.clip(x, self.lower, self.upper)
        )

    def at(self, x: Any, t: Any) -> tuple[Any, Any, Any]:
        """The excess over the radius, its downward slope, and the size of its terms."""
        xp, w = self.xp, self.w
        shifted = x - (t if w is None else t * w)
        v = self.clipped(shifted)
        terms, free = (
            v if w is None else w * v,
            xp.where(v == shifted, xp.ones_like(t) if w is None else w * w, 0),
        )
        value = self.total(terms)
        size = value if self.upper is None else self.total(xp.abs(terms))
        return value - self.radius, self.total(free), xp.maximum(size, xp.abs(self.radius))

    def reaches(self, bound: Any, sign: int) -> Any:
        """Whether the sum at a bound is on this side of the radius."""
        xp = self.xp
        terms = bound if self.w is None else xp.where(self.w > 0, self.w * bound, 0)
        slack = _SLACK * xp.finfo(terms.dtype).eps * self.total(xp.abs(terms))
        return ~(sign * (self.total(terms) - self.radius) < -slack)

    def kinks(self, x: Any) -> tuple[Any, Any]:
        """Two values of t between which the sum meets the radius, or else is linear."""
        xp, w = self.xp, self.w

        def extreme(bound: Any, sign: int) -> Any:
            kink = sign * (x - bound if w is None else (x - bound) / w)
            return sign * xp.amax(xp.where(xp.isfinite(kink), kink, -math.inf), axis=-1, keepdims=True)

        if self.upper is None:  # no entry can take more than the radius
            return extreme(self.radius if w is None else self.radius / w, 1), extreme(self.lower, 1)
        ends = [(extreme(bound, -1), extreme(bound, 1)) for bound in (self.lower, self.upper)]
        return xp.minimum(ends[0][0], ends[1][0]), xp.maximum(ends[0][1], ends[1][1])


def _newton(
    framework: Framework, sums: _Sum, x: Any, start: Any, going: Any, steepest: Any
) -> tuple[Any, Any]:
    """tau, to the nearest float or so, and whether that is too coarse. No slope is over `steepest`."""
    xp, eps = framework.xp, framework.xp.finfo(x.dtype).eps
    first, last = sums.kinks(x)
    start = start if sums.upper is not None else xp.where(going & (first > start), first, start)
    first, last = first - 4 * eps * xp.abs(first), last + 4 * eps * xp.abs(last)

    # The sum is over the radius at `low` and under it at `high`. A row stops when the sum is right to rounding, or no
    # float that lies between them could make it so.
    def step(state: tuple) -> tuple:
        t, low, high, going, _, steps = state
        excess, slope, size = sums.at(x, t)
        low, high = xp.where(excess > 0, t, low), xp.where(excess < 0, t, high)
        new = t + excess / slope
        new = xp.where(new == t, t + xp.sign(excess) * eps * xp.abs(t), new)
        other = xp.where(high > last, last, xp.where(low < first, first, 0.5 * low + 0.5 * high))
        new, misses = xp.where((low < new) & (new < high), new, other), xp.abs(excess) > 2 * eps * size
        is_coarse = xp.abs(t) * xp.where(misses, steepest, slope) > 2 * size
        going = going & misses & (low < new) & (new < high) & ((high - low) * steepest > eps * size)
        return xp.where(going, new, t), low, high, going, is_coarse, steps + 1

    far = xp.full_like(start, math.inf)
    state = start, -far, far, going, going, 0
    t, _, _, _, is_coarse, _ = framework.loop(
        lambda state: xp.any(state[3]) & (state[-1] < _MOST_STEPS), step, state
    )
    return t, is_coarse


def _halves(xp: Any, x: Any) -> tuple[Any, Any]:
    """Two parts with half the digits each, whose products do not round."""
    integer, bits = (xp.int64, 27) if xp.finfo(x.dtype).bits == 64 else (xp.int32, 12)
    head = (x.view(integer) & -(1 << bits)).view(x.dtype)
    return head, x - head


def _less(framework: Framework, x: Any, t: Any, w: Any) -> Any:
    """``x - t * w``, without the rounding of the product."""
    if w is None:
        return framework.settled(x - t)
    for a in _halves(framework.xp, t):
        for b in _halves(framework.xp, w):
            x = framework.settled(x - a * b)
    return x


def _two_sum(framework: Framework, a: Any, b: Any) -> tuple[Any, Any]:
    """``a + b`` rounded, and what the rounding has left out. That is 0 beside an infinity."""
    xp, settled = framework.xp, framework.settled
    total = settled(a + b)
    taken = settled(total - a)
    rest = settled(a - settled(total - taken)) + settled(b - taken)
    return total, xp.where(xp.isfinite(rest), rest, 0)


def _solve_sum(framework: Framework, sums: _Sum, x: Any, at_most: bool, rest: Any = None) -> tuple[Any, Any]:
    """For the entries ``x + rest``, where `rest` is within x's rounding. It counts once tau has been taken off."""
    xp, w, eps = framework.xp, sums.w, framework.xp.finfo(x.dtype).eps
    ones = xp.ones_like(x)
    weights = ones if w is None else w * ones
    steepest = sums.total(weights * weights)
    # This is tau if every entry is free.
    start = (sums.total(weights * x) - sums.radius) / steepest
    zero = xp.zeros_like(start)
    going = zero == 0
    if at_most:
        excess, _, size = sums.at(x, zero)
        going = excess > 8 * eps * size
    binds, start = going, xp.where(going & xp.isfinite(start), start, zero)

    def one_round(state: tuple) -> tuple:
        (x, rest), tau, start, going, rounds = state
        t, is_coarse = _newton(framework, sums, x, start, going, steepest)
        x = _less(framework, x, t, w)
        entries = (x, None) if rest is None else _two_sum(framework, x, rest)
        return entries, tau + t, zero, going & is_coarse, rounds + 1

    state = (x, rest), zero, start, going, 0
    (x, _), tau, _, _, _ = framework.loop(
        lambda state: xp.any(state[3]) & (state[-1] < _MOST_ROUNDS), one_round, state
    )
    excess, _, size = sums.at(x, zero)
    is_right = (~binds | (xp.abs(excess) <= _ACCEPTED * eps * size + xp.finfo(x.dtype).tiny)) & xp.isfinite(
        size
    )
    return sums.clipped(x), xp.where(is_right, tau, math.nan)


def _solve_ball(framework: Framework, rows: Rows, at_most: bool) -> tuple[Any, Any]:
    """Shrink the distances from the centre. Adding the centre to the radius instead would round the radius away."""
    xp, (d, radius, w, lower, upper, center) = framework.xp, rows
    x, rest = (d, None) if center is None else _two_sum(framework, d, -center)
    signs = xp.copysign(xp.ones_like(x), x)
    bound = None if upper is None else xp.where(signs > 0, upper, lower)
    room = None if bound is None else signs * (bound - center)
    sums = _Sum(xp, w, xp.zeros_like(radius), room, radius)
    distances, tau = _solve_sum(framework, sums, signs * x, at_most, None if rest is None else signs * rest)
    if center is None:
        return signs * distances, tau
    # An entry that has not moved, or that ends at its bound, must have exactly that value.
    v = xp.where((tau if w is None else tau * w) == 0, d, center + signs * distances)
    return v if bound is None else xp.clip(xp.where(distances < room, v, bound), lower, upper), tau


def solve(framework: Framework, rows: Rows, magnitudes: bool, at_most: bool) -> tuple[Any, Any]:
    """The result and tau. Both are NaN for a row that has a bad entry or parameter, or no projection."""
    xp, (d, radius, w, lower, upper, center) = framework.xp, rows
    good = xp.isfinite(d) if magnitudes or upper is not None else d < math.inf
    good = good if w is None else good & (w >= 0) & (w < math.inf)
    good = good if upper is None else good & (lower <= upper)
    if magnitudes:
        good = good & (radius >= 0)
        if center is not None:
            good = good & xp.isfinite(center)
            good = good if upper is None else good & (lower <= center) & (center <= upper)
        v, tau = _solve_ball(framework, rows, at_most)
    else:
        sums = _Sum(xp, w, xp.zeros_like(radius) if lower is None else lower, upper, radius)
        if upper is None:
            good = good & (radius >= 0)
        else:
            lower, upper = (xp.broadcast_to(bound, d.shape) for bound in (lower, upper))
            good = good & sums.reaches(lower, -1) & (sums.reaches(upper, 1) | at_most)
        v, tau = _solve_sum(framework, sums, d, at_most)
    tau = xp.where(xp.all(good, axis=-1, keepdims=True), tau, math.nan)
    return xp.where(tau == tau, v, math.nan), tau
