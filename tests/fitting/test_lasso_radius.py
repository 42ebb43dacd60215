"""The Lasso's choice of radius: its path, its folds and its warnings."""

import json
import os
import warnings
from pathlib import Path

import numpy as np
import pytest
import sklearn
from peers import pandas
from scipy import optimize, sparse
from sklearn.datasets import dump_svmlight_file
from sklearn.linear_model import LassoCV
from sklearn.model_selection import GroupKFold, KFold, LeaveOneGroupOut, cross_validate
from sklearn.pipeline import make_pipeline

from mpiproj import InputError, L1Ball, lasso, least_squares
from mpiproj.cli import main
from mpiproj.lasso import paths, validation

pytestmark = [pytest.mark.quick, pytest.mark.filterwarnings("ignore:the chosen radius")]

NEW_ROWS = 3000


def draw(kind, seed):
    """Rows to fit, and then `NEW_ROWS` more."""
    random = np.random.default_rng(seed)
    height, width = (40, 120) if "wide" in kind else (random.choice([30, 300]), 12)
    X = random.normal(size=(height + NEW_ROWS, width))
    if "correlated" in kind:
        X += 10 ** random.uniform(0, 4) * random.normal(size=(len(X), 1))
    noise = 0 if "noise-free" in kind else 10 ** random.uniform(-3, 0)
    y = X[:, :4] @ [2, -2, 1, -1] * ("pure noise" not in kind) + noise * random.normal(size=len(X)) + 3
    if "scaled" in kind:
        X *= 10 ** random.uniform(-4, 4, width)
    return X, y, height


def least_exact_norm(X, y):
    """By a linear program. A larger radius would leave the fit to chance."""
    if X.shape[0] > X.shape[1]:
        return np.inf
    centred = (X - X.mean(axis=0))[1:]
    return optimize.linprog(
        np.ones(2 * X.shape[1]), A_eq=np.c_[centred, -centred], b_eq=(y - y.mean())[1:]
    ).fun


def fits_at(X, y, radii):
    radii = np.minimum(radii, least_exact_norm(X, y))
    return least_squares(
        X, np.tile(y, (len(radii), 1)), L1Ball(radii), axis=1, intercept=True, full_output=True
    )


def errors_of(fits, X, y):
    return np.square(fits.x @ X.T + fits.intercept[:, None] - y).mean(axis=1)


def best_of_a_fine_grid(X, y):
    """By `least_squares`, on 300 radii over 14 decades and 300 up to an exact fit; then twice around the best."""
    top = min(least_exact_norm(X, y), 1e7)
    radii = np.union1d(np.linspace(0, top, 300), np.geomspace(1e-7, 1e7, 300))
    for _ in range(3):
        errors = sum(errors_of(fits_at(X[a], y[a], radii), X[b], y[b]) for a, b in KFold(5).split(X))
        best = errors.argmin()
        chosen = radii[best]
        radii = np.linspace(radii[max(best - 1, 0)], radii[min(best + 1, radii.size - 1)], 101)
    return fits_at(X, y, [chosen])


KINDS = [
    "tall",
    "wide",
    "correlated",
    "wide correlated",
    "scaled",
    "wide scaled",
    "pure noise",
    "wide pure noise",
]


@pytest.mark.slow
@pytest.mark.parametrize("kind", [*KINDS, "noise-free", "wide noise-free"])
def test_the_choice_is_as_good_as_that_of_a_fine_grid(kind):
    for seed in range(int(os.environ.get("MPIPROJ_TEST_SEEDS", 3))):
        X, y, height = draw(kind, seed)
        with warnings.catch_warnings(record=True, action="always") as caught:
            model = lasso.ConstrainedLassoCV().fit(X[:height], y[:height])
        assert model.radii_.size == 20
        assert not any(issubclass(each.category, lasso.ConvergenceWarning) for each in caught), seed
        assert bool(caught) == (model.radius_ in model.radii_[[0, -1]]), seed
        error = np.mean(np.square(model.predict(X[height:]) - y[height:]))
        [best_error] = errors_of(best_of_a_fine_grid(X[:height], y[:height]), X[height:], y[height:])
        is_exact = error < 1e-8 * y.var()
        rounding = 1e-12 * y.var()
        assert error <= 1.1 * best_error + rounding or (caught and is_exact), seed


