"""Least squares in an l1 ball, with the features spread over the ranks."""

import importlib as _importlib
import typing as _typing

from mpiproj.lasso.fitted import LassoResult
from mpiproj.lasso.functions import fit, fit_path, read_libsvm
from mpiproj.lasso.plot import plot_path
from mpiproj.lasso.solving import ConvergenceWarning

# ConstrainedLasso and ConstrainedLassoCV are public too. They need scikit-learn, so they are loaded on first use.
__all__ = ["ConvergenceWarning", "LassoResult", "fit", "fit_path", "plot_path", "read_libsvm"]


def __getattr__(name: str) -> _typing.Any:
    if name not in ("ConstrainedLasso", "ConstrainedLassoCV"):
        raise AttributeError(f"module 'mpiproj.lasso' has no attribute {name!r}")
    from mpiproj.errors import require

    require("sklearn", name, "scikit-learn")
    return getattr(_importlib.import_module("mpiproj.lasso.estimator"), name)
