"""A metric, a vector's own sum as its radius, and the non-negative orthant, in memory."""

import pickle

import cases
import numpy as np
import oracle
import pytest
from peers import pandas as pd

from mpiproj import (
    METHODS,
    CappedSimplex,
    InputError,
    L1Ball,
    NonNegative,
    ParityPolytope,
    Projector,
    Simplex,
    least_squares,
    project,
    project_sparse,
    threshold,
)

DTYPES = (np.float64, np.float32)
WITH_A_METRIC = [name for name in cases.SETS | cases.CAPPED_SETS if "parity" not in name]


@cases.slow_when_cramped
@pytest.mark.quick
@pytest.mark.parametrize("set_name", WITH_A_METRIC)
def test_a_metric_on_cruel_inputs(set_name, route):
    random = np.random.default_rng(list(set_name.encode()))
    for seed, input_name in enumerate(cases.INPUTS | cases.CRUEL_INPUTS):
        n = random.choice([1, 2, 7, 70, 200])
        radius = random.choice([0, 1e-9, 0.3, 1, 1, 50, 1e7])
        d, onto = cases.case(input_name, set_name, n, radius, DTYPES[seed % 3 == 0], seed, seed % 4 == 1)
        metric = cases.wild_metric(n, seed)
        wanted, _ = oracle.exact(d, onto, metric)
        v = project(d, onto, metric=metric, threads=1 + seed % 2)
        for result in (v, project([d, d], onto, metric=metric, axis=1)[1]):
            oracle.assert_accurate(result, d, onto, wanted, metric)
            assert onto.contains(result)
        assert np.array_equal(project_sparse(d, onto, metric=metric, threads=1 + seed % 2).to_dense(), v)


def test_tau_moves_each_entry_by_its_weight_over_its_metric(route):
    d, area = cases.field(300)
    metric = cases.wild_metric(300)
    onto = CappedSimplex(100.0, upper=0.9, weights=area)
    tau = threshold(d, onto, metric=metric)
    assert tau == pytest.approx(float(oracle.exact(d, onto, metric)[1]), rel=1e-12)
    assert project(d, onto, metric=metric) == pytest.approx(
        np.clip(d - tau * area / metric, 0, 0.9), abs=1e-9
    )


def test_one_number_as_the_metric_only_scales_tau(route):
    d, _ = cases.field(300)
    assert project(d, metric=4) == pytest.approx(project(d), abs=1e-15)
    assert threshold(d, metric=4.0) == pytest.approx(4 * threshold(d))


def test_a_metric_of_any_size_is_rooted_to_rounding():
    """With tau at 1, each entry shows its own ``w / metric``."""
    metric = 10 ** np.random.default_rng(0).uniform(-290, 290, 3000)
    w = np.sqrt(metric)
    v = project(np.zeros(w.size), CappedSimplex(-w.size, lower=-np.inf, upper=0, weights=w), metric=metric)
    np.testing.assert_allclose(v, -w / metric, rtol=2e-15)


def test_areas_as_the_metric_leave_a_uniform_field_uniform():
    area = np.array([1.0, 4.0])
    assert project([1.0, 1.0], Simplex(2.5, weights=area), metric=area) == pytest.approx([0.5, 0.5])


@cases.slow_when_cramped
@pytest.mark.quick
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("set_name", cases.OWN_SETS)
def test_each_vector_keeps_its_own_sum(set_name, dtype, route):
    for seed, length in enumerate((1, 4, 30, 200)):
        d, area = cases.field((9, length), seed, dtype)
        d = cases.with_holes(d, seed)
        onto = cases.OWN_SETS[set_name](area)
        for metric in (None, area, cases.wild_metric(length, seed)):
            options = {"metric": metric, "nan_policy": ("omit", "propagate")[seed == 1]}
            for row, result in zip(d, project(d, onto, axis=1, **options), strict=True):
                oracle.assert_right_with_missing(result, row, onto, options["nan_policy"], metric)
            oracle.assert_right_with_missing(
                project(d[3], onto, **options), d[3], onto, options["nan_policy"], metric
            )


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(40, 5), (3, 128), (3, 1000), (2, 70_001)])
@pytest.mark.parametrize("set_name", cases.OWN_SETS)
def test_a_vector_within_its_bounds_comes_back_unchanged(set_name, shape, dtype):
    d, area = cases.field(shape, dtype=dtype)
    d = d.clip(0.125, 0.75)
    onto = cases.OWN_SETS[set_name](area)
    for metric in (None, cases.wild_metric(shape[1])):
        assert project(d, onto, metric=metric, axis=1).tobytes() == d.tobytes()
        assert project(d[0], onto, metric=metric).tobytes() == d[0].tobytes()
        assert not threshold(d, onto, metric=metric, axis=1).any()


