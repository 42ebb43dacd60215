"""Many vectors in memory: several axes, offsets, and missing entries."""

import dataclasses
import functools
import itertools

import cases
import numpy as np
import oracle
import pytest
from peers import xarray

from mpiproj import (
    CappedSimplex,
    InputError,
    L1Ball,
    Simplex,
    least_squares,
    least_squares_file,
    project,
    project_file,
    project_sparse,
    threshold,
)
from mpiproj.verify import verify

pytestmark = pytest.mark.quick

ALL_SETS = cases.SETS | cases.CAPPED_SETS


@pytest.mark.parametrize("axis", [(0, 2), (2, -3), (1, 2), (2, 1, 0)])
def test_several_axes_make_one_vector(axis):
    random, inner = np.random.default_rng(0), sorted(each % 3 for each in axis)
    d, w = random.standard_normal((3, 4, 5)), random.uniform(1, 2, (4, 1))
    rows, weights = (np.moveaxis(each, inner, range(-len(inner), 0)) for each in np.broadcast_arrays(d, w))
    radius = random.uniform(1, 2, rows.shape[: 3 - len(inner)])
    v = project(d, onto := Simplex(radius, weights=w), axis=axis)
    for index in np.ndindex(radius.shape):
        one = Simplex(radius[index], weights=weights[index])
        oracle.assert_accurate(np.moveaxis(v, inner, range(-len(inner), 0))[index], rows[index], one)
    sparse = project_sparse(d, onto, axis=axis)
    assert np.array_equal(sparse.to_dense(), v)
    assert np.array_equal(sparse.tau, threshold(d, onto, axis=axis))
    assert (sparse.tau.shape, np.all(onto.contains(v, axis=axis))) == (radius.shape, True)


def test_axes_by_name():
    d = xarray.DataArray(np.random.default_rng(0).random((2, 3, 4)), dims=("t", "y", "x"))
    w = xarray.DataArray([1.0, 2, 3], dims="y")
    right = project(d.to_numpy(), Simplex(weights=w.to_numpy()[:, None]), axis=(1, 2))
    assert np.array_equal(project(d, Simplex(weights=w), axis=("x", "y")), right)
    with pytest.raises(InputError, match="its dimensions are t, y, x"):
        project(d, axis="z")


@cases.slow_when_cramped
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("set_name", ALL_SETS)
def test_offsets(set_name, dtype, route):
    lengths = [0, 1, 2, 0, 0, 5, 130, 3, 128, 17, *[4] * 40, 0]
    offsets = np.cumsum([0, *lengths])
    d, onto = cases.case("normal", set_name, offsets[-1], 0.7, dtype)
    if isinstance(onto, CappedSimplex):  # so that even one entry can reach the radius
        onto = dataclasses.replace(onto, radius=onto.radius * np.array(lengths) / d.size / 30)
    v, taus = (function(d, onto, offsets=offsets) for function in (project, threshold))
    assert np.array_equal(np.isnan(taus), np.equal(lengths, 0))
    assert onto.contains(v, offsets=offsets).all()
    assert np.array_equal(project_sparse(d, onto, offsets=offsets).to_dense(), v)
    for k, part in enumerate(itertools.starmap(slice, itertools.pairwise(offsets))):
        one = cases.piece_of(onto, part)
        one = dataclasses.replace(one, radius=one.radius[k]) if isinstance(onto, CappedSimplex) else one
        if lengths[k]:
            oracle.assert_accurate(v[part], d[part], one)


