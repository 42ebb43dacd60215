"""The contract of the public functions in one process."""

import os
import sys
from fractions import Fraction

import numpy as np
import pytest
from running import execute

import mpiproj
from mpiproj import (
    CappedSimplex,
    InputError,
    L1Ball,
    ParityPolytope,
    Simplex,
    project,
    project_sparse,
    threshold,
)

pytestmark = pytest.mark.quick

inf, nan, masked = np.inf, np.nan, np.ma.masked_array

KNOWN = [
    (Simplex(), np.float32([2e8, 3e8]), [0, 1]),
    (Simplex(), [1e17, 3e17], [0, 1]),
    (Simplex(), [1e17, 1e17, 0], [0.5, 0.5, 0]),
    (Simplex(), [1e16] * 3, [1 / 3] * 3),
    (Simplex(), [0.5, -inf, 0.1], [0.7, 0, 0.3]),
    (Simplex(), masked([1, 9, 0.5], [0, 1, 0]), [0.75, 0, 0.25]),
    (Simplex(), masked([1, nan, 0.5], [0, 1, 0]), [0.75, 0, 0.25]),
    (Simplex(), [[masked([1, 9, 0.5], [0, 1, 0])]], [[[0.75, 0, 0.25]]]),
    (Simplex(), [1, np.ma.masked, 0.5], [0.75, 0, 0.25]),
    (Simplex(0, weights=[0, 0]), [1, -1], [1, 0]),
    (Simplex(), [2, 2, 2, 1], [1 / 3, 1 / 3, 1 / 3, 0]),
    (Simplex(), [[1, 0.5, 0]], [[0.75, 0.25, 0]]),
    (Simplex(), [[1], [0.5], [0]], [[0.75], [0.25], [0]]),
    (Simplex(), -5, 1),
    (Simplex(0), [1, 2], [0, 0]),
    (Simplex(weights=2), [1, 1], [0.25, 0.25]),
    (Simplex(weights=[1, 0, 0, 2]), [1, -1, 3, -inf], [1, 0, 3, 0]),
    (L1Ball(), [0.25, -0.25], [0.25, -0.25]),
    (L1Ball(), masked([3, 9, -3], [0, 1, 0]), [0.5, 0, -0.5]),
    (L1Ball(weights=[1, 1, 0]), [3, -2, 5], [1, 0, 5]),
    (L1Ball(0, weights=0), [3, -2], [3, -2]),
    (L1Ball(2, weights=[1, 2]), np.float32([2, 2]), [1.2, 0.4]),
    (L1Ball(2), [3 + 4j, 1j], [1.2 + 1.6j, 0]),
    (CappedSimplex(upper=0.4), [5, 0.3, 0.1, 0], np.array([12, 11, 5, 2]) / 30),
    (ParityPolytope(centered=True), [1, 1, 1], [1 / 6] * 3),
    (ParityPolytope(centered=True), [2, 1, -inf, 1], [0.5, 0, -0.5, 0]),
    (ParityPolytope(centered=True), [0.3], [-0.5]),
    (ParityPolytope(), [1e17, -1e17], [0, 0]),
]


@pytest.mark.parametrize(("onto", "d", "right"), KNOWN)
def test_known_results(onto, d, right, route):
    for method in mpiproj.METHODS[: 1 if isinstance(onto, CappedSimplex) else None]:
        for v in (project(d, onto, method=method), project_sparse(d, onto, method=method).to_dense()):
            assert v.shape == np.shape(right)
            np.testing.assert_allclose(v, right, rtol=1e-6 if v.dtype == np.float32 else 1e-14)
            assert isinstance(d, list) or not np.shares_memory(v, d)


def test_a_million_equal_float32():
    assert (project(np.full(10**6, 0.1, np.float32)) == np.float32(1e-6)).all()


