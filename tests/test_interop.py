"""Each adapter inside the real package, and the benchmarks with and without their peers.

pylops-mpi's adapter is in tests/mpi.
"""

import pickle
import sys
import types
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import peers
import pytest
from peers import copt, pylops, pyproximal, spgl1
from running import assert_one_error, run, summary

from mpiproj import CappedSimplex, InputError, L1Ball, Simplex, project
from mpiproj.bench.peers import capped_peers, simplex_peers
from mpiproj.interop import copt_prox, pyproximal_operator, spgl1_project

RANDOM = np.random.default_rng(0)
A, TARGET = RANDOM.standard_normal((30, 60)), RANDOM.standard_normal(12)


@pytest.mark.parametrize("name", peers.ALL)
def test_a_peer_works_on_its_own(name):
    peers.need(name)


@pytest.mark.parametrize("weights", [None, np.linspace(1, 2, 60)])
@pytest.mark.parametrize("phase", [1, 0.6 + 0.8j])
def test_basis_pursuit_in_spgl1(phase, weights):
    x = np.zeros(60, type(phase * 1.0))
    x[[3, 17, 40]] = phase, -2, 0.5 * phase
    found, *_ = spgl1.spg_bp(
        A.astype(x.dtype), A @ x, project=spgl1_project, weights=weights, opt_tol=1e-8, iter_lim=2000
    )
    np.testing.assert_allclose(found, x, atol=1e-4)


@pytest.mark.parametrize("step", [0.1, 1.0])
@pytest.mark.parametrize("onto", [Simplex(2), L1Ball(), CappedSimplex(upper=0.3)])
def test_pyproximals_step_does_not_change_the_set(onto, step):
    distance, operator = pyproximal.L2(pylops.Identity(12), TARGET), pyproximal_operator(onto)
    x = pyproximal.optimization.primal.ProximalGradient(distance, operator, np.zeros(12), tau=step, niter=400)
    np.testing.assert_allclose(x, project(TARGET, onto), atol=1e-9)
    assert isinstance(operator, pyproximal.ProxOperator)
    assert (operator(x), operator(TARGET)) == (True, False)


@pytest.mark.parametrize("step", [0.1, 1.0])
@pytest.mark.parametrize("onto", [Simplex(2), L1Ball(), CappedSimplex(upper=0.3)])
def test_copts_step_does_not_change_the_set(onto, step):
    def half_square(x):
        return 0.5 * np.square(x - TARGET).sum(), x - TARGET

    found = copt.minimize_proximal_gradient(
        half_square, np.zeros(12), prox=copt_prox(onto), jac=True, step=lambda _: step, tol=1e-11
    )
    np.testing.assert_allclose(found.x, project(TARGET, onto), atol=1e-9)


def test_an_operator_on_the_columns_of_a_flat_matrix():
    peers.need("pyproximal")
    x = pyproximal_operator(dims=(3, 4), axis=0).prox(TARGET, 5.0)
    assert np.array_equal(x, project(TARGET.reshape(3, 4), axis=0).ravel())


@pytest.mark.parametrize(
    ("module", "name", "find"), [("ot", "POT", simplex_peers), ("pyproximal", "pyproximal", capped_peers)]
)
def test_the_benchmarks_have_a_peer_that_works(module, name, find):
    peers.need(module)
    assert name in find()


def test_the_benchmarks_leave_out_a_peer_that_fails(monkeypatch):
    monkeypatch.setitem(sys.modules, "ot.utils", types.SimpleNamespace(proj_simplex=lambda *_: 1 / 0))
    with pytest.warns(UserWarning, match="POT is left out: ZeroDivisionError"):
        assert "POT" not in simplex_peers()


LASSO = ("bench", "lasso", "-n", 1000, "--repeats", 1, "--output", "out")


def test_the_lasso_benchmark_has_an_spgl1_that_works():
    peers.need("spgl1")
    fit, *others = summary(*LASSO)["suites"]["lasso"]["rows"]
    assert fit["peer"].startswith("spgl1, ")
    assert [row["peer"] for row in others] == ["least_squares", "LassoCV", "scikit-learn"]


@pytest.mark.parametrize("source", ["raise TypeError('no')", "def spgl1(*_, **__): raise TypeError('no')"])
def test_the_lasso_benchmark_goes_on_without_spgl1(source):
    Path("spgl1.py").write_text(source)  # `python -m` looks in this folder first
    table = summary(*LASSO)["suites"]["lasso"]
    assert "peer" not in table["rows"][0]
    assert table["rows"][0]["seconds"] > 0
    assert "spgl1 is left out: TypeError: no" in table["notes"]


def test_the_lasso_benchmark_checks_our_fit_without_spgl1():
    spoil = """if True:
        sys.modules["spgl1"] = None
        import importlib
        suite = importlib.import_module("mpiproj.bench.fit_suites")
        suite.fit = lambda A, y, radius, real=suite.fit: real(A, y, 2 * radius)
    """
    assert_one_error(run(*LASSO, before=spoil.rstrip()), 1, "wrong result")


def test_the_adapters_can_be_pickled():
    peers.need("pyproximal")
    for adapter, call in ((copt_prox(L1Ball(2)), "__call__"), (pyproximal_operator(L1Ball(2)), "prox")):
        assert np.array_equal(
            getattr(pickle.loads(pickle.dumps(adapter)), call)(TARGET, 1.0), project(TARGET, L1Ball(2))
        )


def test_threads_share_a_prox_and_it_pickles_after_use():
    vectors = np.random.default_rng(0).standard_normal((8, 5000))
    prox = copt_prox(Simplex(50), threads=1)

    def iterate(d):
        return all(
            prox(d * (1 + step / 1000)).tobytes() == project(d * (1 + step / 1000), Simplex(50)).tobytes()
            for step in range(30)
        )

    with ThreadPoolExecutor(4) as threads:
        assert all(threads.map(iterate, vectors))
    assert set(vars(pickle.loads(pickle.dumps(prox)))) == {"onto", "options"}
    assert copt_prox(method="condat")([1.0, 0.5]).tolist() == [0.75, 0.25]
    with pytest.raises(InputError, match="unknown method"):
        copt_prox(method="none")([1.0])