@cases.slow_when_cramped
@pytest.mark.parametrize("policy", ["omit", "propagate"])
@pytest.mark.parametrize("set_name", ALL_SETS)
def test_missing_entries(set_name, policy, route):
    made = [cases.case("normal", set_name, 9, 0.7, seed=seed) for seed in range(14)]
    d, onto = cases.with_holes(np.array([row for row, _ in made])), made[0][1]
    v, taus = (function(d, onto, axis=1, nan_policy=policy) for function in (project, threshold))
    assert np.array_equal(np.isnan(taus), np.isnan(v).all(axis=1))
    masked = np.ma.MaskedArray(np.nan_to_num(d, nan=np.inf), np.isnan(d))
    assert project(masked.T, onto, axis=0, nan_policy=policy).T.tobytes() == v.tobytes()
    assert np.array_equal(project_sparse(d, onto, axis=1, nan_policy=policy).to_dense(), np.nan_to_num(v))
    inside = onto.contains(v, axis=1, nan_policy=policy)
    assert np.array_equal(inside, np.ones(len(d), bool) if policy == "omit" else ~np.isnan(taus))
    for row, result in zip(d, v, strict=True):
        oracle.assert_right_with_missing(result, row, onto, policy)
        oracle.assert_right_with_missing(alone := project(row, onto, nan_policy=policy), row, onto, policy)
        assert np.array_equal(project_sparse(row, onto, nan_policy=policy).to_dense(), np.nan_to_num(alone))


@pytest.mark.parametrize("policy", ["omit", "propagate"])
def test_what_the_policies_forgive(policy, route):
    nan, inf = np.nan, np.inf
    for d, onto, omitted in [
        ([1, nan], Simplex(weights=[1, -1]), [1, nan]),
        ([2, nan], CappedSimplex(lower=[0, 3], upper=[1, nan]), [1, nan]),
        ([2, nan], L1Ball(center=[0, nan], upper=5), [1, nan]),
        ([2, nan], CappedSimplex(upper=0.5), [nan, nan]),
        ([2, 1], CappedSimplex(upper=0.4), [nan, nan]),
        ([-inf, -inf], Simplex(), [nan, nan]),
        ([-inf, nan], Simplex(at_most=True), [0, nan]),
        ([4j, nan], L1Ball(), [1j, nan]),
    ]:
        for axis in (None, 0):
            v = project(d, onto, axis=axis, nan_policy=policy)
            np.testing.assert_array_equal(v, omitted if policy == "omit" else [nan, nan])
    for d, onto, message in [
        ([[0, 0], [nan, inf]], Simplex(), "infinite at index 1 of row 1"),
        ([[nan, 0], [0, 0]], Simplex(weights=[-1, 1]), "negative at index 0 of row 1"),
        ([[nan, -inf]], L1Ball(), "-inf at index 1 of row 0"),
    ]:
        with pytest.raises(InputError, match=message):
            project(d, onto, axis=1, nan_policy=policy)


@pytest.mark.parametrize("length", [7, 200, 3000])
@pytest.mark.parametrize("set_name", ["simplex", "weighted ball", "ball in a box"])
def test_a_vectors_bits_depend_on_no_other(set_name, length):
    random, onto = np.random.default_rng(0), cases.case("normal", set_name, length, 1)[1]
    d, radii = (
        cases.with_holes(random.standard_normal((70, length))),
        random.choice([0, 1e-300, 0.3, 1e40], 70),
    )
    v = project(d, dataclasses.replace(onto, radius=radii), axis=1, nan_policy="omit", threads=3)
    for k in range(len(d)):
        alone = project(d[k : k + 1], dataclasses.replace(onto, radius=radii[k]), axis=1, nan_policy="omit")
        assert alone.tobytes() == v[k].tobytes()


