"""The sparse result, and the writing of a solved block, dense or sparse."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.blocks import Block, Chunk
from mpiproj.errors import out_of_range, require
from mpiproj.kernels.rebuild import count_nonzeros, nonzeros
from mpiproj.parallel.team import Team
from mpiproj.sets.description import Solution


class SparseResult:
    """The non-zero entries of a projection; under a communicator, those of this rank's piece.

    `project_sparse` and `load_result` make it; its constructor is not public.

    Attributes
    ----------
    indices : ndarray of int64
        Ascending positions in the whole vector, counted from 0 in C order.
    values : ndarray
        The entries there. None is 0, and those that would be NaN are left out.
    size : int
        The length of the whole vector.
    shape : tuple of int
        The shape of the whole input.
    tau : float or ndarray
        The threshold, rounded; of many vectors, one for each. Do not rebuild the result from it: with large
        entries that loses digits.

    Examples
    --------
    >>> import mpiproj
    >>> result = mpiproj.project_sparse([1.0, -1.0, 0.5])
    >>> result.indices, result.values, result.tau
    (array([0, 2]), array([0.75, 0.25]), 0.25)
    """

    __module__ = "mpiproj"

    def __init__(
        self,
        indices: NDArray,
        values: NDArray,
        shape: tuple[int, ...],
        tau: Any,
        offset: int = 0,
        piece_shape: tuple[int, ...] | None = None,
    ) -> None:
        self.indices, self.values, self.shape, self.tau = indices, values, shape, tau
        self.size = math.prod(shape)
        self._offset, self._piece_shape = offset, shape if piece_shape is None else piece_shape

    def __repr__(self) -> str:
        last = f"{self.tau.size} vectors" if np.ndim(self.tau) else f"tau {self.tau}"
        return f"<SparseResult: {self.values.size} non-zeros, shape {self.shape}, {last}>"

    def to_dense(self) -> NDArray:
        """Make an array of the result; under a communicator, of this rank's piece.

        Returns
        -------
        ndarray
            Shaped like the input, or like this rank's block of it.

        Examples
        --------
        >>> import mpiproj
        >>> mpiproj.project_sparse([1.0, -1.0, 0.5]).to_dense()
        array([0.75, 0.  , 0.25])
        """
        dense = np.zeros(self._piece_shape, self.values.dtype)
        dense.reshape(-1)[self.indices - self._offset] = self.values
        return dense

    def to_scipy(self) -> Any:
        """Make a SciPy sparse array of the whole shape; under a communicator it holds this rank's entries.

        Returns
        -------
        scipy.sparse.coo_array

        Examples
        --------
        >>> import mpiproj
        >>> mpiproj.project_sparse([[1.0, -1.0], [0.5, 0.0]]).to_scipy().nnz
        2
        """
        shape = self.shape or (1,)
        sparse = require("scipy.sparse", "to_scipy()")
        return sparse.coo_array((self.values.copy(), np.unravel_index(self.indices, shape)), shape=shape)


class Summary(dict[str, Any]):
    """What a job did: a dict whose keys are also attributes."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(name)
        return self[name]


def count_stored(v: NDArray) -> int:
    """The entries of a vector that a sparse result would hold."""
    return nonzeros(v, 0)[0].size if v.dtype.kind == "c" else count_nonzeros(v)


def _rebuilt(chunk: Chunk, solution: Solution, start: int = 0) -> NDArray:
    solution.rebuild(chunk.frozen(), start, v := np.empty_like(chunk.d))
    return v


def dense_chunk(block: Block, solution: Solution, start: int, stop: int) -> NDArray:
    """A range of the result."""
    return _rebuilt(block.read(start, stop), solution, start)


def refuse_overflow(block: Block, solution: Solution, team: Team) -> None:
    """Where the result might overflow, try it before anything is written. Collective."""

    def finite(start: int, stop: int, thread: int) -> bool:
        chunk = block.read(start, stop)
        return bool((np.isfinite(_rebuilt(chunk, solution, start)) | np.isnan(chunk.d)).all())

    if solution.may_overflow and not team.combine(all(block.sweep(team, finite)), min):
        raise out_of_range()


def from_support(block: Block, solution: Solution) -> tuple[NDArray, NDArray] | None:
    """The non-zeros' global indices and values, if the search kept all that can be non-zero."""
    if solution.support is None:
        return None
    places, chunk = solution.support
    which, values = nonzeros(_rebuilt(chunk, solution), 0)
    order = np.argsort(places[which], kind="stable")
    return places[which[order]] + block.offset, values[order]


def from_chunk_counts(block: Block, solution: Solution, team: Team) -> dict[int, int] | None:
    """The number of non-zeros in each chunk, by its start, if the search's counts settle that. Alike on all ranks."""
    if solution.chunk_counts is None:
        return None
    marks, counted, (places, kept) = solution.chunk_counts
    # The result never falls as an entry rises, so the ends speak for all entries beyond them.
    with np.errstate(all="ignore"):
        at_low, at_tie, at_high = _rebuilt(Chunk(np.array(marks, kept.d.dtype)), solution) != 0
    if at_low or not at_high:
        return None
    step = block.step(team)
    starts = range(0, block.length, step)
    counts = np.bincount(places[_rebuilt(kept, solution) != 0] // step, minlength=len(starts))
    for start, (ties, over) in counted.items():
        counts[start // step] += over + ties * at_tie
    return dict(zip(starts, counts.tolist(), strict=True))


def sparse_chunk(block: Block, solution: Solution, start: int, stop: int) -> tuple[NDArray, NDArray]:
    """The global indices and values of the non-zeros in a range of the result."""
    return nonzeros(dense_chunk(block, solution, start, stop), block.offset + start)


def sparse_piece(block: Block, solution: Solution, team: Team) -> tuple[NDArray, NDArray]:
    """The global indices and values of this rank's non-zeros. Collective."""
    if piece := from_support(block, solution):
        return piece
    parts = block.buffered().sweep(
        team, lambda start, stop, thread: sparse_chunk(block, solution, start, stop)
    )
    indices, values = map(np.concatenate, zip(sparse_chunk(block, solution, 0, 0), *parts, strict=True))
    return indices, values


def write_dense(block: Block, solution: Solution, team: Team, out: NDArray | None) -> NDArray:
    """This rank's piece of the result, in a contiguous vector that may be d's own memory. Collective."""
    piece, dtype = None if solution.gives_nan else from_support(block, solution), block.dtype
    v = out if out is not None else (np.zeros if piece else np.empty)(block.length, dtype)
    if not piece:
        block.sweep(
            team, lambda start, stop, _: solution.rebuild(block.read(start, stop), start, v[start:stop])
        )
        return v
    if out is not None:
        block.sweep(team, lambda start, stop, _: v[start:stop].fill(0))
    v[piece[0] - block.offset] = piece[1]
    return v
