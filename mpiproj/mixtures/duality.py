"""The check of a least-squares fit by its duality gap, with NumPy and none of the solver's code.

With g the objective's gradient at x, no point of the set is better than x by more than ``max(g . (x - z))`` over its
points z. For any multiplier m of the sum, that is at most the sum over the entries of the most that
``g * (x - z) + m * (term(x) - term(z))`` can be within the entry's own bounds, plus m times what the sum lacks. An
entry's term is what it adds to the sum: ``w * x``, or in a ball ``w * abs(x - center)``.

Every matrix has a row for each vector.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.sets.description import Description

_GAP_SHARE = {32: 1e-5, 64: 1e-10}
"""By the bits of x: the gap that is allowed, as a share of ``||y||^2 + ||A x||^2``."""

_SET_SHARE = {32: 1e-6, 64: 1e-13}
"""By the bits of x: the share by which it may miss the set."""

_ROUNDINGS = 32
"""Of a gradient's terms. What is within so many roundings of 0 counts as 0, or no unbounded set could pass."""

_HALVINGS = 70


class _Stretch(NamedTuple):
    """A range along which an entry can move, and on which its term is linear."""

    length: NDArray
    direction: int
    """1 if the entry rises, and -1 if it falls."""
    side: int
    """1 over the kink of the term, and -1 under it."""


class _DualBound(NamedTuple):
    """The bound on the gap, as a function of the multiplier."""

    gradient: NDArray
    noise: NDArray
    """By how much rounding may have changed each entry of the gradient."""
    w: NDArray
    lack: NDArray
    """The radius less the sum."""
    stretches: list[_Stretch]

    def at(self, multiplier: NDArray) -> tuple[NDArray, NDArray]:
        """The bound for each row's multiplier, and whether a larger one would lower it."""
        total = multiplier * self.lack
        slope = self.lack.copy()
        for length, direction, side in self.stretches:
            rate = -direction * (self.gradient + multiplier[:, None] * side * self.w) - self.noise
            gains = (rate > 0) & (length > 0)
            total += np.where(gains, rate * length, 0).sum(axis=1)
            slope -= np.where(gains & (self.w > 0), direction * side * self.w * length, 0).sum(axis=1)
        return total, slope < 0


def _stretches(x: NDArray, lower: NDArray, upper: NDArray, kink: NDArray) -> list[_Stretch]:
    """Up to the kink and on to the upper bound; down to the kink and on to the lower bound."""
    under = np.minimum(x, kink)
    return [
        _Stretch(np.maximum(kink - x, 0), direction=1, side=-1),
        _Stretch(upper - np.maximum(x, kink), direction=1, side=1),
        _Stretch(x - under, direction=-1, side=1),
        _Stretch(np.where(under > lower, under - lower, 0), direction=-1, side=-1),
    ]


def _least_gap(
    bound: _DualBound, objective: NDArray, guess: NDArray, at_most: bool, is_enough: Callable[[NDArray], bool]
) -> NDArray:
    """The least bound that bisection of the multiplier finds, starting at `guess`, until it `is_enough`."""
    # The bound is convex in the multiplier, and least between the entries' own ratios.
    high = 2 * np.where(bound.w > 0, (np.abs(bound.gradient) + bound.noise) / bound.w, 0).max(axis=1)
    low = np.zeros_like(high) if at_most else -high
    # No objective is under 0. And 0 is the only multiplier that an unbounded column of zeros allows.
    at_zero, _ = bound.at(np.zeros_like(high))
    gap = np.fmin(objective, at_zero)
    multiplier = np.clip(guess, low, high)
    for _ in range(_HALVINGS):
        total, should_rise = bound.at(multiplier)
        gap = np.fmin(gap, total)
        if is_enough(gap):
            break
        low = np.where(should_rise, multiplier, low)
        high = np.where(should_rise, high, multiplier)
        multiplier = (low + high) / 2
    return gap


def _gradient_noise(A: NDArray, y: NDArray, sizes_of_x: NDArray, eps_of_x: float) -> NDArray:
    """What rounding does to the gradient: that of the residual's terms, and that of x as it was stored."""
    norms = np.linalg.norm(A, axis=0)
    size_of_fit = sizes_of_x @ norms
    in_residual = _ROUNDINGS * 2.0**-52 * (np.linalg.norm(y, axis=1) + size_of_fit) + eps_of_x * size_of_fit
    return 2 * in_residual[:, None] * norms


