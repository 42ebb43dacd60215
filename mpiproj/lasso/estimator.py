"""The scikit-learn estimator."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from mpiproj.lasso.fitting import fit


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
        X, y = validate_data(self, X, y, accept_sparse=("csr", "csc"), dtype=np.float64, y_numeric=True)
        model = fit(X, y, self.radius, intercept=self.fit_intercept, tol=self.tol, max_steps=self.max_iter)
        self.coef_, self.intercept_, self.dual_gap_ = model.x, model.intercept, model.gap
        self.n_iter_ = max(model.steps, 1)
        return self

    def predict(self, X: Any) -> NDArray:
        """Compute ``X @ coef_ + intercept_``."""
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse=("csr", "csc"), dtype=np.float64, reset=False)
        return X @ self.coef_ + self.intercept_
