"""The duality gap of a least-squares fit, found with NumPy and none of the solver's code.

With g the objective's gradient at x, no point of the set is better than x by more than ``max(g . (x - z))`` over its
points z. For any multiplier m of the sum, that is at most the sum over the entries of the most that
``g * (x - z) + m * (term(x) - term(z))`` can be within the entry's own bounds, plus m times what the sum lacks.
"""

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.segments import Segments
from mpiproj.sets.description import Description

_ALLOWED = {32: (1e-5, 1e-6), 64: (1e-10, 1e-13)}
"""By the bits of x: the gap as a share of ``||y||^2 + ||A x||^2``, and the share by which x may miss the set."""

_ROUNDINGS = 32
"""Of a gradient's terms. What is within so many roundings of 0 counts as 0, or no unbounded set could pass."""

_HALVINGS = 70


@np.errstate(all="ignore")
def fit_conditions(A: NDArray, y: NDArray, fits: Segments, onto: Description) -> list:
    """For each condition on the best x, the rows of y that break it and words for one. NaN in y is missing."""
    fits, limits = fits.unshared(), np.finfo(fits.entries.d.dtype)
    gap_share, slack = _ALLOWED[limits.bits]
    defaults = (0, 1.0, -np.inf if onto.magnitudes else 0.0, np.inf, 0.0)
    x, w, lower, upper, center = (
        np.broadcast_to(default, (len(y), A.shape[1]))
        if each is None
        else each.reshape(len(y), -1).astype(np.float64)
        for each, default in zip((*fits.entries, fits.center), defaults, strict=True)
    )
    radii, present, skipped = np.broadcast_to(fits.radii, len(y)), ~np.isnan(y), np.isnan(x).all(axis=1)
    y, fitted = np.where(present, y, 0.0).astype(np.float64), (x @ A.T) * present
    gradient, objective = 2 * (fitted - y) @ A, np.square(fitted - y).sum(axis=1)
    norms = np.linalg.norm(A, axis=0)
    sizes = (np.abs(x) + np.abs(center)) @ norms
    blur = _ROUNDINGS * 2.0**-52 * (np.linalg.norm(y, axis=1) + sizes) + float(limits.eps) * sizes
    noise = 2 * blur[:, None] * norms

    def term(z: NDArray) -> NDArray:
        return w * (np.abs(z - center) if onto.magnitudes else z)

    lack, size = (
        radii - term(x).sum(axis=1),
        np.maximum((w * (np.abs(x) + np.abs(center))).sum(axis=1), np.abs(radii)),
    )
    outside = np.abs(x - np.clip(x, lower, upper)) > slack * np.abs(x)
    infeasible = outside.any(axis=1) | ~(np.where(onto.at_most, -lack, np.abs(lack)) <= slack * size)

    # Each entry can move along up to four stretches, on each of which its term is linear: (length, direction, side).
    middle = center if onto.magnitudes else lower
    stretches = [
        (np.maximum(middle - x, 0), 1, -1),
        (upper - np.maximum(x, middle), 1, 1),
        (x - np.minimum(x, middle), -1, 1),
        (np.where(np.minimum(x, middle) > lower, np.minimum(x, middle) - lower, 0), -1, -1),
    ]

    def bound(multiplier: NDArray) -> tuple[NDArray, NDArray]:
        """The gap for these multipliers, and whether a larger one would lower it."""
        total, slope = multiplier * lack, lack.copy()
        for length, direction, side in stretches:
            rate = -direction * (gradient + multiplier[:, None] * side * w) - noise
            gains = (rate > 0) & (length > 0)
            total += np.where(gains, rate * length, 0).sum(axis=1)
            slope -= np.where(gains & (w > 0), direction * side * w * length, 0).sum(axis=1)
        return total, slope < 0

    # The bound is convex in the multiplier, and least between the entries' own ratios.
    high = 2 * np.where(w > 0, (np.abs(gradient) + noise) / w, 0).max(axis=1)
    low, gap = np.zeros_like(high) if onto.at_most else -high, objective
    gap = np.fmin(
        gap, bound(np.zeros_like(high))[0]
    )  # the only multiplier that an unbounded column of zeros allows
    allowed = gap_share * (np.square(y).sum(axis=1) + np.square(fitted).sum(axis=1))
    allowed += np.square(
        float(limits.eps) * norms.max() * np.abs(x).sum(axis=1)
    )  # if y and A x are both next to 0
    free = (w > 0) & (x > lower) & (x < upper) & (x != middle)
    guess = -(gradient * np.sign(x - middle) * w * free).sum(axis=1) / (w * w * free).sum(axis=1)
    trial = np.clip(np.nan_to_num(guess) * ((lack <= slack * size) | (not onto.at_most)), low, high)
    for _ in range(_HALVINGS):
        total, rising = bound(trial)
        if ((gap := np.fmin(gap, total)) <= allowed)[~skipped].all():
            break
        low, high = np.where(rising, trial, low), np.where(rising, high, trial)
        trial = (low + high) / 2

    must_skip = ~(present.any(axis=1) if onto.nan_policy == "omit" else present.all(axis=1))
    least, most = (np.where(w > 0, w * each, 0).sum(axis=1) for each in (lower, upper))
    is_empty = (least > radii) | ((most < radii) & (not onto.at_most))
    may_skip = (must_skip | (is_empty & (not onto.magnitudes))) & (onto.nan_policy != "raise")
    conditions = [
        (skipped > may_skip, lambda k: "the vector was left out, but has a fit"),
        (must_skip > skipped, lambda k: "the vector should have been left out"),
        (infeasible > skipped, lambda k: "x is not in the set"),
        (
            ~(gap <= allowed) > skipped,
            lambda k: f"the duality gap is {gap[k]:.3g}, and at most {allowed[k]:.3g} is allowed",
        ),
    ]
    return conditions