@pytest.mark.parametrize("method", METHODS)
def test_the_own_sum_leaves_out_minus_infinity_and_masks(method, route):
    d = np.ma.MaskedArray([1.5, -np.inf, -0.5, 9.0, 1.0], mask=[0, 0, 0, 1, 0])
    assert project(d, Simplex("own"), method=method).tolist() == [1.25, 0, 0, 0, 0.75]


def test_a_sum_that_the_set_cannot_reach(route):
    d = np.array([[0.5, -1.0], [2.0, 1.0], [0.5, 0.25]])
    with pytest.raises(InputError, match=r"empty in row 0: the vector's own sum is -0\.5"):
        project(d, Simplex("own"), axis=1)
    with pytest.raises(
        InputError,
        match="empty in row 1: the vector's own sum is 3, but the weighted upper bounds only sum to 2",
    ):
        project(d, CappedSimplex("own", lower=-1, upper=1), axis=1)
    v = project(d, CappedSimplex("own", upper=1), axis=1, nan_policy="omit")
    np.testing.assert_array_equal(v, [[np.nan] * 2, [np.nan] * 2, d[2]])
    assert np.isnan(project(d[0], Simplex("own", at_most=True), nan_policy="omit")).all()
    assert project([-0.1, -0.2, 0.3], Simplex("own")).tolist() == [0, 0, 0]  # it is negative only by rounding


@pytest.mark.parametrize("shape", [(40, 5), (3, 1000), (2, 70_001)])
def test_float32_stays_within_bounds_that_it_cannot_hold(shape):
    d, area = cases.field(shape, dtype=np.float32)
    d[:, 2] = 0.5
    radius = 0.4 * area.sum()
    for onto in (
        CappedSimplex(radius, lower=0.35, upper=0.6, weights=area),  # both round outward
        L1Ball(radius / 9, center=0.6, lower=0.35, upper=0.6),
    ):
        v = project(d, onto, metric=area, axis=1).astype(float)
        assert v.min() >= 0.35
        assert 0.5999999 < v.max() <= 0.6


@pytest.mark.parametrize("length", [3, 200, 70_001])
@pytest.mark.parametrize("onto", [Simplex(), Simplex("own"), L1Ball(center=1), CappedSimplex("own", upper=2)])
def test_a_bad_metric_is_named_unless_its_entry_is_missing(onto, length):
    for value, words in (
        (0, "zero or negative"),
        (-1, "zero or"),
        (np.inf, "infinite"),
        (np.nan, "masked or NaN"),
    ):
        d = np.ones((2, length))
        metric = np.ones((2, length))
        metric[1, 2] = value
        with pytest.raises(InputError, match=f"metric is {words}.* at index 2 of row 1; it must be positive"):
            project(d, onto, metric=metric, axis=1, out=d)
        with pytest.raises(InputError, match=f"metric is {words}.* at index 2;"):
            project(-d[1], onto, metric=metric[1], nan_policy="omit")
        assert (d == 1).all()
        d[1, 2] = np.nan
        assert np.isnan(project(d, onto, metric=metric, axis=1, nan_policy="omit")).sum() == 1


