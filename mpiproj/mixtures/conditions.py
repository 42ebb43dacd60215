"""What `verify` asks of a least-squares fit, checked with NumPy and none of the solvers' code.

Every matrix but A has a row for each vector.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.mixtures.duality import SetMatrices, duality_gap
from mpiproj.sets.description import Description

_GAP_SHARE = {32: 1e-5, 64: 1e-10}
"""By the bits of x: the gap that is allowed, as a share of the weighted squares of y and of the fitted vector."""

_SET_SHARE = {32: 1e-6, 64: 1e-13}
"""By the bits of x: the share by which it may miss the set."""

_ROUNDING = 32 * 2.0**-52
"""Of a sum, as a share of its terms. A gradient so near 0 counts as 0, or no unbounded set could pass."""

_LARGEST_ENTRY = 1e150
"""Once scaled. A larger one makes sense only in a row that is left out."""

_UNDERFLOW = 1e-150
"""Once scaled, a smaller residual has no square."""

_Condition = tuple[NDArray, Callable[[int], str]]
"""True for the rows that break it, and words for one of them."""


class FitClaim(NamedTuple):
    """What a result says of each vector. NaN marks one that was left out."""

    x: NDArray
    intercept: NDArray | None = None
    rmse: NDArray | None = None


class _Evaluation(NamedTuple):
    """The objective at x, with the best intercept for that x. It and its gradient are on the checker's scale."""

    objective: NDArray
    gradient: NDArray
    noise: NDArray
    """By how much rounding may have changed each entry of the gradient."""
    allowed_gap: NDArray
    intercept: NDArray
    rmse: NDArray
    rounding: NDArray
    """Of those two."""


def _has_no_point(sets: SetMatrices) -> NDArray:
    onto, radii, w, lower, upper, _ = sets
    if onto.magnitudes:
        return np.zeros(len(radii), bool)
    is_too_small = radii < np.where(w > 0, w * lower, 0).sum(axis=1)
    is_too_large = radii > np.where(w > 0, w * upper, 0).sum(axis=1)
    return is_too_small if onto.at_most else is_too_small | is_too_large


