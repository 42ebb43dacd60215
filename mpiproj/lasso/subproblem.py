"""The Lasso on a working set of features, whose columns the ranks share out by rows.

Rank 0 takes the steps. A small working set has a Gram matrix, and its steps need no other rank. For a large one, the
others multiply their rows by each vector that rank 0 sends.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.blocks import share, share_edges
from mpiproj.kernels import sparse
from mpiproj.lasso.matrix import Columns, Dense, Lines, Sparse
from mpiproj.lasso.objective import LassoProblem
from mpiproj.parallel.team import Team

T = TypeVar("T")

GramProduct = Callable[[NDArray], NDArray]
"""``x -> A' A x``, where A has the working set's columns, less their means if there is an intercept."""

LARGEST_GRAM = 2048
"""Features. Their Gram matrix takes 32 MB."""

_DENSE_GAIN = 2
"""So many entries of a Gram matrix are multiplied in the time that a stored entry takes for both of its products."""


# From a rank's columns to its rows


class RowShare(NamedTuple):
    """This rank's rows of the whole working set: the columns `which` of `columns`."""

    columns: Columns
    which: NDArray


ShareRows = Callable[[NDArray], RowShare]
"""From this rank's chosen stored columns to an equal share of the rows of those of all ranks. Collective."""


def _gather_on_all(values: NDArray, team: Team) -> NDArray:
    """All ranks' values, on each. Collective."""
    [gathered] = team.gather([values])
    return team.broadcast(gathered)


def _share_dense_rows(columns: Dense, team: Team, which: NDArray) -> RowShare:
    """Collective."""
    array = columns.array if which.size == columns.width else columns.array[:, which]
    if team.size > 1:
        heights = np.diff(share_edges(columns.height, team.size))
        height = heights[team.rank]
        widths = team.all_lengths(which.size)
        # In C order the rows for each rank lie together. From each rank comes a block of its own width.
        [received] = team.exchange([array.ravel()], heights * which.size)
        blocks = np.split(received, np.cumsum(widths * height)[:-1])
        array = np.hstack([block.reshape(height, width) for block, width in zip(blocks, widths, strict=True)])
    return RowShare(Dense(array), np.arange(array.shape[1]))


def _extend(array: NDArray, more: NDArray) -> NDArray:
    """Grow in place an array of which there is no view. For a long one, the system moves pages and copies nothing."""
    if not array.size:
        return more
    old_size = array.size
    array.resize(old_size + more.size, refcheck=False)
    array[old_size:] = more
    return array


class SparseRowCache:
    """Keeps this rank's rows of every column chosen so far, as most are chosen again. So no entry travels twice."""

    def __init__(self, columns: Sparse, team: Team) -> None:
        self._columns = columns
        self._team = team
        self._edges = np.array(share_edges(columns.height, team.size))
        self._kept = Lines(np.zeros(1, np.int64), np.empty(0, np.int32), np.empty(0))
        # Where all ranks keep each of this one's columns, or -1.
        self._slots = np.full(columns.features.size, -1)

    def share_rows(self, which: NDArray) -> RowShare:
        """Collective."""
        team = self._team
        new = which[self._slots[which] < 0]
        # Every rank appends the new columns of all, in rank order. So a column has the same slot on each.
        kept_count = self._kept.starts.size - 1
        before, new_count = team.locate(new.size)
        self._slots[new] = kept_count + before + np.arange(new.size)
        self._fetch(new)

        # A column keeps its slot even if it has no entry in this rank's rows.
        height = int(self._edges[team.rank + 1] - self._edges[team.rank])
        width = kept_count + new_count
        kept = Sparse(self._kept, height, width, features=np.arange(width))
        return RowShare(kept, _gather_on_all(self._slots[which], team))

    def _fetch(self, new: NDArray) -> None:
        """Send each rank its rows of these columns, and keep what all ranks send to this one. Collective."""
        team = self._team
        starts, rows, values = self._columns.by_column
        size = self._columns.count_entries(new)
        cursors = np.zeros(new.size, np.int64)
        counts = np.zeros((team.size, new.size), np.int64)
        new_rows = np.empty(size, np.int32)
        new_values = np.empty(size)
        sparse.split(starts, rows, values, new, self._edges, cursors, counts, new_rows, new_values)
        [lengths] = team.exchange([counts.ravel()], np.full(team.size, new.size))
        new_rows, new_values = team.exchange([new_rows, new_values], counts.sum(axis=1))

        kept = self._kept
        self._kept = Lines(
            starts=np.concatenate([kept.starts, kept.starts[-1] + np.cumsum(lengths)]),
            places=_extend(kept.places, new_rows),
            values=_extend(kept.values, new_values),
        )


def _as_sparse(columns: Dense) -> Sparse:
    """With its zeros stored, so that the stored columns keep their positions."""
    height, width = columns.array.shape
    starts = np.arange(width + 1) * height
    rows = np.tile(np.arange(height, dtype=np.int32), width)
    return Sparse(Lines(starts, rows, columns.array.flatten("F")), height, width, columns.features)


