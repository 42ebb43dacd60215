"""The Lasso on a working set of features, whose columns the ranks share out by rows.

Rank 0 takes the steps. A small working set has a Gram matrix, and its steps need no other rank. For a large one, the
others multiply their rows by each vector that rank 0 sends.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.blocks import offset_and_total
from mpiproj.lasso.by_rows import by_rows, joined
from mpiproj.lasso.objective import LeastSquares

T = TypeVar("T")

LARGEST_GRAM = 2048
"""Features. Their Gram matrix takes 32 MB."""

_DENSE_GAIN = 2
"""So many entries of a Gram matrix are multiplied in the time that a stored entry takes for both of its products."""


class Subproblem:
    """A working set that changes from round to round. What its features have in common with the last is kept."""

    def __init__(self, problem: LeastSquares) -> None:
        self.problem, self.team, self.height = problem, problem.team, problem.y.size
        self._rows_of = by_rows(problem.columns, self.team)
        self._which: NDArray | None = None
        self._gram, self._gram_features = np.empty((0, 0)), np.empty(0, np.int64)

    def choose(self, which: NDArray) -> None:
        """Work on these stored columns, in ascending order, and on those that the other ranks choose. Collective."""
        problem, team = self.problem, self.team
        if not team.combine(self._which is None or not np.array_equal(which, self._which), max):
            return
        self._which, self.rows = which, self._rows_of(which)
        self.first, self.size = offset_and_total(which.size, team)
        self._features = joined(problem.offset + problem.columns.features[which], team)
        self.sums = team.sum(self.rows.dots(np.ones(self.rows.height))) if problem.intercept else None
        work = team.combine(self.rows.work)
        self.steps_on_gram = self.size <= LARGEST_GRAM and self.size**2 <= _DENSE_GAIN * work

    def gram(self) -> NDArray:
        """Of the columns less their means, if there is an intercept; empty except on rank 0. Collective."""
        is_known = np.isin(self._features, self._gram_features)
        order, known = np.argsort(~is_known, kind="stable"), int(is_known.sum())
        rows = self.rows.gram_rows(order, known) if known < self.size else np.empty((0, self.size))
        rows = self.team.sum(rows.ravel(), to_all=False).reshape(rows.shape)
        if self.team.rank == 0:
            self._gram = self._assembled(order[known:], rows.take(np.argsort(order), 1))
        self._gram_features = self._features
        return self._gram

    def _assembled(self, new: NDArray, rows: NDArray) -> NDArray:
        """The last Gram matrix, rearranged for the present features, with the rows of the new ones put in."""
        if self.sums is not None:
            rows -= np.outer(self.sums[new], self.sums / self.height)
        if new.size == self.size:
            return rows
        sources = np.searchsorted(self._gram_features, self._features)  # any will do for a new feature
        gram = self._gram.take(sources, 0, mode="clip").take(sources, 1, mode="clip")
        gram[:, new], gram[new] = rows.T, rows
        return gram

    def _my_product(self, x: NDArray) -> NDArray:
        fitted = self.rows.times(x)
        return self.rows.dots(fitted if self.sums is None else fitted - self.sums @ x / self.height)

    def lead(self, work: Callable[[Callable[[NDArray], NDArray]], T]) -> T:
        """Run a function on rank 0, which may call ``x -> A' A x``, and give its result to all. Collective."""
        team = self.team
        if self.steps_on_gram:
            gram = self.gram()
            return team.decide(lambda: work(gram.dot))
        if team.size == 1:
            return work(self._my_product)

        def product(x: NDArray | None) -> NDArray | None:
            """None from rank 0 ends the others' loop."""
            return None if (x := team.broadcast(x)) is None else team.sum(self._my_product(x), to_all=False)

        result = None if team.rank else work(product)  # type: ignore[arg-type]
        while product(None) is not None:
            pass
        return team.broadcast(result)  # type: ignore[return-value]
