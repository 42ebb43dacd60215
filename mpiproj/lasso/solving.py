"""The settings of a Lasso, and its fits at given radii by either solver."""

import dataclasses
import zlib

import numpy as np
from numpy.typing import NDArray

from mpiproj import arguments
from mpiproj.errors import InputError, warn
from mpiproj.lasso.fitted import LassoResult
from mpiproj.lasso.minibatch import minibatch
from mpiproj.lasso.objective import ZERO, Evaluation, LassoProblem, Point, set_up_problem
from mpiproj.lasso.samples import Samples
from mpiproj.lasso.spg import spg, spg_of_least_norm
from mpiproj.parallel.agreement import agree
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