def _has_no_point(onto: Description, radii: NDArray, w: NDArray, lower: NDArray, upper: NDArray) -> NDArray:
    if onto.magnitudes:
        return np.zeros(len(radii), bool)
    is_too_small = radii < np.where(w > 0, w * lower, 0).sum(axis=1)
    is_too_large = radii > np.where(w > 0, w * upper, 0).sum(axis=1)
    return is_too_small if onto.at_most else is_too_small | is_too_large


@np.errstate(all="ignore")
def fit_conditions(
    A: NDArray,
    y: NDArray,
    x: NDArray,
    onto: Description,
    radii: NDArray,
    w: NDArray | None,
    lower: NDArray | None,
    upper: NDArray | None,
    center: NDArray | None,
) -> list[tuple[NDArray, Callable[[int], str]]]:
    """For each condition on the best x: true for the rows that break it, and words for one of them.

    NaN marks the entries of y that are missing, and the rows of x that were left out. A parameter may have one row.
    """
    limits = np.finfo(x.dtype)
    x = x.astype(np.float64, copy=False)
    w = np.broadcast_to(1.0 if w is None else w, x.shape)
    default_lower = -np.inf if onto.magnitudes else 0.0
    lower = np.broadcast_to(default_lower if lower is None else lower, x.shape)
    upper = np.broadcast_to(np.inf if upper is None else upper, x.shape)
    center = np.broadcast_to(0.0 if center is None else center, x.shape)
    kink = center if onto.magnitudes else lower
    is_skipped = np.isnan(x).all(axis=1)
    is_present = ~np.isnan(y)
    y = np.where(is_present, y, 0.0)

    # Is x in the set?
    tolerance = _SET_SHARE[limits.bits]
    sizes_of_x = np.abs(x) + np.abs(center)
    lack = radii - (w * (np.abs(x - center) if onto.magnitudes else x)).sum(axis=1)
    allowed_lack = tolerance * np.maximum((w * sizes_of_x).sum(axis=1), np.abs(radii))
    miss = -lack if onto.at_most else np.abs(lack)
    is_past_a_bound = np.abs(x - np.clip(x, lower, upper)) > tolerance * np.abs(x)
    is_outside = is_past_a_bound.any(axis=1) | ~(miss <= allowed_lack)

    # Is it the best?
    fitted = (x @ A.T) * is_present
    gradient = 2 * (fitted - y) @ A
    objective = np.square(fitted - y).sum(axis=1)
    allowed = _GAP_SHARE[limits.bits] * (np.square(y).sum(axis=1) + np.square(fitted).sum(axis=1))
    # This counts only if y and A x are both next to 0.
    allowed += np.square(float(limits.eps) * np.linalg.norm(A, axis=0).max() * np.abs(x).sum(axis=1))
    noise = _gradient_noise(A, y, sizes_of_x, float(limits.eps))
    bound = _DualBound(gradient, noise, w, lack, _stretches(x, lower, upper, kink))
    # At the best x the multiplier cancels the gradient of each free entry, and is 0 if the sum does not bind.
    is_free = (w > 0) & (x > lower) & (x < upper) & (x != kink)
    guess = -(gradient * np.sign(x - kink) * w * is_free).sum(axis=1) / (w * w * is_free).sum(axis=1)
    sum_binds = (lack <= allowed_lack) | (not onto.at_most)
    guess = np.nan_to_num(guess) * sum_binds
    gap = _least_gap(
        bound, objective, guess, onto.at_most, lambda gap: bool((gap <= allowed)[~is_skipped].all())
    )

    # Was it left out just where the policy says so?
    must_skip = ~is_present.any(axis=1) if onto.nan_policy == "omit" else ~is_present.all(axis=1)
    may_skip = (must_skip | _has_no_point(onto, radii, w, lower, upper)) & (onto.nan_policy != "raise")
    return [
        (is_skipped & ~may_skip, lambda row: "the vector was left out, but has a fit"),
        (must_skip & ~is_skipped, lambda row: "the vector should have been left out"),
        (is_outside & ~is_skipped, lambda row: "x is not in the set"),
        (
            ~(gap <= allowed) & ~is_skipped,
            lambda row: f"the duality gap is {gap[row]:.3g}, and at most {allowed[row]:.3g} is allowed",
        ),
    ]
