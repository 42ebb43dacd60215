"""Every method on every set, against exact fractions."""

import itertools

import cases
import numpy as np
import oracle
import pytest

from mpiproj import METHODS, L1Ball, Simplex, project, project_sparse, threshold

DTYPES = (np.float64, np.float32)


@pytest.mark.parametrize("set_name", cases.SETS)
@pytest.mark.parametrize("input_name", cases.INPUTS)
def test_every_method(input_name, set_name):
    for radius, dtype in itertools.product((1e-3, 20.0), DTYPES):
        d, onto = cases.case(input_name, set_name, 101, radius, dtype)
        wanted, tau = oracle.exact(d, onto)
        for method in METHODS:
            v = project(d, onto, method=method)
            assert v.dtype == dtype
            oracle.assert_accurate(v, d, onto, wanted)
            assert threshold(d, onto, method=method) == pytest.approx(float(tau), rel=1e-13, abs=1e-15)


@cases.slow_when_cramped
@pytest.mark.quick
@pytest.mark.parametrize("set_name", cases.SETS | cases.CAPPED_SETS)
def test_cruel_inputs(set_name, route):
    random = np.random.default_rng(list(set_name.encode()))
    for seed, input_name in enumerate(2 * list(cases.INPUTS | cases.CRUEL_INPUTS)):
        n, radius = (
            random.choice([1, 2, 7, 70, 200]),
            random.choice([0, 1e-25, 1e-9, 0.3, 1, 1, 50, 1e7, 1e25]),
        )
        d, onto = cases.case(
            input_name, set_name, n, radius, DTYPES[seed % 3 == 0], seed, wild_weights=seed % 2
        )
        wanted = oracle.exact(d, onto)[0]
        for method in ("auto", METHODS[1 + seed % 7] if set_name in cases.SETS else "auto"):
            v = project(d, onto, method=method, threads=1 + seed % 3)
            oracle.assert_accurate(v, d, onto, wanted)
            assert onto.contains(v)
        assert np.array_equal(project_sparse(d, onto).to_dense(), project(d, onto))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("input_name", cases.INPUTS | cases.CRUEL_INPUTS)
def test_long_vectors_have_the_same_bits_on_any_threads(input_name, dtype):
    d, _ = cases.case(input_name, "simplex", 400_003, 1, dtype)
    for radius, kind in ((1.0, Simplex), (1e5, Simplex), (1e3, L1Ball)):
        v = project(d, kind(radius))
        oracle.assert_accurate_long(v, d, radius, ball=kind is L1Ball)
        assert project(d, kind(radius), threads=3).tobytes() == v.tobytes()
        assert project_sparse(np.repeat(d, 2)[::2], kind(radius)).to_dense().tobytes() == v.tobytes()


@pytest.mark.parametrize("method", METHODS)
def test_drift_on_a_large_offset_is_mended(method):
    d = 1e9 + np.random.default_rng(1).random(300_000)
    for ordered in (d, np.sort(d)):
        oracle.assert_accurate_long(project(ordered, method=method), ordered, 1.0)


def test_many_small_entries_beside_a_large_one():
    d = np.r_[0.9, 1e-7 * np.random.default_rng(0).random(200_000)]
    oracle.assert_accurate_long(project(d), d, 1.0)


LARGEST = np.finfo(float).max


@pytest.mark.quick
@pytest.mark.parametrize(
    ("d", "onto"),
    [
        ([LARGEST, -LARGEST, LARGEST], Simplex()),
        ([-LARGEST] * 3, Simplex()),
        ([LARGEST, -LARGEST, 1], L1Ball(1e308)),
        ([1e308, 1e307, 0, 5e307], Simplex(1.5e308)),
        ([1e-310, 0, 3e-310], Simplex(1e-310)),
        ([0, 0, 0], Simplex(5e-324)),
        ([1, 2, 3], Simplex(weights=[1e150, 1e150, 1e-150])),
        ([1e100, 3e100], Simplex(weights=[3, 9])),
        ([1, 2, 3], Simplex(0, weights=[3, 7, 11])),
    ],
)
def test_the_ends_of_the_float_range(d, onto, route):
    for method in METHODS:
        oracle.assert_accurate(project(d, onto, method=method), d, onto)
