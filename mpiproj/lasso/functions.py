"""The public functions of the Lasso."""

import dataclasses
import os
import zlib
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mpiproj import arguments
from mpiproj.errors import InputError, require, warn
from mpiproj.kernels.libsvm import LARGEST_INDEX
from mpiproj.lasso.libsvm import LibsvmTable, read_table
from mpiproj.lasso.matrix import (
    Columns,
    columns_of,
    feature_labels,
    in_column_order,
    in_row_order,
    spread,
)
from mpiproj.lasso.minibatch import minibatch
from mpiproj.lasso.objective import ZERO, Evaluation, LassoProblem, Point, set_up_problem, stored_part
from mpiproj.lasso.samples import Samples, check_samples
from mpiproj.lasso.spg import spg, spg_of_least_norm
from mpiproj.parallel.agreement import agree, agreeing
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
        The objective is the weighted sum of the squares of ``A x + intercept - y``. The gap bounds its relative excess
        over the least.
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
            columns = columns_of(in_column_order(A, self._features))
            x = self.x
            with agreeing(team, {"call": "predict", "number of rows": columns.height}):
                _, width = team.locate(columns.width)
            if columns.width != x.size or width != self.coefficients.size:
                raise InputError(
                    f"A has {columns.width} columns here and {width} in all, but the model has {x.size} and "
                    f"{self.coefficients.size}; give it the columns and the comm of the fit"
                )
            own = self.coefficients
            return predict_rows(columns, Point(own.indices - own._offset, own.values), self.intercept, team)


def predict_rows(columns: Columns, point: Point, intercept: float, team: Team) -> NDArray:
    """For rows whose columns are split as in the fit. Collective."""
    which, values = stored_part(columns, point)
    return team.sum(columns.times(which, values)) + intercept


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
    least_norm: bool = False
    """Whether to take the exact fit of least norm, if there are many. A choice of radius needs that."""

    def check(self) -> None:
        """Refuse bad settings."""
        if self.solver not in SOLVERS:
            raise InputError(f"unknown solver {self.solver!r}; choose from {', '.join(SOLVERS)}")
        if not isinstance(self.seed, int | np.integer) or self.seed < 0:
            raise InputError(f"seed must be a whole number that is not negative, not {self.seed!r}")
        arguments.switch(self.positive, "positive")
        arguments.number(self.tol, "tol")
        arguments.number(self.step_size, "step_size")
        arguments.count(self.batch_size, "batch_size")
        if self.max_steps is not None:
            arguments.count(self.max_steps, "max_steps")

    @property
    def step_limit(self) -> int:
        """Of settings that have been checked."""
        return SOLVERS[self.solver] if self.max_steps is None else int(self.max_steps)


def _fit_by_minibatches(
    problem: LassoProblem, radius: float, settings: Settings
) -> tuple[Point, Evaluation, int]:
    """Run the paper's solver, and return what `spg` does. Collective."""
    ball = problem.ball(radius)

    def project_in_place(x: NDArray) -> None:
        project(x, ball, comm=problem.team, out=x)

    steps = settings.step_limit
    x = minibatch(problem, project_in_place, steps, settings.batch_size, settings.step_size, settings.seed)
    support = np.flatnonzero(x)
    point = Point(support, x[support])
    return point, problem.evaluate(point, radius), steps


def solve(
    problem: LassoProblem, radius: float, start: Point, settings: Settings
) -> tuple[Point, Evaluation, int]:
    """The point that the solver finds, how good it is, and the steps. Collective."""
    if settings.solver == "spg":
        solver = spg_of_least_norm if settings.least_norm else spg
        return solver(problem, radius, start, settings.tol, settings.step_limit)
    return _fit_by_minibatches(problem, radius, settings)


def _as_coefficients(problem: LassoProblem, point: Point, tau: float) -> SparseResult:
    return SparseResult(
        indices=point.features + problem.offset,
        values=point.values,
        shape=(problem.size,),
        tau=tau,
        offset=problem.offset,
        piece_shape=(problem.columns.width,),
    )


def fit_samples(
    samples: Samples,
    radii: list[float],
    settings: Settings,
    team: Team,
    warning: type[Warning] | None = None,
) -> list[LassoResult]:
    """Fit at each radius, from the smallest up, each starting where the last ended. Collective.

    Returns the fits in the order of `radii`. One that stops short gives a `warning`, by default a `ConvergenceWarning`.
    """
    settings.check()
    facts = {
        "call": "lasso",
        "radii": str(radii),
        "settings": str(settings),
        "checksum of y": zlib.crc32(samples.y.data),
        "checksum of sample_weight": None if samples.weights is None else zlib.crc32(samples.weights.data),
    }
    agree(team, facts)
    problem = set_up_problem(
        samples, team, intercept=bool(settings.intercept), positive=bool(settings.positive)
    )
    point = ZERO
    models = {}
    for radius in sorted(set(radii)):
        point, evaluation, steps = solve(problem, radius, point, settings)
        models[radius] = LassoResult(
            coefficients=_as_coefficients(problem, point, tau=evaluation.steepest_rate),
            intercept=evaluation.intercept,
            radius=radius,
            objective=evaluation.objective,
            gap=evaluation.gap,
            steps=steps,
            nonzeros=team.combine(point.values.size),
            converged=evaluation.gap <= settings.tol,
        )
        warn_of_stopping_short(problem, radius, evaluation, steps, settings, warning)
    return [models[radius] for radius in radii]


def warn_of_stopping_short(
    problem: LassoProblem,
    radius: float,
    evaluation: Evaluation,
    steps: int,
    settings: Settings,
    warning: type[Warning] | None,
) -> None:
    """If a fit has not converged, say why, and give a way out."""
    if evaluation.gap <= settings.tol:
        return
    message = f"at radius {radius:g} the fit stopped after {steps:,} steps"
    message += f", with a gap of {evaluation.gap:.2g}, over the tolerance {settings.tol:g}"
    if evaluation.objective > problem.objective_at_zero:
        message += f"; its objective {evaluation.objective:.6g} is worse than that of x = 0"
        message += f", {problem.objective_at_zero:.6g}"
    if steps < settings.step_limit:
        remedy = "it has stalled on rounding, and may be right already; try a smaller radius, or rescale the columns"
    elif settings.solver == "spg":
        remedy = "allow more steps"
    else:
        remedy = "use the default solver, spg"
    warn(f"{message}; {remedy}", warning or ConvergenceWarning)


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