@pytest.mark.parametrize("shared", [100, 1e6])
def test_the_path_goes_on_past_a_direction_that_all_columns_share(shared):
    random = np.random.default_rng(0)
    X = shared * random.normal(size=(2020, 1)) + random.normal(size=(2020, 3))
    y = X[:, 0] - X[:, 1] + 0.1 * random.normal(size=2020)
    model = lasso.ConstrainedLassoCV().fit(X[:20], y[:20])
    assert model.radius_ == pytest.approx(2, abs=0.1)
    assert np.mean(np.square(model.predict(X[20:]) - y[20:])) < 0.015


def test_the_path_is_fine_where_the_useless_features_enter():
    random = np.random.default_rng(0)
    X = random.normal(size=(5000, 100))
    right = np.arange(100) < 10
    y = X @ right + 0.5 * random.normal(size=5000)
    ours, theirs = (
        np.square(model.fit(X, y).coef_ - right).sum() for model in (lasso.ConstrainedLassoCV(), LassoCV())
    )
    assert ours < 1.25 * theirs


@pytest.mark.filterwarnings("ignore:.*stalled on rounding")
@pytest.mark.parametrize("radii", [20, [0.5, 1, 2, 3, 4]])
@pytest.mark.parametrize("scale", [2e5, 1e6])
def test_a_column_that_explains_nearly_all_does_not_end_the_path(scale, radii):
    random = np.random.default_rng(1)
    X = random.normal(size=(2200, 5)) * [scale, 1, 1, 1, 1]
    y = X @ [1, 1, -1, 0, 0] + 0.1 * random.normal(size=2200)
    model = lasso.ConstrainedLassoCV(radii).fit(X[:200], y[:200])
    assert np.mean(np.square(model.predict(X[200:]) - y[200:])) < 0.012


def test_the_model_is_the_exact_fit_of_least_norm_as_those_of_the_folds_are():
    random = np.random.default_rng(0)
    X = random.normal(size=(400, 1500))
    right = np.append(random.normal(size=50), np.zeros(1450))
    np.testing.assert_allclose(
        lasso.ConstrainedLassoCV([1, 100, 1000]).fit(X, X @ right).coef_, right, atol=1e-6
    )


