import os
import warnings

import h5py
import numpy as np
import pytest
from peers import clarabel
from running import ROOT, summary
from scipy import sparse
from sklearn.datasets import load_svmlight_file
from sklearn.utils.estimator_checks import check_estimator

from mpiproj import InputError, lasso, load_result
from mpiproj.cli import main

TRAIN, TEST = (str(ROOT / "data" / f"{name}.libsvm") for name in ("train", "test"))


def problem(height, width, seed=0):
    random = np.random.default_rng(seed)
    A = (
        random.standard_normal((height, width))
        * (random.random((height, width)) < 0.3)
        * 10 ** random.uniform(-1, 1, width)
    )
    A[:, 1], A[:, 2] = 0, 0.1
    return A, A[:, :8] @ random.standard_normal(8) + 5 + random.standard_normal(height)


def least_objective(A, y, radius, intercept):
    """By a QP solver, in the variables (residual, positive part, negative part)."""
    A, y = (A - A.mean(axis=0), y - y.mean()) if intercept else (A, y)
    (m, n), settings = A.shape, clarabel.DefaultSettings()
    settings.verbose = False
    rows = [[-sparse.identity(m), np.c_[A, -A]], [None, np.ones((1, 2 * n))], [None, -sparse.identity(2 * n)]]
    cost = sparse.diags(np.r_[np.full(m, 2.0), np.zeros(2 * n)], format="csc")
    cones = [clarabel.ZeroConeT(m), clarabel.NonnegativeConeT(2 * n + 1)]
    limits = sparse.bmat(rows, format="csc"), np.r_[y, radius, np.zeros(2 * n)]
    return clarabel.DefaultSolver(cost, np.zeros(m + 2 * n), *limits, cones, settings).solve().obj_val


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize(("shape", "radius"), [((60, 12), 0.5), ((60, 12), 1e3), ((40, 1500), 1)])
def test_against_a_qp_solver(shape, radius, intercept):
    A, y = problem(*shape)
    best = least_objective(A, y, radius, intercept)
    for form in (np.array, np.asfortranarray, sparse.csr_array, sparse.csc_matrix, sparse.lil_array):
        model = lasso.fit(form(A), y, radius, intercept=intercept)
        assert model.converged
        assert np.abs(model.x).sum() <= radius
        assert np.square(A @ model.x + model.intercept - y).sum() == pytest.approx(best, rel=2e-6)
        assert model.objective == pytest.approx(best, rel=2e-6)
        np.testing.assert_allclose(model.predict(form(A)), A @ model.x + model.intercept, atol=1e-9)


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_an_offset_column_changes_only_the_intercept(form):
    A, y = problem(60, 12)
    A = (A * 1024).round() / 1024
    right, model = (
        lasso.fit(form(each), y, 3, intercept=True) for each in (A, A + 2.0**31 * (np.arange(12) % 2))
    )
    assert model.converged
    assert model.objective == pytest.approx(right.objective, rel=2e-6)
    np.testing.assert_allclose(model.predict(A + 2.0**31 * (np.arange(12) % 2)), right.predict(A), atol=1e-2)


def test_an_exact_fit_a_zero_radius_and_a_zero_matrix():
    A, y = problem(10, 50)
    assert lasso.fit(A, y, 1e4).converged
    for model in (lasso.fit(A, y, 0), lasso.fit(sparse.csr_array((10, 3)), y)):
        assert (model.nonzeros, model.objective, model.converged) == (0, pytest.approx(y @ y), True)


def test_a_path_starts_warm():
    A, y = problem(60, 30)
    radii = np.linspace(3, 2.99, 5)
    path, cold = lasso.fit_path(A, y, radii), [lasso.fit(A, y, radius) for radius in radii]
    assert [model.objective for model in path] == pytest.approx([model.objective for model in cold], rel=2e-6)
    assert sum(model.steps for model in path) < sum(model.steps for model in cold)


