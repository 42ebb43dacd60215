import os
import pickle
import warnings

import h5py
import numpy as np
import pytest
from peers import clarabel
from running import ROOT, summary
from scipy import sparse
from sklearn.datasets import dump_svmlight_file, load_diabetes, load_svmlight_file
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.preprocessing import PolynomialFeatures
from sklearn.utils.estimator_checks import check_estimator

from mpiproj import InputError, lasso, load_result
from mpiproj.cli import main

pytestmark = pytest.mark.quick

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


def least_objective(A, y, radius, intercept, positive=False):
    """By a QP solver, in the variables (residual, positive part, negative part)."""
    A, y = (A - A.mean(axis=0), y - y.mean()) if intercept else (A, y)
    (m, n), settings = A.shape, clarabel.DefaultSettings()
    settings.verbose = False
    rows = [
        [-sparse.identity(m), np.c_[A, -A * (not positive)]],
        [None, np.ones((1, 2 * n))],
        [None, -sparse.identity(2 * n)],
    ]
    cost = sparse.diags(np.r_[np.full(m, 2.0), np.zeros(2 * n)], format="csc")
    cones = [clarabel.ZeroConeT(m), clarabel.NonnegativeConeT(2 * n + 1)]
    limits = sparse.bmat(rows, format="csc"), np.r_[y, radius, np.zeros(2 * n)]
    return clarabel.DefaultSolver(cost, np.zeros(m + 2 * n), *limits, cones, settings).solve().obj_val


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize(
    ("shape", "radius"), [((60, 12), 0.5), ((60, 12), 1e3), ((40, 1500), 1), ((200, 400), 3)]
)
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


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("shape", [(60, 12), (40, 1500), (300, 400)])
def test_whole_weights_repeat_their_rows(shape, intercept):
    A, y = problem(*shape)
    A[:, 3] += 1e4 * intercept
    counts = np.random.default_rng(0).integers(0, 4, len(A))
    A[counts == 0, 4] = 1e200
    best = lasso.fit(A.repeat(counts, axis=0), y.repeat(counts), 3, intercept=intercept).objective
    for form in (np.array, sparse.csr_array):
        [model] = lasso.fit_path(form(A), y, [3], sample_weight=counts, intercept=intercept)
        assert model.objective == pytest.approx(best, rel=2e-6)
        assert np.square((model.predict(A) - y).repeat(counts)).sum() == pytest.approx(best, rel=2e-6)


def test_a_wide_fit_whose_ball_does_not_bind_keeps_no_more_features_than_rows():
    random = np.random.default_rng(0)
    model = lasso.fit(random.normal(size=(50, 2000)), random.normal(size=50), 100)
    assert (model.nonzeros, model.steps) == (50, 1)
    assert model.objective < 1e-20


def test_an_exact_fit_a_zero_radius_and_a_zero_matrix():
    A, y = problem(10, 50)
    assert lasso.fit(A, y, 1e4).converged
    for model in (lasso.fit(A, y, 0), lasso.fit(sparse.csr_array((10, 3)), y)):
        assert (model.nonzeros, model.objective, model.converged) == (0, pytest.approx(y @ y), True)


def test_a_path_starts_warm():
    A, y = problem(400, 200)
    radii = np.linspace(3, 2.99, 5)
    path, cold = lasso.fit_path(A, y, radii), [lasso.fit(A, y, radius) for radius in radii]
    assert [model.objective for model in path] == pytest.approx([model.objective for model in cold], rel=2e-6)
    assert sum(model.steps for model in path) < sum(model.steps for model in cold)


def test_stopping_short_warns():
    with pytest.warns(lasso.ConvergenceWarning, match="stopped after 2 steps"):
        assert not lasso.fit(*problem(400, 200), 3, max_steps=2).converged


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_the_papers_solver(form):
    A, y = problem(100, 12)
    with pytest.warns(lasso.ConvergenceWarning, match="worse than that of x = 0"):
        lasso.fit(form(A), y - y.mean(), 50, solver="minibatch")
    weights = np.arange(100) % 3
    weighted = lasso.fit(
        form(A), y, sample_weight=weights, intercept=True, solver="minibatch", step_size=1e-4, max_steps=3000
    )
    best = least_objective(A.repeat(weights, axis=0), y.repeat(weights), 1, True)
    assert weighted.objective == pytest.approx(best, rel=1e-5)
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
        ([[1]], [1e-20], {"sample_weight": [1e-290]}, "underflow"),
        ([[1]], [1], {"sample_weight": [-1]}, "sample_weight is -1"),
        ([[1]], [1], {"sample_weight": [0]}, "zero for all"),
        ([[1]], [1], {"sample_weight": [np.nan]}, "sample_weight has an entry"),
        ([[1]], [1], {"sample_weight": [1, 1]}, "one weight for each of the 1 rows"),
    ],
)
def test_bad_input(A, y, options, message):
    with pytest.raises(InputError, match=message):
        lasso.fit(A, y, **options)


