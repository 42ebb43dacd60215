"""The scikit-learn estimators."""

import dataclasses
import numbers
from typing import Any, ClassVar, Self

import numpy as np
import sklearn.exceptions
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.model_selection import GroupKFold, check_cv
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing
from sklearn.utils.validation import check_is_fitted, validate_data

from mpiproj import arguments
from mpiproj.arrays.columns import is_masked
from mpiproj.errors import InputError
from mpiproj.lasso.matrix import columns_of, feature_labels, in_column_order, in_row_order
from mpiproj.lasso.radius import choose_radius, find_radii
from mpiproj.lasso.samples import Samples, check_samples
from mpiproj.lasso.solving import ConvergenceWarning, Settings, fit_samples
from mpiproj.lasso.validation import Folds, Split
from mpiproj.parallel.team import Team
from mpiproj.storage.foreign import as_array, is_plain


class EstimatorConvergenceWarning(ConvergenceWarning, sklearn.exceptions.ConvergenceWarning):
    """Filters for either package's warning catch it."""


def _decoded(value: Any, name: str) -> Any:
    """scikit-learn would drop a mask, and read a file's packed values. It checks tables and all else itself."""
    if hasattr(value, "columns") or hasattr(value, "toarray") or type(value) is np.ndarray or is_plain(value):
        return value
    array = as_array(value, name)
    if is_masked(array):
        raise InputError(f"{name} has an entry that is masked")
    return np.asarray(array)


def _by_row(value: Any, name: str, X: Any, y: Any = None) -> Any:
    """An argument with an entry for each row of X, in that order."""
    return _decoded(in_row_order(value, name, X, y, warns=True), name)