def test_folds_of_correlated_columns_keep_their_least_norm_past_an_exact_fit():
    X, y, height = draw("wide correlated", 31)
    X, y = X[:height], y[:height]
    model = lasso.ConstrainedLassoCV([6, 6.7, 9]).fit(X, y)
    right = [errors_of(fits_at(X[a], y[a], model.radii_), X[b], y[b]) for a, b in KFold(5).split(X)]
    np.testing.assert_allclose(model.mse_path_.T, right, rtol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("has_small_column", [False, True])
def test_a_large_fit_stops_at_a_rising_error_unless_a_column_stands_out(has_small_column):
    random = np.random.default_rng(0)
    X = sparse.random_array((4000, 4000), density=0.01, format="csr", rng=0)
    hidden = 0.1 * random.normal(size=4000)
    y = X[:, :10].sum(axis=1) + hidden + 0.05 * random.normal(size=4000)
    if has_small_column:
        X = sparse.hstack([X, hidden[:, None] / 30], format="csr")
    model = lasso.ConstrainedLassoCV(30, cv=[(np.arange(3000), np.arange(3000, 4000))]).fit(X, y)
    if has_small_column:
        assert model.radius_ > 35
    else:
        assert model.mse_path_.max() > model.mse_path_[-1] < 1.6 * model.mse_path_.min()


def signal(height=60, width=8):
    random = np.random.default_rng(0)
    X = random.normal(size=(height, width))
    return X, 2 * X[:, 0] + random.normal(size=height)


@pytest.mark.parametrize(
    ("radii", "end"), [([0.1, 0.2], "0.2, is the largest"), ([2.2, 9], "2.2, is the smallest")]
)
def test_a_choice_at_either_end_warns(radii, end):
    with pytest.warns(UserWarning, match=f"the chosen radius, {end} of the path"):
        lasso.ConstrainedLassoCV(radii).fit(*signal())


@pytest.mark.parametrize("count", [1, 2, 3, 50])
@pytest.mark.parametrize("largest", [0, 1, 1e9])
@pytest.mark.parametrize("is_constant", [False, True])
def test_a_path_has_as_many_radii_as_asked_for_and_none_over_the_largest(count, largest, is_constant, capsys):
    X, y = signal()
    dump_svmlight_file(X, y * (not is_constant), "rows")
    warnings.simplefilter("always")
    assert main(f"lasso rows x.h5 --cv 3 --json --path {count} --radius {largest}".split()) == 0
    out, err = capsys.readouterr()
    radii = [fit["radius"] for fit in json.loads(out)["path"]]
    assert len(radii) == count
    assert radii == sorted(radii)
    assert radii[-1] <= largest
    if largest == 1 and count > 1 and not is_constant:
        assert "the chosen radius, 1, is the largest" in err


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
@pytest.mark.parametrize("way", ["compressed", "kept", "copied anew"])
def test_the_errors_of_the_folds_with_weights(way, form, monkeypatch):
    monkeypatch.setattr(paths, "_WORTH_COMPRESSING", 0 if way == "compressed" else 10**9)
    monkeypatch.setattr(validation, "_MOST_KEPT", -(10**9) if way == "copied anew" else 10**9)
    X, y = signal(90)
    X = X * [1, 0, 0, 1, 1, 1, 1, 1] + [0, 0, 7, 1e6, 1, 0, 0, 0]
    weights = np.random.default_rng(1).integers(0, 4, 90)
    model = lasso.ConstrainedLassoCV(6, cv=3).fit(form(X), y, weights)
    for fold, (train, test) in enumerate(KFold(3).split(X)):
        for radius, error in zip(model.radii_, model.mse_path_[:, fold], strict=True):
            options = {"sample_weight": weights[train], "intercept": True, "full_output": True}
            x, intercept, _ = least_squares(X[train], y[train], L1Ball(radius), **options)
            assert error == pytest.approx(
                np.average((X[test] @ x + intercept - y[test]) ** 2, weights=weights[test])
            )


def near_copies():
    """30 groups of 5 rows, whose labels are noise."""
    random = np.random.default_rng(0)
    X = random.normal(size=(30, 60)).repeat(5, axis=0) + 1e-3 * random.normal(size=(150, 60))
    order = random.permutation(150)
    return X[order], random.normal(size=30).repeat(5)[order], np.arange(30).repeat(5)[order]


def least_error(model):
    return model.mse_path_.mean(axis=1).min()


@pytest.mark.parametrize("cv", [3, GroupKFold(3)])
def test_groups_stay_in_one_fold(cv):
    X, y, groups = near_copies()
    assert least_error(lasso.ConstrainedLassoCV(5, cv=cv).fit(X, y, groups=groups)) > 0.3
    assert least_error(lasso.ConstrainedLassoCV(5, cv=3).fit(X, y)) < 0.2


def test_groups_are_aligned_by_their_index():
    X, y, groups = near_copies()
    names = pandas.Series(groups).astype(str)[::-1]
    with pytest.warns(UserWarning, match="groups has the index of X in another order"):
        assert least_error(lasso.ConstrainedLassoCV(5).fit(pandas.DataFrame(X), y, groups=names)) > 0.3


def test_metadata_is_routed():
    X, y, groups = near_copies()
    weights = 1.0 + groups % 2
    right = lasso.ConstrainedLassoCV(5, cv=GroupKFold(3)).fit(X, y, weights, groups).mse_path_
    with pytest.raises(TypeError, match="only with"):
        lasso.ConstrainedLassoCV().fit(X, y, site=groups)
    with sklearn.config_context(enable_metadata_routing=True):
        for name, request in (("groups", True), ("site", "site")):
            model = lasso.ConstrainedLassoCV(5, cv=GroupKFold(3).set_split_request(groups=request))
            pipeline = make_pipeline(model.set_fit_request(sample_weight=True))
            assert np.array_equal(
                pipeline.fit(X, y, sample_weight=weights, **{name: groups})[0].mse_path_, right
            )
        asking = lasso.ConstrainedLassoCV(5, cv=3).set_fit_request(groups=True, sample_weight=True)
        assert np.array_equal(
            make_pipeline(asking).fit(X, y, sample_weight=weights, groups=groups)[0].mse_path_, right
        )
        unasked = cross_validate(
            lasso.ConstrainedLassoCV(3),
            X,
            y,
            cv=GroupKFold(2),
            params={"groups": groups % 2},
            return_estimator=True,
        )
        assert [each.mse_path_.shape for each in unasked["estimator"]] == [(3, 5), (3, 5)]
        inner = lasso.ConstrainedLassoCV(3, cv=LeaveOneGroupOut())
        outer = cross_validate(
            inner, X, y, cv=GroupKFold(2), params={"groups": groups % 6}, return_estimator=True
        )
        assert [each.mse_path_.shape for each in outer["estimator"]] == [(3, 3), (3, 3)]


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_a_splitter_may_read_the_features_and_give_masks(form):
    X, y = signal()

    class BySign(KFold):
        def split(self, X, y=None, groups=None):
            is_positive = X @ np.eye(8)[3] > 0
            return [(is_positive, ~is_positive), (~is_positive, is_positive)]

    by_numbers = [tuple(map(np.flatnonzero, masks)) for masks in BySign().split(X)]
    right = lasso.ConstrainedLassoCV([1, 2], cv=by_numbers).fit(X, y).mse_path_
    np.testing.assert_allclose(lasso.ConstrainedLassoCV([1, 2], cv=BySign()).fit(form(X), y).mse_path_, right)


def test_a_row_without_weight_is_left_out_of_the_errors():
    X, y = signal()
    weights = np.arange(60) != 7
    model = lasso.ConstrainedLassoCV([1, 2])
    right = model.fit(X, y, weights).mse_path_
    assert np.array_equal(model.fit(X, np.where(weights, y, 1e200), weights).mse_path_, right)


def test_a_fold_without_weight_is_refused():
    with pytest.raises(InputError, match="fold 0 has no rows with any weight to test on"):
        lasso.ConstrainedLassoCV(cv=3).fit(*signal(), sample_weight=np.arange(60) >= 20)


@pytest.mark.parametrize(("groups_kept", "is_grouped"), [(30, True), (2, False)])
def test_the_command_keeps_a_qid_in_one_fold(groups_kept, is_grouped, capsys):
    X, y, groups = near_copies()
    dump_svmlight_file(X, y, "rows", query_id=groups % groups_kept)
    assert main(["lasso", "rows", "x.h5", "--cv", "5", "--path", "5", "--json"]) == 0
    out, err = capsys.readouterr()
    assert (json.loads(out)["validation_error"] > 0.3) == is_grouped
    assert ("fewer qid groups than folds" in err) != is_grouped


def test_groups_are_dealt_in_the_order_in_which_they_first_come():
    Path("rows").write_text("".join(f"1 {qid} 1:1\n" for qid in ["qid:9", "", "qid:0", "qid:9", "", "qid:0"]))
    queries = lasso.libsvm.read_table("rows", None, validation.Team()).queries
    assert [test.tolist() for _, test in validation.deal_folds(6, 2, queries)] == [[0, 2, 3, 5], [1, 4]]
