"""The public functions of the Lasso."""

import dataclasses
import os
import warnings
import zlib
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mpiproj import arguments
from mpiproj.arguments import file_name
from mpiproj.errors import InputError, require
from mpiproj.kernels.libsvm import LARGEST_INDEX
from mpiproj.lasso.libsvm import read_table
from mpiproj.lasso.matrix import (
    Columns,
    columns_of,
    feature_labels,
    finite,
    in_column_order,
    in_row_order,
    spread,
)
from mpiproj.lasso.minibatch import minibatch
from mpiproj.lasso.objective import ZERO, LeastSquares, Point, stored
from mpiproj.lasso.spg import spg
from mpiproj.parallel.agreement import agree
from mpiproj.parallel.ranks import team_for
from mpiproj.parallel.team import Team
from mpiproj.projection import project
from mpiproj.result import SparseResult

SOLVERS = {"spg": 100_000, "minibatch": 100}
"""Each solver's default limit on steps."""


class ConvergenceWarning(UserWarning):
    """A fit stopped before its duality gap reached the tolerance.

    Examples
    --------
    >>> import warnings
    >>> from mpiproj.lasso import ConvergenceWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", ConvergenceWarning)
    """

    __module__ = "mpiproj.lasso"


@dataclasses.dataclass(frozen=True, eq=False)
class LassoResult:
    """A fitted model. `fit` and `fit_path` make it; its constructor is not public.

    Attributes
    ----------
    coefficients : SparseResult
        The non-zeros of x; under a communicator, those of this rank's features.
    intercept : float
        0 unless one was asked for.
    radius, objective, gap : float
        The objective is ``||A x + intercept - y||^2``, and the gap bounds its relative excess over the least.
    steps, nonzeros : int
        `nonzeros` counts those on all ranks.
    converged : bool
        Whether the gap is within the tolerance.

    Examples
    --------
    >>> from mpiproj import lasso
    >>> model = lasso.fit([[1, 0], [0, 1]], [2.0, 0.5], radius=1)
    >>> model.x.round(6), model.nonzeros, model.converged
    (array([1., 0.]), 1, True)
    """

    __module__ = "mpiproj.lasso"

    coefficients: SparseResult
    intercept: float
    radius: float
    objective: float
    gap: float
    steps: int
    nonzeros: int
    converged: bool
    _features: Any = dataclasses.field(default=(None, None), repr=False)

    @property
    def x(self) -> NDArray:
        """The coefficients as a new dense vector; under a communicator, this rank's block."""
        return self.coefficients.to_dense()

    def predict(self, A: Any, *, comm: Any = None) -> NDArray:
        """Compute ``A x + intercept``.

        Parameters
        ----------
        A : array_like or SciPy sparse matrix
            With the columns that this process gave to `fit`.
        comm : mpi4py.MPI.Comm, optional
            The communicator of the fit, if it had one.

        Returns
        -------
        ndarray
            One value a row, on every rank.

        Examples
        --------
        >>> from mpiproj import lasso
        >>> lasso.fit([[1, 0], [0, 1]], [2.0, 0.5], radius=1).predict([[3, 4]]).round(6)
        array([3.])
        """
        with team_for(comm).together() as team:
            columns, x = columns_of(in_column_order(A, self._features)), self.x
            [widths] = agree(team, {"call": "predict", "number of rows": columns.height}, columns.width)
            width = int(sum(widths))
            if (columns.width, width) != (x.size, self.coefficients.size):
                raise InputError(
                    f"A has {columns.width} columns here and {width} in all, but the model has {x.size} and "
                    f"{self.coefficients.size}; give it the columns and the comm of the fit"
                )
            return predictions_of(self, columns, team)


def predictions_of(model: LassoResult, columns: Columns, team: Team) -> NDArray:
    """For rows whose columns are split as in the fit. Collective."""
    x = model.coefficients
    which, values = stored(columns, Point(x.indices - x._offset, x.values))
    return team.sum(columns.times(which, values)) + model.intercept


@dataclasses.dataclass(frozen=True)
class Settings:
    """How to fit. The defaults for the minibatch solver are the paper's."""

    intercept: bool = False
    solver: str = "spg"
    tol: float = 1e-6
    max_steps: int | None = None
    batch_size: int = 128
    step_size: float = 0.05
    seed: int = 0
    positive: bool = False

    def check(self) -> int:
        """Refuse bad settings, and return the limit on steps."""
        if self.solver not in SOLVERS:
            raise InputError(f"unknown solver {self.solver!r}; choose from {', '.join(SOLVERS)}")
        if not isinstance(self.seed, int | np.integer) or self.seed < 0:
            raise InputError(f"seed must be a whole number that is not negative, not {self.seed!r}")
        arguments.switch(self.positive, "positive")
        arguments.number(self.tol, "tol")
        arguments.number(self.step_size, "step_size")
        arguments.count(self.batch_size, "batch_size")
        return (
            SOLVERS[self.solver] if self.max_steps is None else arguments.count(self.max_steps, "max_steps")
        )


