import tracemalloc

import cases
import numpy as np
import oracle
import pytest

from mpiproj import CappedSimplex, InputError, L1Ball, ParityPolytope, Simplex, project, threshold

pytestmark = pytest.mark.quick


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("length", [1, 6, 128, 129])
@pytest.mark.parametrize("set_name", cases.SETS | cases.CAPPED_SETS)
def test_rows_are_exact(set_name, length, dtype):
    made = [cases.case(name, set_name, length, 0.7, dtype) for name in cases.INPUTS | cases.CRUEL_INPUTS]
    d, onto = np.array([row for row, _ in made]), made[0][1]
    v = project(d, onto, axis=1)
    for row, result in zip(d, v, strict=True):
        oracle.assert_accurate(result, row, onto)
    assert onto.contains(v, axis=1).tolist() == [True] * len(d)


@pytest.mark.parametrize("axis", [0, 1, 2, -2])
@pytest.mark.parametrize(("kind", "method"), [(Simplex, "auto"), (L1Ball, "bucket"), (CappedSimplex, "auto")])
def test_any_axis_with_broadcast_parameters(kind, method, axis):
    random = np.random.default_rng(0)
    d = random.standard_normal((3, 4, 5))
    rows = np.moveaxis(d, axis, -1)
    radius = random.uniform(0, 1, rows.shape[1])
    for weights in (None, random.uniform(1, 2, d.shape[axis]), random.uniform(1, 2, (4, 1)), 1 + np.abs(d)):
        bounds = {"upper": 0.4} if kind is CappedSimplex else {}
        onto = kind(radius, weights=weights, **bounds)
        v, taus = (f(d, onto, axis=axis, method=method) for f in (project, threshold))
        assert (v.shape, taus.shape) == (d.shape, rows.shape[:2])
        for i, j in np.ndindex(taus.shape):
            w = (
                weights
                if np.ndim(weights) < 2
                else np.moveaxis(np.broadcast_to(weights, d.shape), axis, -1)[i, j]
            )
            one = kind(radius[j], weights=w, **bounds)
            oracle.assert_accurate(np.moveaxis(v, axis, -1)[i, j], rows[i, j], one)
            assert taus[i, j] == pytest.approx(threshold(rows[i, j], one), abs=1e-14)


@pytest.mark.parametrize("onto", [Simplex(), L1Ball(3), ParityPolytope(), CappedSimplex(upper=0.2)])
@pytest.mark.parametrize("shape", [(20_001, 9), (301, 500), (2, 300_000)])
def test_threads_change_no_bit(onto, shape):
    d = np.random.default_rng(0).standard_normal(shape)
    v = project(d, onto, axis=1)
    assert project(d, onto, axis=1, threads=3).tobytes() == v.tobytes()
    assert np.array_equal(threshold(d, onto, axis=1, threads=3), threshold(d, onto, axis=1))
    np.testing.assert_allclose(v[-1], project(d[-1], onto), atol=1e-14)


def test_rows_inside_the_ball_and_of_radius_zero():
    d = np.array([[0.1, -0.2], [3, 1], [0, 0], [3, 1j]])
    for rows in (d.real, d):
        v = project(rows, L1Ball([1, 0, 1, 5]), axis=1)
        assert np.array_equal(v, rows * [[1], [0], [1], [1]])
    assert threshold(d, L1Ball([1, 0, 1, 5]), axis=1).tolist() == [0, 3, 0, 0]


def test_parity_rows_of_mixed_length():
    v = project([[1, 1, 1, -np.inf], [0.9, -np.inf, -np.inf, 0.1]], ParityPolytope(), axis=1)
    np.testing.assert_allclose(v, [[2 / 3, 2 / 3, 2 / 3, 0], [0.5, 0, 0, 0.5]])


@pytest.mark.parametrize("length", [4, 200])
@pytest.mark.parametrize("onto", [Simplex(), L1Ball(weights=2), ParityPolytope(), CappedSimplex(upper=1)])
def test_a_bad_entry_names_its_row_and_leaves_out_alone(onto, length):
    d = np.ones((30_000 // length * 4, length))
    d[77, 2] = d[-1, 0] = np.nan
    with pytest.raises(InputError, match="NaN at index 2 of row 77"):
        project(d, onto, axis=1, threads=2, out=d)
    assert np.nanmin(d) == np.nanmax(d) == 1


@pytest.mark.parametrize("threads", [1, 2])
def test_long_rows_go_straight_to_out_once_all_have_succeeded(threads):
    random = np.random.default_rng(0)
    d = random.normal(size=(12, 2, 40_000))
    onto = CappedSimplex(100, upper=0.5, weights=random.uniform(1, 2, d.shape[1:]).astype(np.float32))
    options = {"axis": (1, 2), "threads": threads}
    d[-1, 0, 5] = np.nan
    out = d.copy()
    with pytest.raises(InputError, match="NaN at index 5 of row 11"):
        project(out, onto, out=out, **options)
    np.testing.assert_array_equal(out, d)

    wanted = project(d, onto, nan_policy="omit", **options)
    assert project(out, onto, nan_policy="omit", out=out, **options) is out
    np.testing.assert_array_equal(out, wanted)

    tracemalloc.start()
    project(d, CappedSimplex(100, upper=0.5), nan_policy="omit", out=out, axis=(1, 2))
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < d.nbytes


@pytest.mark.parametrize(
    ("d", "onto", "message"),
    [
        ([[[1, 2], [3, np.inf]]], Simplex(), r"index 1 of row \(0, 1\)"),
        ([[1, 2], [-np.inf, -np.inf]], Simplex(), "allowed in row 1"),
        ([[1, 2], [3, 4]], Simplex([1, -1]), "radius of row 1"),
        ([[1, 2], [3, 4]], Simplex([1, 2, 3]), "radius has shape"),
        ([[1, 2], [3, 4]], Simplex(weights=[1, 2, 3]), "weights has shape"),
        ([[1, 2], [3, 4]], L1Ball(weights=[[1, 2], [3, -1]]), "negative at index 1 of row 1"),
        ([[1, 2], [3, 4]], CappedSimplex([1, 3], upper=1), "empty in row 1"),
    ],
)
def test_bad_batches(d, onto, message):
    with pytest.raises(InputError, match=message):
        project(d, onto, axis=-1)