class _Regressor(RegressorMixin, BaseEstimator):
    """What the two estimators share. Their attributes are pickled, the private ones too."""

    fit_intercept: bool
    positive: bool
    tol: float
    max_iter: int

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _settings(self) -> Settings:
        return Settings(
            intercept=self.fit_intercept, tol=self.tol, max_steps=self.max_iter, positive=self.positive
        )

    def _take_samples(self, X: Any, y: Any, sample_weight: Any) -> tuple[Any, Samples]:
        """Check the training data, and note its features for `predict`. Returns the checked X too."""
        features = feature_labels(X)
        matrix = _decoded(X, "X")
        labels = _by_row(y, "y", X)
        matrix, labels = validate_data(
            self, matrix, labels, accept_sparse=("csr", "csc"), dtype=np.float64, y_numeric=True
        )
        self._features = features
        return matrix, check_samples(
            columns_of(matrix), labels, _by_row(sample_weight, "sample_weight", X, y)
        )

    def _fit_at(self, radius: float, samples: Samples) -> Self:
        radii = [arguments.number(radius, "radius")]
        [model] = fit_samples(samples, radii, self._settings(), Team(), EstimatorConvergenceWarning)
        self.coef_ = model.x
        self.intercept_ = model.intercept
        self.dual_gap_ = model.gap
        self.n_iter_ = max(model.steps, 1)  # scikit-learn's checks ask for at least 1
        return self

    def predict(self, X: Any) -> NDArray:
        """Compute ``X @ coef_ + intercept_``."""
        check_is_fitted(self)
        if not hasattr(self, "feature_names_in_"):  # which scikit-learn compares itself
            X = in_column_order(X, getattr(self, "_features", (None, None)))
        X = validate_data(self, _decoded(X, "X"), accept_sparse=("csr", "csc"), dtype=np.float64, reset=False)
        return X @ self.coef_ + self.intercept_

    def score(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Compute the coefficient of determination."""
        return super().score(X, _by_row(y, "y", X), _by_row(sample_weight, "sample_weight", X, y))


class ConstrainedLasso(_Regressor):
    """Least squares with ``sum(abs(coef_)) <= radius``, as a scikit-learn regressor.

    Parameters
    ----------
    radius : float, default 1
        The radius of the ball.
    fit_intercept : bool, default True
        Also fit a constant, as scikit-learn's own linear models do.
    positive : bool, default False
        Allow no coefficient under 0.
    tol : float, default 1e-6
        The relative duality gap at which to stop.
    max_iter : int, default 100000
        The limit on steps.

    Attributes
    ----------
    coef_ : ndarray
    intercept_, dual_gap_ : float
    n_iter_ : int

    Examples
    --------
    >>> from mpiproj.lasso import ConstrainedLasso
    >>> model = ConstrainedLasso(radius=1).fit([[0], [1], [2]], [0, 2, 4])
    >>> model.predict([[3]]).round(6)
    array([4.])
    """

    positive = False  # of a model that was pickled before it had this parameter

    def __init__(
        self,
        radius: float = 1.0,
        *,
        fit_intercept: bool = True,
        positive: bool = False,
        tol: float = 1e-6,
        max_iter: int = 100_000,
    ) -> None:
        self.radius = radius
        self.fit_intercept = fit_intercept
        self.positive = positive
        self.tol = tol
        self.max_iter = max_iter

    def fit(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the model to dense or sparse samples, and return it. A weight of 0 leaves a sample out."""
        _, samples = self._take_samples(X, y, sample_weight)
        return self._fit_at(self.radius, samples)


class ConstrainedLassoCV(_Regressor):
    """A `ConstrainedLasso` whose radius has the least mean squared error in cross-validation.

    Parameters
    ----------
    radii : int or array_like, default 20
        The radii to try, or their number on a path that finds its own range. A choice at either end gives a warning.
    cv : int, splitter or iterable of splits, default 5
        As for scikit-learn's ``LassoCV``. A number gives folds of neighbouring rows, or of whole groups if `fit` gets
        those.
    fit_intercept, positive, tol, max_iter
        As for `ConstrainedLasso`.

    Attributes
    ----------
    radius_ : float
        The chosen radius, at which all rows were then fitted.
    radii_ : ndarray
        Ascending.
    mse_path_ : ndarray
        One row for each radius, and one column for each fold.
    coef_, intercept_, dual_gap_, n_iter_
        As for `ConstrainedLasso`.

    Examples
    --------
    >>> import numpy as np
    >>> from mpiproj.lasso import ConstrainedLassoCV
    >>> random = np.random.default_rng(0)
    >>> X, noise = random.standard_normal((60, 200)), 0.1 * random.standard_normal(60)
    >>> model = ConstrainedLassoCV().fit(X, 2 * X[:, 7] - X[:, 9] + noise)
    >>> np.flatnonzero(np.abs(model.coef_) > 0.2), round(model.radius_)
    (array([7, 9]), 3)
    """

    # Under routing, groups come only if they are asked for: by `set_fit_request`, or by the splitter.
    __metadata_request__fit: ClassVar = {"groups": False}

    def __init__(
        self,
        radii: Any = 20,
        *,
        cv: Any = 5,
        fit_intercept: bool = True,
        positive: bool = False,
        tol: float = 1e-6,
        max_iter: int = 100_000,
    ) -> None:
        self.radii = radii
        self.cv = cv
        self.fit_intercept = fit_intercept
        self.positive = positive
        self.tol = tol
        self.max_iter = max_iter

    def _settings(self) -> Settings:
        return dataclasses.replace(super()._settings(), least_norm=True)

    def get_metadata_routing(self) -> Any:
        """Tell scikit-learn what `fit` takes, with all that the splitter has asked for."""
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        if hasattr(self.cv, "split"):
            router.add(splitter=self.cv, method_mapping=MethodMapping().add(caller="fit", callee="split"))
        return router

    def _splits(self, X: Any, y: NDArray, groups: Any, metadata: dict[str, Any]) -> list[Split]:
        splitter = check_cv(self.cv)
        if groups is not None and (self.cv is None or isinstance(self.cv, numbers.Integral)):
            splitter = GroupKFold(splitter.get_n_splits())
        for_splitter = {} if groups is None else {"groups": groups}
        if metadata:
            if not sklearn.get_config()["enable_metadata_routing"]:
                raise TypeError(
                    f"fit takes {min(metadata)} only with sklearn.set_config(enable_metadata_routing=True)"
                )
            for_splitter |= process_routing(self, "fit", **metadata).splitter.split
        rows = np.arange(y.size)  # a split may be of numbers or of masks
        return [(rows[train], rows[test]) for train, test in splitter.split(X, y, **for_splitter)]

    def _try_radii(self, samples: Samples, folds: Folds) -> list[float]:
        if np.ndim(self.radii) == 0:
            count = arguments.count(self.radii, "radii")
            return find_radii(
                samples, count, None, self._settings(), Team(), lambda fit: folds.error_at(fit.radius)
            )
        radii = sorted(arguments.number(radius, "radius") for radius in self.radii)
        if not radii:
            raise InputError("radii must be a number, or a sequence of at least one radius")
        folds.score_all(radii)
        return radii

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        **metadata: Any,
    ) -> Self:
        """Choose the radius, fit the model to all the samples, and return it.

        The weights count in the errors of the folds too. `groups` go to the splitter, as does other metadata that it
        has requested.
        """
        matrix, samples = self._take_samples(X, y, sample_weight)
        settings = self._settings()
        settings.check()
        groups = in_row_order(groups, "groups", X, y, warns=True, holds_numbers=False)
        splits = self._splits(matrix, samples.y, groups, metadata)
        folds = Folds(samples, splits, settings, Team(), EstimatorConvergenceWarning)
        radii = self._try_radii(samples, folds)
        self.radii_ = np.array(radii)
        self.mse_path_ = np.array([[score.error for score in folds.scores[radius]] for radius in radii])
        self.radius_ = radii[choose_radius(radii, [folds.error_at(radius) for radius in radii])]
        return self._fit_at(self.radius_, samples)