def fit_columns(
    columns: Columns,
    y: NDArray,
    radii: list[float],
    settings: Settings,
    team: Team,
    warning: type[Warning] | None = None,
) -> list[LassoResult]:
    """Fit at each radius, from the smallest up, each starting where the last ended. Collective."""
    most = settings.check()
    if y.shape != (columns.height,) or not y.size:
        raise InputError(
            f"y has shape {y.shape} and A has {columns.height} rows; give one label for each of at least one row"
        )
    facts = {
        "call": "lasso",
        "radii": str(radii),
        "settings": str(settings),
        "checksum of y": zlib.crc32(y.data),
    }
    agree(team, facts)
    problem = LeastSquares(columns, y, bool(settings.intercept), team, bool(settings.positive))
    point, results = ZERO, {}
    for radius in sorted(set(radii)):
        if settings.solver == "spg":
            point, standing, steps = spg(problem, radius, point, settings.tol, most)
        else:
            shrink = lambda x, ball=problem.ball(radius): project(x, ball, comm=team, out=x)  # noqa: B008, E731
            x = minibatch(problem, shrink, most, settings.batch_size, settings.step_size, settings.seed)
            point = Point(used := np.flatnonzero(x), x[used])
            standing, steps = problem.standing(point, radius), most
        shape, offset = (problem.size,), problem.offset
        coefficients = SparseResult(
            point.features + offset, point.values, shape, standing.top, offset, (columns.width,)
        )
        figures = standing.intercept, radius, standing.objective, standing.gap, steps
        results[radius] = LassoResult(
            coefficients, *figures, team.combine(point.values.size), standing.gap <= settings.tol
        )
    for result in results.values():
        _warn_if_short(result, problem.at_zero, settings, warning or ConvergenceWarning)
    return [results[radius] for radius in radii]


def _warn_if_short(result: LassoResult, at_zero: float, settings: Settings, warning: type[Warning]) -> None:
    if result.converged:
        return
    message = f"at radius {result.radius:g} the fit stopped after {result.steps:,} steps"
    message += f", with a gap of {result.gap:.2g}, over the tolerance {settings.tol:g}"
    if result.objective > at_zero:
        message += f"; its objective {result.objective:.6g} is worse than that of x = 0, {at_zero:.6g}"
    remedy = (
        "it has stalled on rounding, and may be right already; try a smaller radius, or rescale the columns"
    )
    if result.steps >= settings.check():
        remedy = "allow more steps" if settings.solver == "spg" else "use the default solver, spg"
    warnings.warn(f"{message}; {remedy}", warning, stacklevel=5)


def _fit(A: Any, y: ArrayLike, radii: Any, settings: Settings, comm: Any) -> list[LassoResult]:
    with team_for(comm).together() as team:
        if not isinstance(radii, Iterable) or not (
            radii := [arguments.number(each, "radius") for each in radii]
        ):
            raise InputError("radii must be a sequence of at least one radius")
        labels = np.ascontiguousarray(finite(in_row_order(y, A), "y"))
        models = fit_columns(columns_of(A), labels, radii, settings, team)
        return [dataclasses.replace(model, _features=feature_labels(A)) for model in models]


def fit(
    A: Any,
    y: ArrayLike,
    radius: float = 1.0,
    *,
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
    return _fit(
        A,
        y,
        [radius],
        Settings(intercept, solver, tol, max_steps, batch_size, step_size, seed, positive),
        comm,
    )[0]


def fit_path(
    A: Any,
    y: ArrayLike,
    radii: Iterable[float],
    *,
    intercept: bool = False,
    positive: bool = False,
    tol: float = 1e-6,
    max_steps: int | None = None,
    comm: Any = None,
) -> list[LassoResult]:
    """Fit at several radii, each starting from the fit at the next smaller one.

    Parameters
    ----------
    A, y, intercept, positive, tol, max_steps, comm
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
    return _fit(A, y, radii, Settings(intercept, "spg", tol, max_steps, positive=positive), comm)


def first_index_of(zero_based: bool | None) -> int | None:
    if zero_based not in (None, True, False):
        raise InputError(f"zero_based must be True, False or None, not {zero_based!r}")
    return None if zero_based is None else int(not zero_based)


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
        table = read_table(file_name(path, "path"), first_index_of(zero_based), team)
        if n_features is not None:
            if not table.width <= arguments.count(n_features, "n_features") <= LARGEST_INDEX + 1:
                raise InputError(
                    f"n_features is {n_features:,}, but must be from {table.width:,}, the number in {path}, "
                    f"to {LARGEST_INDEX + 1:,}"
                )
            table = dataclasses.replace(table, width=int(n_features))
        (rows, features, values), width = (table.rows, table.features, table.values), table.width
        if team.size > 1:
            (rows, features, values), width = (columns := spread(table, team)).entries(), columns.width
        return sparse.csr_array((values, (rows, features)), shape=(table.labels.size, width)), table.labels
