"""Each adapter inside the real package. pylops-mpi's is in tests/mpi."""

import copt
import numpy as np
import pylops
import pyproximal
import pytest
import spgl1

from mpiproj import CappedSimplex, L1Ball, Simplex, project
from mpiproj.interop import copt_prox, pyproximal_operator, spgl1_project

RANDOM = np.random.default_rng(0)
A, TARGET = RANDOM.standard_normal((30, 60)), RANDOM.standard_normal(12)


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
def test_the_step_does_not_change_the_set(onto, step):
    distance, operator = pyproximal.L2(pylops.Identity(12), TARGET), pyproximal_operator(onto)
    x = pyproximal.optimization.primal.ProximalGradient(distance, operator, np.zeros(12), tau=step, niter=400)
    np.testing.assert_allclose(x, project(TARGET, onto), atol=1e-9)
    assert isinstance(operator, pyproximal.ProxOperator)
    assert (operator(x), operator(TARGET)) == (True, False)

    def half_square(x):
        return 0.5 * np.square(x - TARGET).sum(), x - TARGET

    found = copt.minimize_proximal_gradient(
        half_square, np.zeros(12), prox=copt_prox(onto), jac=True, step=lambda _: step, tol=1e-11
    )
    np.testing.assert_allclose(found.x, project(TARGET, onto), atol=1e-9)


def test_an_operator_on_the_columns_of_a_flat_matrix():
    x = pyproximal_operator(dims=(3, 4), axis=0).prox(TARGET, 5.0)
    assert np.array_equal(x, project(TARGET.reshape(3, 4), axis=0).ravel())
