"""The Lasso on a working set of features, whose columns the ranks share out by rows.

Rank 0 takes the steps. A small working set has a Gram matrix, and its steps need no other rank. For a large one, the
others multiply their rows by each vector that rank 0 sends.
"""

import copy
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.blocks import offset_and_total, share_edges
from mpiproj.kernels import sparse
from mpiproj.lasso.matrix import Columns, Dense, Sparse
from mpiproj.lasso.objective import LeastSquares
from mpiproj.parallel.team import Team


class Rows(NamedTuple):
    """Some columns of a block, as a matrix of their own."""

    columns: Columns
    which: NDArray

    @property
    def height(self) -> int:
        return self.columns.height

    @property
    def work(self) -> int:
        return self.columns.count(self.which)

    def times(self, x: NDArray) -> NDArray:
        return self.columns.times(self.which, x)

    def dots(self, r: NDArray) -> NDArray:
        return self.columns.dots(self.which, r)

    def gram_rows(self, order: NDArray, first: int) -> NDArray:
        """The rows from `first` on of the Gram matrix of the columns in this order."""
        return self.columns.gram_rows(self.which[order], first)


def joined(values: NDArray, team: Team) -> NDArray:
    """All ranks' values, on each. Collective."""
    return team.broadcast(team.gather([values])[0])


def _dense_rows(columns: Dense, team: Team, which: NDArray) -> Rows:
    part = columns.array if which.size == columns.width else columns.array[:, which]
    if team.size > 1:
        heights = np.diff(share_edges(columns.height, team.size))
        widths = np.array(team.meet(which.size)[0], int)
        [flat] = team.exchange([part.ravel()], heights * which.size)
        pieces = np.split(flat, np.cumsum(widths * heights[team.rank])[:-1])
        part = np.hstack(
            [each.reshape(heights[team.rank], width) for each, width in zip(pieces, widths, strict=True)]
        )
    return Rows(Dense(part), np.arange(part.shape[1]))


def _extended(array: NDArray, more: NDArray) -> NDArray:
    """An array of which there is no view, grown in place. For a long one, the system moves pages and copies nothing."""
    if not array.size:
        return more
    array.resize(array.size + more.size, refcheck=False)
    array[array.size - more.size :] = more
    return array


class _SparseRows:
    """Keeps its rows of every column chosen so far, as most are chosen again. So no entry travels twice."""

    def __init__(self, columns: Sparse, team: Team) -> None:
        self.columns, self.team, self.edges = columns, team, np.array(share_edges(columns.height, team.size))
        self.slots = np.full(columns.features.size, -1)  # where all ranks keep each of this one's columns
        self.kept = copy.copy(columns)  # unlike the constructor, this allows columns with no entry
        self.kept.columns = np.zeros(1, np.int64), np.empty(0, np.int32), np.empty(0)
        self.kept.height = int(np.diff(self.edges)[team.rank])

    def _send(self, which: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """The lengths, rows and values of this rank's part of all ranks' chosen columns."""
        team, size = self.team, self.columns.count(which)
        counts = np.zeros((team.size + 1, which.size), np.int64)
        rows, values = np.empty(size, np.int32), np.empty(size)
        sparse.split(*self.columns.columns, which, self.edges, counts, rows, values)
        [lengths] = team.exchange([counts[:-1].ravel()], np.full(team.size, which.size))
        rows, values = team.exchange([rows, values], counts[:-1].sum(axis=1))
        return lengths, rows, values

    def __call__(self, which: NDArray) -> Rows:
        new, (starts, rows, values) = which[self.slots[which] < 0], self.kept.columns
        self.slots[new] = starts.size - 1 + offset_and_total(new.size, self.team)[0] + np.arange(new.size)
        lengths, more_rows, more_values = self._send(new)
        starts = np.concatenate([starts, starts[-1] + np.cumsum(lengths)])
        self.kept.columns = starts, _extended(rows, more_rows), _extended(values, more_values)
        return Rows(self.kept, joined(self.slots[which], self.team))


def _as_sparse(columns: Dense) -> Sparse:
    """With its zeros stored, so that the stored columns keep their positions."""
    height, width = columns.array.shape
    rows = np.tile(np.arange(height, dtype=np.int32), width)
    return Sparse((np.arange(width + 1) * height, rows, columns.array.flatten("F")), height, width)


def by_rows(columns: Columns, team: Team) -> Callable[[NDArray], Rows]:
    """A collective function that gives this rank an equal share of the rows of all ranks' chosen stored columns."""
    has_sparse = team.combine(isinstance(columns, Sparse), max)
    if isinstance(columns, Dense):
        if not has_sparse:
            return functools.partial(_dense_rows, columns, team)
        columns = _as_sparse(columns)
    assert isinstance(columns, Sparse)
    return _SparseRows(columns, team) if team.size > 1 else functools.partial(Rows, columns)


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
