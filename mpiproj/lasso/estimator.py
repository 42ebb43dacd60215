"""The scikit-learn estimator."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from mpiproj.checks.foreign import as_array
from mpiproj.errors import InputError
from mpiproj.fitting.labels import feature_labels, in_column_order, in_row_order
from mpiproj.fitting.lasso import fit
from mpiproj.vectors.columns import is_masked


def _decoded(value: Any, name: str) -> Any:
    """scikit-learn would drop a mask, and read a file's packed values. It checks tables and all else itself."""
    checked = hasattr(value, "columns") or hasattr(value, "toarray") or not hasattr(value, "shape")
    if checked or type(value) is np.ndarray:
        return value
    if is_masked(array := as_array(value, name)):
        raise InputError(f"{name} has an entry that is masked")
    return np.asarray(array)


class ConstrainedLasso(RegressorMixin, BaseEstimator):
    """Least squares with ``sum(abs(coef_)) <= radius``, as a scikit-learn regressor.

    Parameters
    ----------
    radius : float, default 1
        The radius of the ball.
    fit_intercept : bool, default True
        Also fit a constant, as scikit-learn's own linear models do.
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

    def __init__(
        self, radius: float = 1.0, *, fit_intercept: bool = True, tol: float = 1e-6, max_iter: int = 100_000
    ) -> None:
        self.radius, self.fit_intercept, self.tol, self.max_iter = radius, fit_intercept, tol, max_iter

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def fit(self, X: Any, y: ArrayLike) -> "ConstrainedLasso":
        """Fit the model to dense or sparse samples, and return it."""
        features = feature_labels(X)
        X, y = _decoded(X, "X"), _decoded(in_row_order(y, X), "y")
        X, y = validate_data(self, X, y, accept_sparse=("csr", "csc"), dtype=np.float64, y_numeric=True)
        model = fit(X, y, self.radius, intercept=self.fit_intercept, tol=self.tol, max_steps=self.max_iter)
        self.coef_, self.intercept_, self.dual_gap_ = model.x, model.intercept, model.gap
        self._features = features
        self.n_iter_ = max(model.steps, 1)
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
        weights = _decoded(in_row_order(sample_weight, X), "sample_weight")
        return super().score(X, _decoded(in_row_order(y, X), "y"), weights)