@pytest.mark.parametrize("name", ["ConstrainedLasso", "ConstrainedLassoCV"])
def test_the_estimators(name):
    estimator = getattr(lasso, name)(**({"radii": 4, "cv": 3} if "CV" in name else {}))
    with warnings.catch_warnings(action="ignore"):
        outcomes = check_estimator(estimator)
    passed = [outcome["check_name"] for outcome in outcomes if outcome["status"] == "passed"]
    assert len(passed) > 40
    assert sum("sample_weight_equivalence" in check for check in passed) == 2
    for category in (ConvergenceWarning, lasso.ConvergenceWarning):
        with pytest.warns(category):
            estimator.set_params(max_iter=1, **{"radii": [3]} if "CV" in name else {}).fit(*problem(400, 200))


def test_an_estimator_that_was_pickled_without_the_newer_parameters():
    model = lasso.ConstrainedLasso().fit(*(data := problem(20, 9)))
    del model.positive, model._features
    old = pickle.loads(pickle.dumps(model))
    assert (old.get_params()["positive"], old.predict(data[0]).shape) == (False, (20,))


def powers():
    t = np.linspace(0, 1, 200)
    return t[:, None] ** np.arange(1, 10), np.sin(6 * t) + 0.01 * np.random.default_rng(0).standard_normal(
        200
    )


def diabetes():
    A, y = load_diabetes(return_X_y=True, scaled=False)
    return PolynomialFeatures(2, include_bias=False).fit_transform(A), y


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("radius", [3, 300, 1e4, 1e9])
@pytest.mark.parametrize("data", [powers, diabetes])
def test_correlated_columns(data, radius, intercept):
    A, y = data()
    for form in (np.array, sparse.csc_array):
        model = lasso.fit(form(A), y, radius, intercept=intercept)
        if radius < 1e9:
            best = least_objective(A, y, radius, intercept)
        else:
            whole = np.c_[A, np.full(len(A), intercept)] / np.append(np.linalg.norm(A, axis=0), 1)
            best = np.square(whole @ np.linalg.lstsq(whole, y)[0] - y).sum()
        assert (model.converged, model.steps < 200) == (True, True)
        assert np.square(A @ model.x + model.intercept - y).sum() <= best * (1 + 2e-6)


def peaks(random):
    return np.exp(-(((np.linspace(0, 1, 40)[:, None] - random.random(6000)) / 0.1) ** 2))


def walks(random, width=6000):
    return random.standard_normal((40, width)).cumsum(axis=1)


def few_factors(random):
    common = random.standard_normal((40, 4)) @ random.standard_normal((4, 6000))
    return common + 1e-4 * random.standard_normal((40, 6000))


@pytest.mark.slow
@pytest.mark.parametrize("columns", [peaks, walks, few_factors])
def test_more_correlated_columns_than_a_gram_matrix_holds(columns):
    A = columns(random := np.random.default_rng(0))
    y = A[:, ::750] @ random.standard_normal(8) + random.standard_normal(40)
    model = lasso.fit(A, y, 4, max_steps=1500)
    assert (model.converged, np.abs(model.x).sum() <= 4) == (True, True)
    assert np.square(A @ model.x - y).sum() <= least_objective(A, y, 4, False) * (1 + 2e-6)


def close_fit():
    A = walks(random := np.random.default_rng(0), 200)
    return A, A[:, ::40].sum(axis=1) + 1e-3 * random.standard_normal(40)


def test_a_close_fit_on_the_surface_of_the_ball_converges():
    model = lasso.fit(*close_fit(), 5)
    assert (model.converged, np.abs(model.x).sum() <= 5) == (True, True)


def test_a_fit_that_stalls_on_rounding_ends_soon(monkeypatch):
    right = lasso.fit(*close_fit(), 5)
    monkeypatch.setattr("mpiproj.lasso.objective._ROUNDING", 0)
    with pytest.warns(lasso.ConvergenceWarning, match="stalled on rounding"):
        model = lasso.fit(*close_fit(), 5, tol=1e-15)
    assert model.steps < right.steps + 30
    assert model.objective == pytest.approx(right.objective, rel=2e-6)


def test_a_fit_that_is_already_optimal_ends_at_once():
    _, huge = lasso.fit_path(*problem(60, 12), [1e3, 1e9])
    assert (huge.converged, huge.steps <= 2) == (True, True)


@pytest.mark.parametrize("shape", [(60, 12), (40, 1500)])
@pytest.mark.parametrize("radius", [0.5, 20])
def test_positive_coefficients(shape, radius):
    A, y = problem(*shape)
    model = lasso.fit(A, y, radius, positive=True, intercept=True)
    assert (model.converged, model.x.min()) == (True, 0)
    assert model.objective == pytest.approx(least_objective(A, y, radius, True, True), rel=2e-6, abs=1e-7)


