"""The duality gap of a least-squares fit, with NumPy and none of the solver's code.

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

_HALVINGS = 70


class SetMatrices(NamedTuple):
    """The set of each vector. All but the radii are shaped like x."""

    onto: Description
    radii: NDArray
    w: NDArray
    lower: NDArray
    upper: NDArray
    center: NDArray

    def lack(self, x: NDArray) -> NDArray:
        """The radius less the sum."""
        heights = np.abs(x - self.center) if self.onto.magnitudes else x
        return self.radii - (self.w * heights).sum(axis=1)


def sets_as_matrices(
    onto: Description,
    shape: tuple[int, ...],
    radii: NDArray,
    w: NDArray | None,
    lower: NDArray | None,
    upper: NDArray | None,
    center: NDArray | None,
) -> SetMatrices:
    """From parameters that may be missing, or have one row for all."""

    def as_matrix(given: NDArray | None, default: float) -> NDArray:
        return np.broadcast_to(default if given is None else given, shape)

    return SetMatrices(
        onto,
        radii,
        w=as_matrix(w, 1.0),
        lower=as_matrix(lower, -np.inf if onto.magnitudes else 0.0),
        upper=as_matrix(upper, np.inf),
        center=as_matrix(center, 0.0),
    )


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


def duality_gap(
    x: NDArray,
    gradient: NDArray,
    noise: NDArray,
    objective: NDArray,
    sets: SetMatrices,
    sum_binds: NDArray,
    is_enough: Callable[[NDArray], bool],
) -> NDArray:
    """By how much each objective can fall at most. A gradient that is within its `noise` of 0 counts as 0."""
    onto, _, w, lower, upper, center = sets
    kink = center if onto.magnitudes else lower
    bound = _DualBound(gradient, noise, w, sets.lack(x), _stretches(x, lower, upper, kink))
    # At the best x the multiplier cancels the gradient of each free entry, and is 0 if the sum does not bind.
    is_free = (w > 0) & (x > lower) & (x < upper) & (x != kink)
    guess = -(gradient * np.sign(x - kink) * w * is_free).sum(axis=1) / (w * w * is_free).sum(axis=1)
    guess = np.nan_to_num(guess) * sum_binds
    return _least_gap(bound, objective, guess, onto.at_most, is_enough)
