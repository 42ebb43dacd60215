"""What a release has pickled still loads, and works.

`formats/0.2.0.pickle` is a dict of that release's pickles: of one object of each public class, and of each public
function under its full name.
"""

import pickle
import pkgutil

import differentiable
import numpy as np
import peers
import pytest
from running import ROOT

from mpiproj import InputError, lasso, project

pytestmark = pytest.mark.quick

PICKLES = pickle.loads((ROOT / "tests" / "formats" / "0.2.0.pickle").read_bytes())


def released(name):
    return pickle.loads(PICKLES[name])


@pytest.mark.parametrize(
    ("name", "d", "right"),
    [
        ("Simplex", [2.0, 2.0], [1.2, 0.4]),
        ("Simplex", [0.5, 0.25], [0.5, 0.25]),
        ("L1Ball", [2.0, 0.0], [1, 0.25]),
        ("CappedSimplex", [5.0, 0.0], [0.625, 0.375]),
        ("ParityPolytope", [2.0, 1.0, 1.0], [0.5, 0, 0]),
    ],
)
def test_sets(name, d, right):
    assert project(d, released(name)) == pytest.approx(right)


def test_results():
    result = released("SparseResult")
    assert result.to_dense().tolist() == [0.75, 0, 0.25]
    assert result.tau == 0.25
    assert released("Summary").nonzeros == 2


@pytest.mark.parametrize("kind", [InputError, lasso.ConvergenceWarning])
def test_errors(kind):
    error = released(kind.__name__)
    assert type(error) is kind
    assert str(error) == "words"


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("name", ["LassoResult", "ConstrainedLasso", "ConstrainedLassoCV"])
def test_models(name):
    """Each was fitted to ``y = 2 * A[:, 0] + 1``."""
    assert released(name).predict(np.array([[3.0, 7.0]])) == pytest.approx([7], abs=1e-4)


def test_the_prox_for_copt():
    assert released("copt_prox")([1.0, 0.5]).tolist() == [1.25, 0.75]


def test_the_operator_for_pyproximal():
    peers.need("pyproximal")
    assert released("pyproximal_operator").prox(np.array([1.0, 0.5]), 1.0).tolist() == [1.25, 0.75]


def test_the_torch_layer():
    torch = differentiable.need("torch")
    assert released("Sparsemax")(torch.tensor([[1.0], [0.5]])).tolist() == [[0.75], [0.25]]


@pytest.mark.parametrize("name", [name for name in PICKLES if name.startswith("mpiproj.")])
def test_functions(name):
    for framework in ("torch", "jax"):
        if name.startswith(f"mpiproj.{framework}."):
            differentiable.need(framework)
    assert released(name) is pkgutil.resolve_name(name)


def test_a_projector():
    """`formats/projector.pickle` is of an l1 ball of radius 2 along axis 0, with missing entries omitted."""
    projector = pickle.loads((ROOT / "tests" / "formats" / "projector.pickle").read_bytes())
    np.testing.assert_array_equal(projector([[3.0], [np.nan], [-2.0]]), [[1.5], [np.nan], [-0.5]])


def test_a_limiter_and_the_orthant():
    """`formats/limiter.pickle` has a projector with the radius "own" and [1, 4] as weights and metric, and the set."""
    limiter, orthant = pickle.loads((ROOT / "tests" / "formats" / "limiter.pickle").read_bytes())
    assert limiter([1.25, 0.5]).tolist() == [1, 0.5625]
    assert project([2.0, -1.0], orthant).tolist() == [2, 0]


def test_the_full_output_of_a_fit():
    """`formats/fit-result.pickle` is of the fit of [1, 1] on the identity."""
    fit = pickle.loads((ROOT / "tests" / "formats" / "fit-result.pickle").read_bytes())
    assert (fit.x.tolist(), fit.intercept, fit.rmse) == ([0.5, 0.5], 0, 0.5)