def wide(rows, scale=1.0, seed=0):
    A = np.random.default_rng(seed).standard_normal((rows, 300))
    return A / scale, A[:, :4] @ [3, -2, 2, 1] + np.random.default_rng(seed + 9).standard_normal(rows)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_cross_validation_finds_its_own_range(scale):
    model = lasso.ConstrainedLassoCV().fit(*wide(100, scale))
    assert model.radii_[0] < 6 * scale < model.radius_ < 11 * scale < model.radii_[-1]
    assert model.score(*wide(500, scale, seed=1)) > 0.9


@pytest.mark.filterwarnings("ignore:the chosen radius")
@pytest.mark.parametrize("seed", range(5))
def test_the_range_reaches_a_useful_column_of_small_scale(seed):
    random = np.random.default_rng(seed)
    A = random.normal(size=(60, 8))
    y = A[:, :2] @ [2, -1] + 0.1 * random.normal(size=60)
    assert lasso.ConstrainedLassoCV().fit(A * [1, 0.01, *[1] * 6], y).mse_path_.mean(axis=1).min() < 0.03


@pytest.mark.filterwarnings("ignore:the chosen radius")
def test_cross_validation_matches_a_grid_search():
    (A, y), radii = problem(60, 12), [4, 0.5, 2]
    model = lasso.ConstrainedLassoCV(radii, cv=3, tol=1e-12).fit(sparse.csr_array(A), y)
    search = GridSearchCV(
        lasso.ConstrainedLasso(tol=1e-12), {"radius": sorted(radii)}, cv=3, scoring="neg_mean_squared_error"
    )
    assert model.mse_path_.mean(axis=1) == pytest.approx(-search.fit(A, y).cv_results_["mean_test_score"])
    assert (model.radius_, model.mse_path_.shape) == (search.best_params_["radius"], (3, 3))


@pytest.mark.slow
@pytest.mark.parametrize("flags", ["--cv 3", "--validate test --radius 2 --positive --plot x.png"])
def test_the_command_chooses_the_radius(flags):
    for name, (A, y) in (("train", wide(120)), ("test", wide(200, seed=1))):
        dump_svmlight_file(A, np.sign(y), name)
    done = summary("lasso", "train", "x.h5", "--path", 6, *flags.split(), ranks=2)
    best = min(done["path"], key=lambda fit: fit["validation_error"])
    assert (len(done["path"]), {key: done[key] for key in best}) == (6, best)
    assert np.abs(x := load_result("x.h5").to_dense()).sum() == pytest.approx(best["radius"])
    predicted = summary("predict", "x.h5", "test", "y.txt")
    assert predicted["accuracy"] == np.mean(np.sign(A @ x) == np.sign(y)) > 0.7
    if "--validate" in flags:
        assert (done["path"][-1]["radius"] <= 2, x.min(), best["accuracy"]) == (
            True,
            0,
            predicted["accuracy"],
        )
        assert best["validation_error"] == pytest.approx(predicted["mean_squared_error"])


def errors_of_the_command(*flags):
    """The radii of a path with an intercept on the file "train", and the validation error at each."""
    done = summary("lasso", "train", "x.h5", "--intercept", "--path", 3, "--tol", 1e-12, *flags)
    return [fit["radius"] for fit in done["path"]], [fit["validation_error"] for fit in done["path"]]


def error_on(A, y, model):
    return np.mean(np.square(A @ model.x + model.intercept - y))


def test_validation_predicts_with_the_intercept():
    A, y = problem(90, 12)
    dump_svmlight_file(A[:60], y[:60], "train")
    dump_svmlight_file(A[60:], y[60:], "test")
    radii, errors = errors_of_the_command("--validate", "test")
    models = [lasso.fit(A[:60], y[:60], radius, intercept=True, tol=1e-12) for radius in radii]
    assert min(abs(model.intercept) for model in models) > 3
    assert errors == pytest.approx([error_on(A[60:], y[60:], model) for model in models], rel=1e-4)


def test_each_fold_is_scored_by_a_fit_to_the_other_rows():
    A, y = problem(60, 12)
    dump_svmlight_file(A, y, "train")
    radii, errors = errors_of_the_command("--cv", 4)
    for radius, error in zip(radii, errors, strict=True):
        by_fold = []
        for fold in range(4):
            held_out = np.arange(60) % 4 == fold
            model = lasso.fit(A[~held_out], y[~held_out], radius, intercept=True, tol=1e-12)
            by_fold.append(error_on(A[held_out], y[held_out], model))
        assert error == pytest.approx(np.mean(by_fold), rel=1e-4)


OPTIMA = [
    ("housing_scale", 20, 44855.904875, 15146.578337),
    ("a9a.t.bz2", 2, 7919.438696, 7770.689965),
    ("heart_scale", 1, 145.86692456, 145.38304241),
    ("breast-cancer", 0.3, 538.27125521, 101.5454145),
    ("breast-cancer", 1, 282.52998243, 97.281086793),
    ("machine.txt", 100, 801296.03698, 663632.08544),
]


@pytest.mark.slow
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


@pytest.mark.slow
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
