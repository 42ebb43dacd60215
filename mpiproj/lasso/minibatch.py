"""The paper's solver: projected gradient steps of a fixed size on random batches of rows."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from mpiproj.errors import InputError
from mpiproj.files.generate import draw
from mpiproj.lasso.objective import LeastSquares
from mpiproj.parallel.host import require_memory


def minibatch(
    problem: LeastSquares,
    project: Callable[[NDArray], object],
    steps: int,
    batch: int,
    step: float,
    seed: int,
) -> NDArray:
    """Run from the paper's start, half of whose entries are from U[0, 1]. `project` works in place. Collective."""
    columns, team = problem.columns, problem.team
    require_memory(
        24 * columns.width, team, "the minibatch solver's dense x", "use the default solver, or more hosts"
    )
    x = draw("uniform", problem.size, seed, part=(problem.offset, problem.offset + columns.width))
    x *= 2
    np.maximum(np.subtract(x, 1, out=x), 0, out=x)
    random = np.random.default_rng([seed, 2**40])
    for done in range(steps):
        rows = np.sort(random.choice(columns.height, min(batch, columns.height), replace=False))
        with np.errstate(all="ignore"):
            factors = -2 * step * problem.centred(team.sum(columns.rows_times(rows, x)) - problem.y[rows])
        if not np.isfinite(factors).all():
            raise InputError("the minibatch steps overflow; use a smaller step size, or the default solver")
        columns.add_rows(rows, factors, x)
        project(x)
        team.watch.advance("fitting", done + 1, steps)
    return x
