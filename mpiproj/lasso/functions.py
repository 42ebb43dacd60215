"""The public functions of the Lasso."""

import dataclasses
import os
from collections.abc import Iterable
from typing import Any

from numpy.typing import ArrayLike, NDArray

from mpiproj import arguments
from mpiproj.errors import InputError, require
from mpiproj.kernels.libsvm import LARGEST_INDEX
from mpiproj.lasso.fitted import LassoResult
from mpiproj.lasso.libsvm import LibsvmTable, read_table
from mpiproj.lasso.matrix import (
    columns_of,
    feature_labels,
    in_row_order,
    spread,
)
from mpiproj.lasso.samples import check_samples
from mpiproj.lasso.solving import Settings, fit_samples
from mpiproj.parallel.ranks import team_for


def _checked_radii(radii: Any) -> list[float]:
    if isinstance(radii, Iterable):
        numbers = [arguments.number(radius, "radius") for radius in radii]
        if numbers:
            return numbers
    raise InputError("radii must be a sequence of at least one radius")


def _fit(
    A: Any, y: ArrayLike, sample_weight: Any, radii: Any, settings: Settings, comm: Any
) -> list[LassoResult]:
    with team_for(comm).together() as team:
        radii = _checked_radii(radii)
        samples = check_samples(
            columns_of(A), in_row_order(y, "y", A), in_row_order(sample_weight, "sample_weight", A, y)
        )
        models = fit_samples(samples, radii, settings, team)
        return [dataclasses.replace(model, _features=feature_labels(A)) for model in models]


def fit(
    A: Any,
    y: ArrayLike,
    radius: float = 1.0,
    *,
    sample_weight: ArrayLike | None = None,
    intercept: bool = False,
    positive: bool = False,
    solver: str = "spg",
    tol: float = 1e-6,
    max_steps: int | None = None,
    batch_size: int = 128,
    step_size: float = 0.05,
    seed: int = 0,
    comm: Any = None,
) -> LassoResult:
    """Minimise ``||A x - y||^2`` subject to ``sum(abs(x)) <= radius``.

    Parameters
    ----------
    A : array_like or SciPy sparse matrix
        Under `comm`, this rank's block of columns, with all rows; blocks follow in rank order.
    y : array_like
        One label a row, whole on every rank.
    radius : float, default 1
        The radius of the ball.
    sample_weight : array_like, optional
        The factor of each row's squared residual, whole on every rank. It is not negative, and 0 leaves a row out.
    intercept : bool, default False
        Also fit a constant, which the ball does not limit.
    positive : bool, default False
        Allow no coefficient under 0.
    solver : {"spg", "minibatch"}, default "spg"
        Spectral projected gradient with an active-set finish; or the paper's solver, which seldom converges.
    tol : float, default 1e-6
        The relative duality gap at which "spg" stops.
    max_steps : int, optional
        By default 100,000 for "spg" and 100 for "minibatch".
    batch_size, step_size, seed
        For "minibatch": the rows in a step, the factor of their summed gradient, and the random seed.
    comm : mpi4py.MPI.Comm, optional
        Makes the call collective.

    Returns
    -------
    LassoResult

    Warns
    -----
    ConvergenceWarning
        If the fit stops with a gap over `tol`.

    Examples
    --------
    >>> from mpiproj import lasso
    >>> model = lasso.fit([[1, 0], [0, 1], [1, 1]], [12.0, 10.0, 12.0], radius=5, intercept=True)
    >>> model.x.round(4) + 0, round(model.intercept, 4)
    (array([2., 0.]), 10.0)
    """
    settings = Settings(
        intercept=intercept,
        solver=solver,
        tol=tol,
        max_steps=max_steps,
        batch_size=batch_size,
        step_size=step_size,
        seed=seed,
        positive=positive,
    )
    [model] = _fit(A, y, sample_weight, [radius], settings, comm)
    return model


def fit_path(
    A: Any,
    y: ArrayLike,
    radii: Iterable[float],
    *,
    sample_weight: ArrayLike | None = None,
    intercept: bool = False,
    positive: bool = False,
    tol: float = 1e-6,
    max_steps: int | None = None,
    comm: Any = None,
) -> list[LassoResult]:
    """Fit at several radii, each starting from the fit at the next smaller one.

    Parameters
    ----------
    A, y, sample_weight, intercept, positive, tol, max_steps, comm
        As for `fit`.
    radii : iterable of float
        In any order.

    Returns
    -------
    list of LassoResult
        In the order of `radii`.

    Examples
    --------
    >>> from mpiproj import lasso
    >>> [model.nonzeros for model in lasso.fit_path([[1, 0], [0, 1]], [2.0, 0.5], [0, 1, 2])]
    [0, 1, 2]
    """
    settings = Settings(intercept=intercept, tol=tol, max_steps=max_steps, positive=positive)
    return _fit(A, y, sample_weight, radii, settings, comm)


def _first_index_of(zero_based: bool | None) -> int | None:
    if zero_based not in (None, True, False):
        raise InputError(f"zero_based must be True, False or None, not {zero_based!r}")
    if zero_based is None:
        return None
    return 0 if zero_based else 1


def _widened(table: LibsvmTable, n_features: int, path: str | os.PathLike) -> LibsvmTable:
    width = arguments.count(n_features, "n_features")
    if not table.width <= width <= LARGEST_INDEX + 1:
        raise InputError(
            f"n_features is {n_features:,}, but must be from {table.width:,}, the number in {path}, "
            f"to {LARGEST_INDEX + 1:,}"
        )
    return dataclasses.replace(table, width=width)


def read_libsvm(
    path: str | os.PathLike,
    *,
    n_features: int | None = None,
    zero_based: bool | None = None,
    comm: Any = None,
) -> tuple[Any, NDArray]:
    """Read a LIBSVM file, plain or compressed with bzip2, gzip or xz. Needs SciPy.

    Parameters
    ----------
    path : path
        The file.
    n_features : int, optional
        The number of columns; by default up to the file's largest index. Give a test file that of the training file,
        and its `zero_based` too if that was true.
    zero_based : bool, optional
        Whether the first feature is called 0, not 1. By default it is if an index 0 occurs.
    comm : mpi4py.MPI.Comm, optional
        Makes the call collective, and splits the columns as `fit` takes them.

    Returns
    -------
    A : scipy.sparse.csr_array
        Under `comm`, this rank's block of columns.
    y : ndarray
        The labels.

    Examples
    --------
    >>> from pathlib import Path
    >>> from mpiproj import lasso
    >>> _ = Path("rows.txt").write_text("1 1:0.5 3:2\\n-1 2:1\\n")
    >>> A, y = lasso.read_libsvm("rows.txt")
    >>> A.toarray().tolist(), y
    ([[0.5, 0.0, 2.0], [0.0, 1.0, 0.0]], array([ 1., -1.]))
    """
    with team_for(comm).together() as team:
        sparse = require("scipy.sparse", "read_libsvm()")
        table = read_table(arguments.file_name(path, "path"), _first_index_of(zero_based), team)
        if n_features is not None:
            table = _widened(table, n_features, path)
        height = table.labels.size
        if team.size == 1:
            A = sparse.csr_array((table.values, (table.rows, table.features)), shape=(height, table.width))
        else:
            columns = spread(table, team)
            rows, features, values = columns.entries()
            A = sparse.csr_array((values, (rows, features)), shape=(height, columns.width))
        return A, table.labels
