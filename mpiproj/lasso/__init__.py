"""Least squares in an l1 ball, with the features spread over the ranks."""

import typing as _typing

from mpiproj.fitting.lasso import ConvergenceWarning, LassoResult, fit, fit_path, read_libsvm
from mpiproj.fitting.plot import plot_path

# ConstrainedLasso is public too. It needs scikit-learn, so it is loaded on first use.
__all__ = ["ConvergenceWarning", "LassoResult", "fit", "fit_path", "plot_path", "read_libsvm"]


def __getattr__(name: str) -> _typing.Any:
    if name != "ConstrainedLasso":
        raise AttributeError(f"module 'mpiproj.lasso' has no attribute {name!r}")
    from mpiproj.errors import require

    require("sklearn", name, "scikit-learn")
    from mpiproj.lasso.estimator import ConstrainedLasso

    return ConstrainedLasso
