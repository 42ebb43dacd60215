"""The paper's solver: projected gradient steps of a fixed size on random batches of rows."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from mpiproj.errors import InputError
from mpiproj.files.generate import draw
from mpiproj.lasso.objective import LassoProblem, take_off_mean
from mpiproj.parallel.host import require_memory


def _draw_start(problem: LassoProblem, seed: int) -> NDArray:
    """This rank's block of the paper's start: half of the entries are from U[0, 1], and the others are 0."""
    first = problem.offset
    x = draw("uniform", problem.size, seed, part=(first, first + problem.columns.width))
    x *= 2
    x -= 1
    return np.maximum(x, 0, out=x)


def minibatch(
    problem: LassoProblem,
    project: Callable[[NDArray], object],
    steps: int,
    batch_size: int,
    step_size: float,
    seed: int,
) -> NDArray:
    """Take so many steps, and return this rank's block of x. `project` works in place. Collective."""
    columns = problem.columns
    team = problem.team
    require_memory(
        24 * columns.width, team, "the minibatch solver's dense x", "use the default solver, or more hosts"
    )
    x = _draw_start(problem, seed)
    random = np.random.default_rng([seed, 2**40])  # all ranks draw the same rows
    for done in range(steps):
        rows = np.sort(random.choice(columns.height, min(batch_size, columns.height), replace=False))
        # The batch's gradient is the sum of its rows, each times twice its residual.
        with np.errstate(all="ignore"):
            residual = team.sum(columns.rows_times(rows, x)) - problem.y[rows]
            if problem.intercept:
                take_off_mean(residual, problem.roots[rows])
            factors = -2 * step_size * residual
        if not np.isfinite(factors).all():
            raise InputError("the minibatch steps overflow; use a smaller step size, or the default solver")
        columns.add_rows(rows, factors, x)
        project(x)
        team.watch.advance("fitting", done + 1, steps)
    return x