def test_stopping_short_warns():
    with pytest.warns(lasso.ConvergenceWarning, match="stopped after 2 steps"):
        assert not lasso.fit(*problem(60, 30), 3, max_steps=2).converged


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_the_papers_solver(form):
    A, y = problem(100, 12)
    with pytest.warns(lasso.ConvergenceWarning, match="worse than that of x = 0"):
        lasso.fit(form(A), y - y.mean(), 50, solver="minibatch")
    gentle = lasso.fit(form(A), y, solver="minibatch", step_size=1e-4, max_steps=3000)
    assert gentle.objective == pytest.approx(least_objective(A, y, 1, False), rel=1e-5)


@pytest.mark.parametrize(
    ("A", "y", "options", "message"),
    [
        ([[1, np.nan]], [1], {}, "A has an entry"),
        (sparse.csr_array([[np.inf]]), [1], {}, "A has an entry"),
        ([1, 2], [1], {}, "must be a matrix"),
        ([[1]], [1, 2], {}, "one label for each"),
        ([[1]], [1], {"radius": -1}, "radius"),
        ([[1]], [1], {"solver": "newton"}, "unknown solver"),
        ([[1e200]], [1], {}, "overflow"),
    ],
)
def test_bad_input(A, y, options, message):
    with pytest.raises(InputError, match=message):
        lasso.fit(A, y, **options)


def test_the_estimator():
    with warnings.catch_warnings(action="ignore"):
        outcomes = check_estimator(lasso.ConstrainedLasso())
    assert sum(outcome["status"] == "passed" for outcome in outcomes) > 40


OPTIMA = [
    ("housing_scale", 20, 44855.904875, 15146.578337),
    ("a9a.t.bz2", 2, 7919.438696, 7770.689965),
    ("heart_scale", 1, 145.86692456, 145.38304241),
    ("breast-cancer", 0.3, 538.27125521, 101.5454145),
    ("breast-cancer", 1, 282.52998243, 97.281086793),
    ("machine.txt", 100, 801296.03698, 663632.08544),
]


@pytest.mark.parametrize(("name", "radius", "plain", "with_intercept"), OPTIMA)
def test_public_optima(name, radius, plain, with_intercept, public_data):
    A, y = load_svmlight_file(path := str(public_data / "libsvm" / name))
    for flags, best in (([], plain), (["--intercept"], with_intercept)):
        words = ["lasso", path, "x.h5", "--radius", str(radius), *flags]
        for fit in (lambda: main(words) == 0, lambda: summary(*words, ranks=3)["converged"]):  # noqa: B023
            assert fit()
            x = load_result("x.h5").to_dense()
            with h5py.File("x.h5") as file:
                assert np.square(A @ x + file.attrs["intercept"] - y).sum() == pytest.approx(best, rel=2e-6)
            assert np.abs(x).sum() <= radius


def test_from_a_file_to_predictions():
    for _ in range(2):  # the second run replaces the first one's model and plot
        done = summary(
            "lasso", TRAIN, "x.h5", "--radius", 6, "--intercept", "--path", 4, "--plot", "x.png", ranks=2
        )
    assert ([fit["radius"] for fit in done["path"]], done["first_index"], done["size"]) == (
        [1.5, 3, 4.5, 6],
        1,
        40,
    )
    assert os.path.getsize("x.png") > 10_000
    assert summary("predict", "x.h5", TEST, "y.txt", ranks=2)["mean_squared_error"] < 0.03
    A, _ = load_svmlight_file(TEST, n_features=40)
    np.testing.assert_allclose(np.loadtxt("y.txt"), A @ load_result("x.h5").to_dense() + done["intercept"])
    assert main(["predict", "x.h5", TEST, "y.txt"]) == main(["verify", TRAIN, "x.h5"]) == 2


def test_a_model_of_format_version_1_still_predicts():
    with open("rows.txt", "w") as file:
        file.write("0 1:2 3:1 9:5\n")
    assert main(["predict", str(ROOT / "tests/formats/1-model.h5"), "rows.txt", "y.txt"]) == 0
    assert np.loadtxt("y.txt") == pytest.approx(2 * 2 + 10, abs=1e-4)
