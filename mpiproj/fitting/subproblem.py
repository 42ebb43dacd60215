"""The Lasso on a working set of features, whose columns the ranks share out by rows.

Rank 0 takes the steps. A small working set has a Gram matrix, and its steps need no other rank. For a large one, the
others multiply their rows by each vector that rank 0 sends.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from mpiproj.fitting.problem import LeastSquares
from mpiproj.vectors.blocks import place

T = TypeVar("T")

LARGEST_GRAM = 2048
"""Features. Their Gram matrix takes 32 MB."""

_DENSE_GAIN = 2
"""So many entries of a Gram matrix are multiplied in the time that a stored entry takes for both of its products."""


class Subproblem:
    """Making it moves the chosen stored columns of all ranks. Collective."""

    def __init__(self, problem: LeastSquares, which: NDArray) -> None:
        self.team, self.height, self.intercept = problem.team, problem.y.size, problem.intercept
        self.first, self.size = place(which.size, self.team)
        self.rows = problem.columns.by_rows(which, self.team)
        self.sums = self.team.sum(self.rows.dots(np.ones(self.rows.height))) if self.intercept else None
        self.steps_on_gram = self.size <= LARGEST_GRAM and self.size**2 <= _DENSE_GAIN * self.team.combine(
            self.rows.work
        )

    @functools.cached_property
    def gram(self) -> NDArray:
        """Of the columns less their means, if there is an intercept. Collective."""
        gram = self.team.sum(self.rows.gram().ravel()).reshape(self.size, self.size)
        return gram if self.sums is None else gram - np.outer(self.sums, self.sums / self.height)

    def _my_product(self, x: NDArray) -> NDArray:
        fitted = self.rows.times(x)
        return self.rows.dots(fitted if self.sums is None else fitted - self.sums @ x / self.height)

    def lead(self, work: Callable[[Callable[[NDArray], NDArray]], T]) -> T:
        """Run a function on rank 0, which may call ``x -> A' A x``, and give its result to all. Collective."""
        team = self.team
        if self.steps_on_gram:
            gram = self.gram
            return team.decide(lambda: work(gram.dot))
        if team.size == 1:
            return work(self._my_product)

        def product(x: NDArray | None) -> NDArray | None:
            """None from rank 0 ends the others' loop."""
            return None if (x := team.broadcast(x)) is None else team.sum(self._my_product(x))

        result = None if team.rank else work(product)  # type: ignore[arg-type]
        while product(None) is not None:
            pass
        return team.broadcast(result)  # type: ignore[return-value]