BAD = [
    ([], Simplex(), "empty"),
    ([-inf, -inf], Simplex(), "no entry of d is allowed"),
    ([-inf, -inf], ParityPolytope(), "no entry of d is allowed"),
    (masked([1, 2], True), Simplex(), "no entry of d is allowed"),
    ([1, 2], Simplex(weights=[0, 0]), "no entry of d is allowed"),
    ([1, nan, inf], Simplex(), "NaN at index 1"),
    ([1, 2, inf], Simplex(), "infinite at index 2"),
    ([1, 2, inf], Simplex(weights=[1, 1, 0]), "infinite at index 2"),
    ([1, -inf], L1Ball(), "-inf at index 1"),
    ([1, complex(0, nan)], L1Ball(), "NaN at index 1"),
    ([1, -inf], CappedSimplex(upper=1), "-inf at index 1"),
    ([1, nan], CappedSimplex(upper=1), "NaN at index 1"),
    ([1, inf], ParityPolytope(), "infinite at index 1"),
    (masked([1, 2], [0, 1]), ParityPolytope(), "masked or NaN at index 1"),
    ([1j], Simplex(), "complex"),
    (["a"], Simplex(), "must hold numbers"),
    ([1, None], Simplex(), "must hold numbers"),
    ([[1], [1, 2]], Simplex(), "not an array of numbers"),
    ([1], Simplex(-1), "radius must be finite and not negative"),
    ([1], L1Ball(inf), "radius must be finite"),
    ([1], Simplex(nan), "radius must be finite"),
    ([1, 2], Simplex([1, 2]), "radius must be one number"),
    ([1, 2], Simplex(weights=[1, -1]), "negative at index 1"),
    ([1, 2], L1Ball(weights=[nan, 1]), "NaN at index 0"),
    ([1, 2], Simplex(weights=[1, 1e200]), "out of range at index 1"),
    ([1, 2], Simplex(weights=[1, 1e-200]), "out of range at index 1"),
    ([1, 2], Simplex(weights=-2), "negative"),
    ([1, 2], Simplex(weights=[1]), "one value for each entry"),
    (np.ones((2, 3)), Simplex(weights=np.ones((3, 2))), "one value for each entry"),
    ([5, 0.3, 0.1, 0], CappedSimplex(upper=0.2), "the set is empty"),
    ([1, 2], CappedSimplex(upper=2, lower=0.6), "the set is empty"),
    ([1, 2], CappedSimplex(upper=[2, 0], lower=[0, 0.1]), "lower is over upper at index 1"),
    ([1, 2], CappedSimplex(upper=[2, nan]), "NaN at index 1"),
    (np.float32([1, 2]), Simplex(1e300), "overflows"),
    (np.float32([1, 2]), Simplex(weights=[1e-100, 1e-100]), "overflows"),
    ([1e300, 1], Simplex(weights=[1e-100, 1]), "overflows"),
    ([1e308, 1e308], CappedSimplex(0.1, upper=1, weights=[0.5, 0.5]), "overflows"),
    ([0, -1e300], CappedSimplex(upper=[0, inf], weights=[1, 1e-10]), "overflows"),
    ([-inf, -inf], Simplex(0, weights=[1, 2]), "no entry of d is allowed"),
    ([1, 2], 3.0, "onto must be a set"),
    ([1, 2], Simplex, "onto must be a set"),
]


@pytest.mark.parametrize(("d", "onto", "message"), BAD)
def test_bad_input_is_named(d, onto, message, route):
    for method in ("auto",) if isinstance(onto, CappedSimplex) else ("auto", "condat", "sort-scan"):
        for function in (project, project_sparse, threshold):
            with pytest.raises(InputError, match=message):
                function(d, onto, method=method)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "fast"},
        {"threads": 0},
        {"threads": 1.5},
        {"comm": 3},
        {"axis": 1},
        {"axis": "0"},
        {"out": [0, 0]},
    ]
    + [{"out": out} for out in (np.zeros(3), np.zeros(2, np.float32), np.broadcast_to(0.0, 2))],
)
def test_bad_options(options):
    with pytest.raises(InputError, match=next(iter(options))):
        project(np.ones(2), **options)


@pytest.mark.parametrize("method", ["auto", "michelot"])
@pytest.mark.parametrize("bad", [nan, inf])
def test_the_first_bad_index_of_a_long_vector(bad, method):
    d = np.random.default_rng(0).random(700_000)
    d[[300_001, 600_000]] = bad
    for onto in (Simplex(), Simplex(1e5), L1Ball(1e9), Simplex(weights=2), ParityPolytope()):
        out = np.full(d.size, 7.0)
        with pytest.raises(InputError, match="at index 300001;"):
            project(d, onto, method=method, threads=2, out=out)
        assert (out == 7).all()