@pytest.mark.parametrize(
    ("d", "onto", "options", "message"),
    [
        ([1, 2], Simplex(), {"offsets": [0, 1]}, "from 0 to the length, 2"),
        ([1, 2], Simplex(), {"offsets": [1, 2]}, "from 0 to the length, 2"),
        ([1, 2], Simplex(), {"offsets": np.uint8([0, 2, 1, 2])}, "must not fall"),
        ([1, 2], Simplex(), {"offsets": [0, 2.0]}, "integers"),
        ([1, 2], Simplex(), {"offsets": []}, r"\[0\] for no vectors"),
        ([[1, 2]], Simplex(), {"offsets": [0, 2]}, "1-D"),
        ([1, 2], Simplex(), {"offsets": [0, 2], "axis": 0}, "not both"),
        ([1, 2], Simplex([1, 2, 3]), {"offsets": [0, 1, 2]}, "radius has shape"),
        ([1, 2, np.nan], Simplex(), {"offsets": [0, 1, 1, 3]}, "NaN at index 1 of row 2"),
        ([[1, 2]], Simplex(), {"axis": (1, -1)}, "none twice"),
        ([[1, 2]], Simplex(), {"axis": ()}, "at least one"),
        ([[1, 2]], Simplex(), {"axis": "x"}, "no names"),
        ([[1, 2]], Simplex(weights=[1, 2]), {"axis": (0, 1)}, "cannot be 1-D"),
        ([1, 2], Simplex(), {"nan_policy": "skip"}, "nan_policy must be"),
        ([1, 2], L1Ball(center=[0, 2], upper=1), {}, "outside the box at index 1"),
        ([1, 2], L1Ball(lower=1), {}, "outside the box at index 0"),
        ([1, 2], L1Ball(center=[0, np.inf]), {}, "centre is masked, NaN or infinite at index 1"),
        ([1j, 2], L1Ball(center=0), {}, "complex"),
        ([1, 2], L1Ball(upper=1), {"method": "condat"}, "in a box takes only method 'auto'"),
        ([1, 2], CappedSimplex(-1, upper=1), {}, "set is empty"),
        ([1, 2], Simplex(-1), {}, "not negative"),
    ],
)
def test_bad_calls(d, onto, options, message, route):
    with pytest.raises(InputError, match=message):
        project(np.array(d), onto, **options)


def test_a_centre_keeps_its_digits_and_stands_in_for_masked_entries(route):
    assert project([1e17, 1e17], L1Ball(center=[0.25, 0])).tolist() == [0.625, 0.625]
    d, onto = np.ma.MaskedArray([9, 9, -9], [True, False, False]), L1Ball(2, center=[0.3, 1, 0], lower=-0.5)
    for options in ({}, {"axis": 0}, {"offsets": [0, 3]}):
        assert project(d, onto, **options).tolist() == [0.3, 2.5, -0.5]
    assert project_sparse([0.0, 0.0], L1Ball(0, center=[1, 0])).to_dense().tolist() == [1, 0]
    assert onto.contains([[0.3, 2.5, -0.5], [0.3, 3.1, 0], [0.3, 1, -0.6]], axis=1).tolist() == [
        True,
        False,
        False,
    ]


@pytest.mark.parametrize("policy", ["omit", "propagate"])
def test_a_vector_that_is_left_out_may_have_a_radius_of_nan(policy, route):
    gaps = [np.nan, np.nan] if policy == "omit" else [np.nan, 1]
    d = np.array([[3.0, 1.0], gaps])
    onto = Simplex([1, np.nan])
    right = [[1, 0], [np.nan, np.nan]]
    np.testing.assert_array_equal(project(d, onto, axis=1, nan_policy=policy), right)
    np.testing.assert_array_equal(
        project(d.ravel(), onto, offsets=[0, 2, 4], nan_policy=policy), np.ravel(right)
    )
    np.testing.assert_array_equal(least_squares(np.eye(2), d, onto, axis=1, nan_policy=policy), right)
    assert np.isnan(project(d[1], Simplex(np.nan), nan_policy=policy)).all()
    assert onto.contains(right, axis=1, nan_policy="omit").all()
    np.save("d.npy", d)
    for job in (project_file, functools.partial(least_squares_file, np.eye(2))):
        assert job("d.npy", "v.h5", onto, axis=1, nan_policy=policy).skipped == 1
        assert verify("d.npy", "v.h5").ok

    for call in (project, functools.partial(least_squares, np.eye(2))):
        with pytest.raises(InputError, match="the radius of row 0 must be finite"):
            call(d, Simplex([np.nan, 1]), axis=1, nan_policy=policy)
        with pytest.raises(InputError, match="radius must be finite"):
            call(d[0], Simplex(np.nan), nan_policy=policy)
    with pytest.raises(InputError, match="radius must be finite"):
        project([1, np.nan], Simplex(np.nan), nan_policy="omit")
