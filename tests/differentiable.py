"""Sets whose parameters are all to be differentiated, for the tests of PyTorch and JAX."""

import dataclasses
import importlib
import os

import numpy as np
import pytest

from mpiproj import CappedSimplex, L1Ball, Simplex, project

SHAPE = (3, 6)

SETS = {
    "simplex": lambda r, w, lower, upper, center: Simplex(r),
    "sparsemax": lambda r, w, lower, upper, center: Simplex(),
    "ball of one radius": lambda r, w, lower, upper, center: L1Ball(3 * r[1]),
    "at most": lambda r, w, lower, upper, center: Simplex(r, at_most=True),
    "plain ball": lambda r, w, lower, upper, center: L1Ball(4.0),
    "plain at most": lambda r, w, lower, upper, center: Simplex(2.0, at_most=True),
    "weighted at most": lambda r, w, lower, upper, center: Simplex(r, weights=w, at_most=True),
    "weighted ball": lambda r, w, lower, upper, center: L1Ball(r, weights=w),
    "net short": lambda r, w, lower, upper, center: CappedSimplex(
        -r / 20, weights=w, lower=lower, upper=upper
    ),
    "capped at most": lambda r, w, lower, upper, center: CappedSimplex(
        r / 9, lower=lower, upper=upper, at_most=True
    ),
    "ball with a centre": lambda r, w, lower, upper, center: L1Ball(r, center=center),
    "ball in a box": lambda r, w, lower, upper, center: L1Ball(
        r, weights=w, lower=lower, upper=upper, center=center
    ),
}


def need(name):
    """The module. Without it the tests skip, unless MPIPROJ_REQUIRE_FRAMEWORKS is 1."""
    return (
        importlib.import_module
        if os.environ.get("MPIPROJ_REQUIRE_FRAMEWORKS") == "1"
        else pytest.importorskip
    )(name)


def inputs(seed=0):
    """d and the parameters. The last row is small, and lies within a sum that is only a limit."""
    random = np.random.default_rng(seed)
    d = random.standard_normal(SHAPE) * [[2], [1], [0.2]]
    w, lower, upper = (
        random.uniform(0.5, 2, SHAPE[1]),
        -random.uniform(0.3, 0.6, SHAPE),
        random.uniform(0.3, 0.9, (3, 1)),
    )
    return d, np.array([1.5, 0.7, 9.0]), w, lower, upper, random.uniform(-0.2, 0.2, SHAPE)


def by_differences(make, arrays, step=1e-6):
    """The Jacobian in each array, by central differences of the projection in NumPy."""

    def moved(k, index, by):
        changed = [each.copy() for each in arrays]
        changed[k][index] += by
        return project(changed[0], make(*changed[1:]), axis=1)

    columns = [
        [(moved(k, index, step) - moved(k, index, -step)) / (2 * step) for index in np.ndindex(array.shape)]
        for k, array in enumerate(arrays)
    ]
    return [
        np.stack(each, -1).reshape(*SHAPE, *array.shape) for each, array in zip(columns, arrays, strict=True)
    ]


def spoiled(d):
    """With more rows: one that is partly masked, and three that have no projection."""
    extra = np.repeat(d[:1], 4, axis=0)
    extra[0, :2], extra[1], extra[2, 0], extra[3, 0] = -np.inf, -np.inf, np.nan, np.inf
    return np.concatenate([d, extra])


def nearly_feasible():
    random = np.random.default_rng(0)
    return ((random.exponential(size=10**6) + 0.3 * random.standard_normal(10**6)) / 1e6).astype(np.float32)


def as_stored(onto, dtype):
    """The set with its parameters rounded to d's type, as a framework holds them."""
    names = [
        name
        for name in ("radius", "weights", "lower", "upper", "center")
        if getattr(onto, name, None) is not None
    ]
    return dataclasses.replace(onto, **{name: np.asarray(getattr(onto, name), dtype)[()] for name in names})


def assert_a_large_centre_costs_the_radius_nothing(solve):
    """`solve` takes d and a set, and gives an array."""
    center = np.full(150_528, 128, np.float32)
    for box in ({}, {"lower": 0.0, "upper": 255.0}):
        for moved, right in ((138, 129), (148, 129), (128.5, 128.5)):
            d = np.append(np.float32(moved), center[1:])
            v = solve(d, L1Ball(center=center, **box))
            assert (v[0], set(v[1:].tolist())) == (right, {128})
    for far in (1e17, 1e300):  # the distances differ by less than their rounding
        np.testing.assert_allclose(solve(np.full(2, far), L1Ball(center=np.array([0, 0.5]))), [0.75, 0.75])
    d, center = np.random.default_rng(0).random((2, 50_000), np.float32)
    onto = L1Ball(0.125, center=center, lower=0.0, upper=1.0)
    assert np.abs(solve(d, onto) - project(d, onto)).sum() < 1e-5


def assert_only_rounding_may_part_the_bounds_from_the_radius(solve):
    for n in (3, 10_000, 999_983):
        d = np.zeros(n, np.float32)
        assert np.isnan(solve(d, CappedSimplex(1.0001 * n, upper=1.0))).all()
        assert np.isnan(solve(d, CappedSimplex(0.9999 * n, lower=1.0, upper=2.0))).all()
        for onto in (CappedSimplex(upper=1 / n), CappedSimplex(lower=1 / n, upper=1.0)):
            np.testing.assert_allclose(solve(d, onto), 1 / n, rtol=1e-5)


def assert_minus_infinity_is_0_under_a_cap_of_0(values_and_gradient):
    """The function takes d and the caps. Its gradient is that of the first column's sum."""
    d = np.array([[0.5, 0.3, -np.inf]] * 2)
    v, gradient = values_and_gradient(d, np.array([[0.9, 0.9, 0], [0.9, 0.9, 0.9]]))
    np.testing.assert_allclose(v, [[0.6, 0.4, 0], [np.nan] * 3])
    np.testing.assert_allclose(gradient, [[0.5, -0.5, 0], [0, 0, 0]])