@pytest.mark.parametrize(
    ("given", "result"),
    [
        ("f2", "f4"),
        ("f4", "f4"),
        (">f4", "f4"),
        (">f8", "f8"),
        ("g", "f8"),
        ("?", "f8"),
        ("u1", "f8"),
        (">i8", "f8"),
    ],
)
def test_types(given, result, route):
    v = project(np.array([1, 0, 1], given))
    assert v.dtype == np.dtype(result)
    assert v.tolist() == [0.5, 0, 0.5]


def test_any_layout_is_read_in_c_order_and_left_alone(route):
    d = np.random.default_rng(0).standard_normal((6, 5, 8))
    unaligned = np.ndarray(d.shape, float, bytearray(d.nbytes + 1), 1)
    unaligned[...] = d
    frozen = d.copy()
    frozen.flags.writeable = False
    for view in (
        np.asfortranarray(d),
        d[::-1, :, ::2],
        d.transpose(1, 0, 2),
        unaligned,
        frozen,
        d[0, 0, ::-1],
    ):
        before = view.copy()
        assert np.array_equal(
            project(view, Simplex(9)), project(before.ravel(), Simplex(9)).reshape(view.shape)
        )
        assert np.array_equal(view, before)
    assert project([Fraction(1, 2), 10**30]).tolist() == [0, 1]


@pytest.mark.parametrize("radius", [1, 100])
def test_out_may_overlap_anything(radius, route):
    d, w = np.random.default_rng(0).random((2, 300)) + 0.5
    right = project(d, Simplex(radius, weights=w))
    for choose in (
        lambda x, _: x[:-1],
        lambda x, _: x[1:],
        lambda x, _: x[:0:-1],
        lambda _, weights: weights,
    ):
        x, weights = np.append(d, 0), w.copy()
        out = choose(x, weights)
        assert project(x[:-1], Simplex(radius, weights=weights), out=out) is out
        assert np.array_equal(out, right)


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_complex_entries_keep_their_phase(dtype, route):
    d = (np.random.default_rng(0).standard_normal((300, 2)) @ [1, 1j]).astype(dtype)
    onto = L1Ball(30, weights=np.linspace(0, 2, 300))
    v = project(d, onto)
    assert v.dtype == dtype
    np.testing.assert_allclose(v, d / np.abs(d) * project(np.abs(d), onto), rtol=4 * np.finfo(dtype).eps)
    assert onto.contains(v)
    assert np.array_equal(project(d, L1Ball(1e9)), d)


def test_a_sparse_result(route):
    result = project_sparse(np.float32([[0, 1], [0.5, -3]]))
    assert (result.indices.tolist(), result.values.tolist()) == ([1, 2], [0.75, 0.25])
    assert (result.indices.dtype, result.values.dtype) == (np.int64, np.float32)
    assert (result.size, result.shape, result.tau) == (4, (2, 2), 0.25)
    assert result.to_scipy().toarray().tolist() == [[0, 0.75], [0.25, 0]]


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("kind", [Simplex, L1Ball])
def test_a_sparse_result_has_the_bits_of_the_dense_one(kind, dtype):
    """The last has more non-zeros than a kernel has room for, and at 1e-44 float32 rounds some to 0."""
    random = np.random.default_rng(0)
    for n, radius, spread in [
        (5001, 1, 1),
        (5001, 500, 1),
        (5001, 1e-44, 0),
        (300_000, 1e4, 1),
        (2_500_000, 1e8, 1),
    ]:
        d = (spread * random.normal(size=n)).astype(dtype)
        v = project(d, kind(radius))
        result = project_sparse(d, kind(radius))
        assert np.array_equal(result.indices, np.flatnonzero(v))
        assert np.array_equal(result.values, v[v != 0])


def test_one_process_needs_no_mpi_and_changes_nothing():
    script = """if True:
        import os, sys, warnings, numpy as np
        state = lambda: (dict(os.environ), np.geterr(), np.random.get_state()[1].tolist())
        before = state()
        import mpiproj, mpiproj.interop, mpiproj.lasso
        np.save("d.npy", np.arange(3e5))
        mpiproj.project_file("d.npy", "v.h5")
        assert mpiproj.project([1.0, 2.0]).tolist() == [0, 1] and state() == before
        assert not {"mpi4py", "sklearn", "matplotlib"} & set(sys.modules)
    """
    done = execute([sys.executable, "-c", script], {"MPI4PY_LIBMPI": os.devnull})
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


def test_a_missing_extra_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "scipy.sparse", None)
    with pytest.raises(ImportError, match="pip install scipy"):
        project_sparse([1]).to_scipy()
