import numpy as np
import oracle
import pytest
from peers import clarabel
from scipy import sparse

from mpiproj import METHODS, CappedSimplex, InputError, L1Ball, ParityPolytope, Simplex, project, threshold

pytestmark = pytest.mark.quick


@pytest.mark.parametrize("n", range(1, 7))
def test_parity_against_the_vertices(n, route):
    random = np.random.default_rng(n)
    for trial in range(25):
        d = random.integers(-4, 9, n) / 4 if trial % 2 else random.uniform(-1, 2, n)
        wanted, _ = oracle.exact(d, ParityPolytope())
        assert oracle.is_parity_projection(oracle.fractions(d), wanted)
        oracle.assert_accurate(
            project(d, ParityPolytope(), method=METHODS[trial % 8]), d, ParityPolytope(), wanted
        )


def test_tau_is_zero_inside_the_ball_and_where_parity_clips(route):
    assert threshold([0.25, -0.75], L1Ball()) == 0
    assert threshold([2, 3], ParityPolytope()) == 0
    assert threshold([2, 3, 4], ParityPolytope()) == -2


@pytest.mark.parametrize("seed", range(6))
def test_the_capped_simplex_against_a_qp_solver(seed, route):
    random, n = np.random.default_rng(seed), 150
    d, w = random.standard_normal(n), random.uniform(0, 2, n) * (random.random(n) < 0.9)
    lower = random.uniform(-0.6, 0.2, n)
    upper = lower + random.random(n) * (random.random(n) < 0.9)
    radius = w @ (0.2 * lower + 0.8 * upper)
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.tol_gap_abs, settings.tol_gap_rel = False, 1e-12, 1e-12
    eye = sparse.identity(n, format="csc")
    limits = sparse.vstack([sparse.csc_matrix(w), eye, -eye], format="csc"), np.r_[radius, upper, -lower]
    cones = [clarabel.ZeroConeT(1), clarabel.NonnegativeConeT(2 * n)]
    solved = clarabel.DefaultSolver(eye, -d, *limits, cones, settings).solve()
    onto = CappedSimplex(radius, upper=upper, lower=lower, weights=w)
    np.testing.assert_allclose(project(d, onto), solved.x, atol=1e-6)
    oracle.assert_accurate(project(d, onto), d, onto)


@pytest.mark.parametrize("n", [1, 3, 49, 1001])
def test_bounds_that_only_just_reach_the_radius(n, route):
    d = np.random.default_rng(n).standard_normal(n)
    for onto in (
        CappedSimplex(upper=1 / n),
        CappedSimplex(upper=2, lower=1 / n),
        CappedSimplex(upper=1 / n, lower=1 / n),
    ):
        np.testing.assert_allclose(project(d, onto), 1 / n, rtol=1e-11)
        assert abs(threshold(d, onto)) < 10


@pytest.mark.parametrize("bound", [1e20, 1e305, np.finfo(float).max])
def test_huge_finite_bounds_are_as_none(bound):
    d = np.random.default_rng(0).standard_normal(300_000)
    for upper in (bound, np.inf):
        v = project(d, CappedSimplex(upper=upper, lower=-bound))
        np.testing.assert_allclose(v, d - (d.sum() - 1) / d.size, atol=1e-14)


def test_a_long_capped_vector():
    d = np.random.default_rng(0).standard_normal(600_000)
    onto = CappedSimplex(1e4, upper=0.5, lower=-0.25)
    v, tau = project(d, onto, threads=2), threshold(d, onto)
    np.testing.assert_allclose(v, np.clip(d - tau, -0.25, 0.5), atol=1e-15)
    assert v.sum() == pytest.approx(1e4, rel=1e-13)
    with pytest.raises(InputError, match="only method 'auto'"):
        project(d, onto, method="condat")


@pytest.mark.parametrize(
    ("onto", "inside", "outside"),
    [
        (Simplex(), [[0.5, 0.5], [1, 0]], [[0.5, 0.5 + 1e-9], [1.5, -0.5], [np.nan, 1], [np.inf, 0]]),
        (Simplex(weights=[1, 0]), [[1, 5]], [[1, -5]]),
        (L1Ball(), [[0.5, -0.5], [0, 0]], [[0.5, -0.6], [1j, 0.1]]),
        (CappedSimplex(upper=0.6), [[0.6, 0.4]], [[0.7, 0.3], [0.4, 0.4]]),
        (ParityPolytope(), [[0, 0], [1, 1], [0.3, 0.3]], [[1, 0], [0.3, 0.4], [2, 2], [np.nan, 0]]),
        (ParityPolytope(centered=True), [[0, 0], [0.5, 0.5]], [[0.5, -0.5], [1, 1]]),
    ],
)
def test_contains(onto, inside, outside):
    answers = [True] * len(inside) + [False] * len(outside)
    assert [onto.contains(v) for v in inside + outside] == answers
    assert onto.contains(np.transpose(inside + outside), axis=0).tolist() == answers


def test_the_tolerance_follows_the_type():
    v = [0.5, 0.5 + 1e-6]
    assert (Simplex().contains(v), Simplex().contains(np.float32(v)), Simplex().contains(v, rtol=1e-5)) == (
        False,
        True,
        True,
    )
    with pytest.raises(InputError, match="negative at index 1"):
        Simplex(weights=[1, -1]).contains(v)