def _choose_row_sharing(columns: Columns, team: Team) -> ShareRows:
    """All ranks must send their rows in the same form, so one sparse block makes all sparse. Collective."""
    any_is_sparse = team.combine(isinstance(columns, Sparse), max)
    if isinstance(columns, Dense):
        if not any_is_sparse:
            return functools.partial(_share_dense_rows, columns, team)
        columns = _as_sparse(columns)
    assert isinstance(columns, Sparse)
    if team.size == 1:
        return functools.partial(RowShare, columns)
    return SparseRowCache(columns, team).share_rows


# The working set


class Subproblem:
    """A working set that changes from round to round. What its features have in common with the last is kept.

    `set_up_subproblem` makes it, and `choose` sets these attributes.
    """

    size: int
    """The features of the working set, on all ranks."""
    first: int
    """Where this rank's features start among them."""
    steps_on_gram: bool
    """Whether a product with their Gram matrix is cheaper than one with their entries."""

    def __init__(self, problem: LassoProblem, share_rows: ShareRows) -> None:
        self._problem = problem
        self._team = problem.team
        self._own_roots = problem.roots[slice(*share(problem.y.size, self._team.rank, self._team.size))]
        self._share_rows = share_rows
        self._which: NDArray | None = None
        self._gram = np.empty((0, 0))
        self._gram_features = np.empty(0, np.int64)

    def choose(self, which: NDArray) -> None:
        """Work on these stored columns, in ascending order, and on those that the other ranks choose. Collective."""
        problem = self._problem
        team = self._team
        has_changed = self._which is None or not np.array_equal(which, self._which)
        if not team.combine(has_changed, max):
            return
        self._which = which
        self._rows = rows = self._share_rows(which)
        self.first, self.size = team.locate(which.size)
        self._features = _gather_on_all(problem.offset + problem.columns.features[which], team)
        self._column_sums = None
        if problem.intercept:
            self._column_sums = team.sum(rows.columns.dots(rows.which, self._own_roots))
        entries = team.combine(rows.columns.count_entries(rows.which))
        self.steps_on_gram = self.size <= LARGEST_GRAM and self.size**2 <= _DENSE_GAIN * entries

    def gram(self) -> NDArray:
        """Of the columns less their means, if there is an intercept; empty except on rank 0. Collective."""
        # Only the rows of features that the last Gram matrix lacks are computed, so those features are put last.
        is_known = np.isin(self._features, self._gram_features)
        known_count = int(is_known.sum())
        order = np.argsort(~is_known, kind="stable")
        if known_count < self.size:
            new_rows = self._rows.columns.gram_rows(self._rows.which[order], known_count)
        else:
            new_rows = np.empty((0, self.size))
        new_rows = self._team.sum(new_rows.ravel(), to_all=False).reshape(new_rows.shape)
        if self._team.rank == 0:
            in_feature_order = new_rows.take(np.argsort(order), axis=1)
            self._gram = self._updated_gram(order[known_count:], in_feature_order)
        self._gram_features = self._features
        return self._gram

    def array(self) -> NDArray:
        """The columns less their means, if there is an intercept; empty except on rank 0. Collective."""
        rows = self._rows.columns.to_array(self._rows.which)
        if self._column_sums is not None:
            rows -= np.outer(self._own_roots, self._column_sums / self._problem.total_weight)
        [entries] = self._team.gather([rows.ravel()])
        return entries.reshape(-1, self.size)

    def _updated_gram(self, new: NDArray, new_rows: NDArray) -> NDArray:
        """The last Gram matrix, rearranged for the present features, with the rows of the new ones put in."""
        sums = self._column_sums
        if sums is not None:
            new_rows -= np.outer(sums[new], sums / self._problem.total_weight)
        if new.size == self.size:
            return new_rows
        sources = np.searchsorted(self._gram_features, self._features)  # any will do for a new feature
        gram = self._gram.take(sources, axis=0, mode="clip").take(sources, axis=1, mode="clip")
        gram[:, new] = new_rows.T
        gram[new] = new_rows
        return gram

    def _own_product(self, x: NDArray) -> NDArray:
        """What this rank's rows add to the `GramProduct`."""
        columns, which = self._rows
        fitted = columns.times(which, x)
        if self._column_sums is not None:
            fitted -= self._column_sums @ x / self._problem.total_weight * self._own_roots
        return columns.dots(which, fitted)

    def _request_product(self, x: NDArray) -> NDArray:
        """The `GramProduct` on rank 0, while the others are in `_serve_products`. Collective."""
        x = self._team.broadcast(x)
        return self._team.sum(self._own_product(x), to_all=False)

    def _serve_products(self) -> None:
        """Multiply each vector that rank 0 sends, until it sends None. Collective."""
        x: NDArray | None
        while (x := self._team.broadcast(None)) is not None:
            self._team.sum(self._own_product(x), to_all=False)

    def run_on_rank_0(self, solve: Callable[[GramProduct], T]) -> T:
        """Run a function that may call the `GramProduct`, and give its result to all ranks. Collective."""
        team = self._team
        if self.steps_on_gram:
            gram = self.gram()
            return team.decide(lambda: solve(gram.dot))
        if team.size == 1:
            return solve(self._own_product)

        def lead() -> T:
            result = solve(self._request_product)
            team.broadcast(None)
            return result

        if team.rank != 0:
            self._serve_products()
        return team.decide(lead)


def set_up_subproblem(problem: LassoProblem) -> Subproblem:
    """A subproblem that has no working set yet. Collective."""
    return Subproblem(problem, _choose_row_sharing(problem.columns, problem.team))