@pytest.mark.quick
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: project(np.ma.masked_equal([1.0, 2], 2), metric=[1, 0]), "index 1; if d is masked there"),
        (lambda: project([1.0, 2], CappedSimplex("own", upper=1)), "own sum is 3, but the weighted upper"),
        (lambda: project([1.0, 2], metric=0), "the metric 0.0 is zero or negative"),
        (lambda: project([1.0, 2], metric=[1, 2, 3]), "metric has shape"),
        (lambda: project([1.0, 2], metric=[1, 1e-320]), "metric is subnormal at index 1"),
        (lambda: project([1e300, 2], metric=[1e100, 1]), "metric is out of scale at index 0"),
        (lambda: project([1.0, 2], Simplex(weights=1e100), metric=1e-200), "metric is out of scale"),
        (lambda: project([1.0, 2], metric=[1, 2], method="condat"), "a metric takes only method 'auto'"),
        (lambda: project([1.0, 2], ParityPolytope(), metric=2), "parity polytope takes no metric"),
        (lambda: project([1j, 2], L1Ball(), metric=2), "d is complex"),
        (lambda: project([1.0, 2], "simplex", metric=2), "onto must be a set"),
        (lambda: project([1.0, 2], L1Ball("own")), "a ball cannot have the radius 'own'"),
        (lambda: project([1.0, 2], Simplex("all")), "radius must be a number, an array or 'own'"),
        (lambda: project([1e308, 1e308, -1], Simplex("own")), "overflows"),
        (lambda: project([], Simplex("own")), "d is empty"),
        (lambda: Simplex("own").contains([1.0]), "contains needs a radius"),
        (lambda: least_squares([[1.0]], [1.0], Simplex("own")), "least squares needs a radius"),
    ],
)
def test_refusals(call, message, route):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.parametrize("length", [4, 200, 70_001])
def test_a_result_that_overflows_is_refused(length):
    d = np.zeros(length, np.float32)
    metric = np.ones(length)
    metric[0] = 1e-60
    for onto in (Simplex(1e39), CappedSimplex(1e39, upper=np.inf)):
        for axis in (None, 0):
            with pytest.raises(InputError, match="overflows"):
                project(d, onto, metric=metric, axis=axis, out=d)
    assert not d.any()


@pytest.mark.parametrize("length", [50, 70_001])
def test_a_projector_sees_a_changed_metric_and_another_radius(length):
    d, area = cases.field(length)
    metric = area.copy()
    projector = Projector(CappedSimplex("own", upper=1, weights=area), metric=metric)
    for step, radius in enumerate([None, None, None, None, 0.3 * length, "own", None]):
        metric[step] *= 5
        onto = CappedSimplex(radius or "own", upper=1, weights=area)
        wanted = project(d, onto, metric=metric)
        assert projector(d, radius=radius) == pytest.approx(wanted, abs=1e-13)
        assert projector.threshold(d, radius=radius) == pytest.approx(threshold(d, onto, metric=metric))
    assert pickle.loads(pickle.dumps(projector)).sparse(d).to_dense() == pytest.approx(wanted, abs=1e-13)


def test_a_labelled_metric_is_aligned():
    d = pd.Series({"a": 1.0, "b": 1.0})
    assert project(d, metric=pd.Series({"b": 3.0, "a": 1.0})) == pytest.approx([0.25, 0.75])


@pytest.mark.parametrize("shape", [(40, 5), (3, 1000), (2, 70_001)])
def test_the_non_negative_orthant(shape):
    d, area = cases.field(shape)
    d[0, 0] = -np.inf
    wanted = np.maximum(d, 0)
    for options in ({}, {"axis": 1}, {"axis": 1, "metric": area}, {"method": "condat"}):
        assert np.array_equal(project(d, NonNegative(), **options), wanted)
        assert not np.any(threshold(d, NonNegative(), **options))
    assert NonNegative().contains(wanted)
    assert not NonNegative().contains(wanted - 1e-9)
    with pytest.raises(InputError, match="d is NaN at index 1"):
        project([1, np.nan], NonNegative())


def test_a_fit_in_the_non_negative_orthant():
    assert least_squares(np.diag([1.0, 2.0]), [-1.0, 8.0], NonNegative()) == pytest.approx([0, 4])
