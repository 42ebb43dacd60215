"""Chosen columns of all ranks, shared out by their rows."""

import copy
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.blocks import offset_and_total, share_edges
from mpiproj.kernels import sparse
from mpiproj.lasso.matrix import Columns, Dense, Sparse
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