class FitChecker:
    """Holds the fits on one matrix to the conditions."""

    def __init__(self, A: NDArray, onto: Description, ridge: float, has_intercept: bool) -> None:
        self.onto = onto
        self.has_intercept = has_intercept
        self.is_row_known = np.isfinite(A).all(axis=1)
        self.A = np.where(self.is_row_known[:, None], A, 0.0)
        # With an intercept a column's offset changes nothing, and would only blur the check. Medians pass over
        # the rows that hold a value for "no data".
        offsets = np.zeros(A.shape[1])
        if has_intercept:
            offsets = np.quantile(self.A[self.is_row_known], 0.5, axis=0, method="nearest")
        sizes = np.maximum(self.A.max(axis=1), -self.A.min(axis=1))
        size = np.quantile(sizes[sizes > 0], 0.5, method="lower") if sizes.any() else 1.0

        # A and y are scaled, so that their squares neither overflow nor underflow.
        self.scale = 2.0 ** -min(max(math.frexp(max(size, math.sqrt(ridge)))[1], -1000), 1000)
        self.offsets = offsets * self.scale
        self.ridge = ridge * self.scale * self.scale
        with np.errstate(over="ignore"):
            self.A -= offsets
            self.A *= self.scale
        np.clip(self.A, -_LARGEST_ENTRY, _LARGEST_ENTRY, out=self.A)

    def _evaluate(
        self, y: NDArray, weights: NDArray, x: NDArray, sizes_of_x: NDArray, bits: int
    ) -> _Evaluation:
        """y and the weights are 0 wherever an entry is left out."""
        eps = float(np.finfo(f"float{bits}").eps)
        heaviest = weights.max(axis=1, keepdims=True)
        weights = weights / heaviest
        ridge = self.ridge / heaviest
        total_weight = weights.sum(axis=1)
        y = y * self.scale

        def squares(vectors: NDArray) -> NDArray:
            return (weights * np.square(vectors)).sum(axis=1)

        def mean(vectors: NDArray) -> NDArray:
            return (weights * vectors).sum(axis=1) / total_weight

        fitted = np.where(weights > 0, x @ self.A.T, 0.0)
        norm_of_y = np.sqrt(squares(y))
        intercept = np.zeros(len(x))
        if self.has_intercept:
            intercept = mean(y) - mean(fitted) - x @ self.offsets
            y = y - mean(y)[:, None]
            fitted -= mean(fitted)[:, None]
        residual = fitted - y
        penalty = (ridge * np.square(x)).sum(axis=1)

        # Rounding goes by the terms as they were given: those of the residual, and x as it was stored.
        norms = np.sqrt(weights @ np.square(self.A) + ridge)
        norms_as_given = norms + np.sqrt(total_weight)[:, None] * np.abs(self.offsets)
        size_of_fit = (sizes_of_x * norms_as_given).sum(axis=1)
        in_residual = _ROUNDING * (norm_of_y + size_of_fit) + eps * (sizes_of_x * norms).sum(axis=1)
        norm_of_residual = np.sqrt(squares(residual))
        noise = 2 * (
            in_residual[:, None] * norms + _ROUNDING * norm_of_residual[:, None] * (norms_as_given - norms)
        )

        allowed_gap = _GAP_SHARE[bits] * (squares(y) + squares(fitted) + penalty)
        # These count only if y and the fitted vector are both next to 0, or to a constant.
        allowed_gap += np.square(eps * norms.max(axis=1) * np.abs(x).sum(axis=1))
        allowed_gap += np.square(_ROUNDING * (norm_of_y + size_of_fit)) * self.has_intercept
        return _Evaluation(
            objective=squares(residual) + penalty,
            gradient=2 * ((weights * residual) @ self.A + ridge * x),
            noise=noise,
            allowed_gap=allowed_gap,
            intercept=intercept / self.scale,
            rmse=norm_of_residual / np.sqrt(total_weight) / self.scale,
            rounding=(_SET_SHARE[bits] * (norm_of_y + size_of_fit) / np.sqrt(total_weight) + _UNDERFLOW)
            / self.scale,
        )

    def _leaving_out(
        self, y: NDArray, weights: NDArray, sets: SetMatrices, is_skipped: NDArray
    ) -> list[_Condition]:
        """A vector is left out just where the policy says so, and its fit rests on numbers alone."""
        policy = self.onto.nan_policy
        is_present = ~np.isnan(y)
        counts = weights != 0
        must_skip = ~(counts & is_present).any(axis=1)
        if policy != "omit":
            must_skip |= (counts & ~is_present).any(axis=1)
        may_skip = (must_skip | _has_no_point(sets)) & (policy != "raise")
        is_unusable = (
            counts & is_present & ~(self.is_row_known & (weights > 0) & np.isfinite(weights) & np.isfinite(y))
        )
        return [
            (is_skipped & ~may_skip, lambda row: "the vector was left out, but has a fit"),
            (must_skip & ~is_skipped, lambda row: "the vector should have been left out"),
            (is_unusable.any(axis=1) & ~is_skipped, lambda row: "y, A or the weights allow no fit"),
        ]

    @np.errstate(all="ignore")
    def conditions(
        self, y: NDArray, weights: NDArray | None, sets: SetMatrices, claim: FitClaim
    ) -> list[_Condition]:
        """NaN marks the entries of y that are missing. The weights of the rows may be those of all vectors."""
        bits = np.finfo(claim.x.dtype).bits
        x = claim.x.astype(np.float64, copy=False)
        weights = np.broadcast_to(1.0 if weights is None else weights, y.shape)
        is_skipped = np.asarray(np.isnan(x).all(axis=1))
        conditions = self._leaving_out(y, weights, sets, is_skipped)

        # Is x in the set?
        tolerance = _SET_SHARE[bits]
        sizes_of_x = np.abs(x) + np.abs(sets.center)
        lack = sets.lack(x)
        allowed_lack = tolerance * np.maximum((sets.w * sizes_of_x).sum(axis=1), np.abs(sets.radii))
        miss = -lack if self.onto.at_most else np.abs(lack)
        is_past_a_bound = np.abs(x - np.clip(x, sets.lower, sets.upper)) > tolerance * np.abs(x)
        is_outside = is_past_a_bound.any(axis=1) | ~(miss <= allowed_lack)
        conditions.append((is_outside & ~is_skipped, lambda row: "x is not in the set"))

        # Is it the best?
        is_used = (weights > 0) & ~np.isnan(y)
        at_x = self._evaluate(np.where(is_used, y, 0.0), np.where(is_used, weights, 0.0), x, sizes_of_x, bits)
        allowed = at_x.allowed_gap
        gap = duality_gap(
            x,
            at_x.gradient,
            at_x.noise,
            at_x.objective,
            sets,
            sum_binds=(lack <= allowed_lack) | (not self.onto.at_most),
            is_enough=lambda gap: bool((gap <= allowed)[~is_skipped].all()),
        )
        conditions.append(
            (
                ~(gap <= allowed) & ~is_skipped,
                lambda row: f"the duality gap is {gap[row]:.3g}, and at most {allowed[row]:.3g} is allowed",
            )
        )

        def is_as_claimed(name: str, claimed: NDArray, right: NDArray) -> _Condition:
            right = np.where(is_skipped, np.nan, right)
            is_right = np.where(is_skipped, np.isnan(claimed), np.abs(claimed - right) <= at_x.rounding)
            return ~is_right, lambda row: f"the {name} is {claimed[row]:.16g}, not {right[row]:.16g}"

        if claim.intercept is not None:
            conditions.append(is_as_claimed("intercept", claim.intercept, at_x.intercept))
        if claim.rmse is not None:
            conditions.append(is_as_claimed("rmse", claim.rmse, at_x.rmse))
        return conditions
