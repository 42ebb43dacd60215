"""The one problem that every set hands to a method, the threshold that comes back, and the result made from that."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.blocks import Block, Chunk
from mpiproj.errors import out_of_range
from mpiproj.kernels.nonzeros import count_nonzeros, nonzeros
from mpiproj.kernels.warm import before_any_call
from mpiproj.parallel.team import Team


class Problem(NamedTuple):
    """Find the tau with ``sum(w * clip(d - tau * w, lower, upper)) == radius``; by default the bounds are 0, inf.

    That is of the block's standard entries. If it has a centre, the radius counts from their lower bounds.
    """

    block: Block
    radius: float
    magnitudes: bool = False
    """Whether to take the magnitudes of d."""
    at_most: bool = False
    """Whether tau is 0 if the sum there is within the radius."""
    own_radius: bool = False
    """Whether the radius is the block's own sum, which only changes the words of an error."""

    @property
    def bounded(self) -> bool:
        return self.block.bounded

    @property
    def centered(self) -> bool:
        return self.block.columns.center is not None

    @property
    def is_exact(self) -> bool:
        """Whether there are neither weights nor bounds. Such a problem is solved exactly, on a grid."""
        return not (self.block.weighted or self.block.bounded)


class Support(NamedTuple):
    """Entries of a block among which are all that end up non-zero, and their positions, in no set order."""

    places: NDArray
    chunk: Chunk


class ChunkCounts(NamedTuple):
    """What became of each entry of a plain block in a pass. Once tau is known it tells how many are non-zero."""

    marks: tuple[float, float, float]
    """The values `low`, `tie` and `high`. Entries up to `low` were dropped."""
    counted: dict[int, tuple[int, int]]
    """By the start of a chunk: its entries that equal `tie`, and those from `high` on."""
    kept: Support
    """All others."""


class Check(NamedTuple):
    """How well a threshold solves a problem with bounds, whose terms cancel."""

    residual: float
    """The sum less the radius."""
    size: float
    """At most the sum of the terms' magnitudes."""
    noise: float
    """The size of the sums that the residual was taken from, and whose rounding it carries."""
    slope: float


class Threshold(NamedTuple):
    """tau, as floats to be subtracted in turn, since one float may not hold enough of its digits."""

    terms: tuple[float, ...]
    support: Support | None = None
    chunk_counts: ChunkCounts | None = None
    check: Check | None = None
    largest_parameter: float = math.inf
    """With bounds or a metric: at least each ``w / metric``, and each magnitude that a bound forces on an entry."""

    @property
    def tau(self) -> float:
        tau = sum(reversed(self.terms)) + 0.0
        if not math.isfinite(tau):
            raise out_of_range()
        return tau

    @property
    def array(self) -> NDArray:
        return np.array(self.terms, np.float64)


FindThreshold = Callable[[Problem, Team], Threshold]
"""A method. Collective."""


class Bracket(NamedTuple):
    """Where tau is expected. Entries whose ratio is `tie` are counted, not kept; sums are taken at `origin`."""

    start: float
    stop: float
    tie: float = math.nan
    origin: float = math.nan


class Warm:
    """What a projector brings to a search. `kernels.warm` explains both fields."""

    def __init__(self) -> None:
        self.memory = before_any_call()
        self.open_from = math.inf


_LIMITS = {
    limits.dtype.itemsize: (float(limits.max), float(limits.max) * float(limits.eps) / 8)
    for limits in (np.finfo(np.float32), np.finfo(np.float64))
}
"""By a float's size: the largest one, and a number so small that adding it to any cannot overflow."""


def may_overflow(problem: Problem, threshold: Threshold) -> bool:
    """Whether an entry of the result might pass the largest number of its type."""
    largest, harmless = _LIMITS[problem.block.dtype.itemsize]
    if problem.bounded or problem.block.columns.metric is not None:
        # An entry stays under its bounds' size, or under that of d and its move.
        return threshold.largest_parameter * max(abs(threshold.tau), 1) > harmless
    if problem.is_exact:
        return problem.radius > largest / 2
    # It is at most radius / w, and has gained -tau * w.
    return -threshold.tau / largest * problem.radius > harmless


class Solution(NamedTuple):
    """A projection whose threshold is known, ready to be written a chunk at a time."""

    tau: float
    rebuild: Callable[[Chunk, int, NDArray], None]
    """``rebuild(chunk, start, out)`` writes the result for a chunk of the block. `out` may be the chunk's own d."""
    support: Support | None = None
    chunk_counts: ChunkCounts | None = None
    may_overflow: bool = False
    gives_nan: bool = False
    """Whether entries outside the support are NaN, not 0."""


class SparseEntries(NamedTuple):
    """Non-zeros of a result, with their ascending indices in the block."""

    indices: NDArray
    values: NDArray


def count_stored(v: NDArray) -> int:
    """The entries of a vector that a sparse result would hold."""
    if v.dtype.kind == "c":
        indices, _ = nonzeros(v, 0)
        return indices.size
    return count_nonzeros(v)


def _result_for(chunk: Chunk, solution: Solution, start: int = 0) -> NDArray:
    v = np.empty_like(chunk.d)
    solution.rebuild(chunk.frozen(), start, v)
    return v


def dense_chunk(block: Block, solution: Solution, start: int, stop: int) -> NDArray:
    """A range of the result."""
    return _result_for(block.read(start, stop), solution, start)


def sparse_chunk(block: Block, solution: Solution, start: int, stop: int) -> SparseEntries:
    """The non-zeros in a range of the result."""
    v = dense_chunk(block, solution, start, stop)
    return SparseEntries(*nonzeros(v, start))


def refuse_overflow(block: Block, solution: Solution, team: Team) -> None:
    """Where the result might overflow, try it before anything is written. Collective."""
    if not solution.may_overflow:
        return

    def is_finite(start: int, stop: int, thread: int) -> bool:
        chunk = block.read(start, stop)
        v = _result_for(chunk, solution, start)
        return bool((np.isfinite(v) | np.isnan(chunk.d)).all())

    [overflows] = team.maxima(not all(block.sweep(team, is_finite)))
    if overflows:
        raise out_of_range()


def entries_from_support(solution: Solution) -> SparseEntries | None:
    """This rank's non-zeros with no pass over d, if the search kept all entries that can be non-zero."""
    if solution.support is None:
        return None
    places, chunk = solution.support
    which, values = nonzeros(_result_for(chunk, solution), 0)
    order = np.argsort(places[which], kind="stable")
    return SparseEntries(places[which[order]], values[order])


def counts_from_search(block: Block, solution: Solution, team: Team) -> dict[int, int] | None:
    """The number of non-zeros in each chunk, by its start, if the search's counts settle that. Alike on all ranks."""
    if solution.chunk_counts is None:
        return None
    marks, counted, (places, kept) = solution.chunk_counts
    # The result never falls as an entry rises, so the low and high marks speak for all entries beyond them.
    with np.errstate(all="ignore"):
        low_is_stored, tie_is_stored, high_is_stored = (
            _result_for(Chunk(np.array(marks, kept.d.dtype)), solution) != 0
        )
    if low_is_stored or not high_is_stored:
        return None
    step = block.step(team)
    starts = range(0, block.length, step)
    stored_places = places[_result_for(kept, solution) != 0]
    counts = np.bincount(stored_places // step, minlength=len(starts))
    for start, (ties, over) in counted.items():
        counts[start // step] += over + ties if tie_is_stored else over
    return dict(zip(starts, counts.tolist(), strict=True))


def sparse_piece(block: Block, solution: Solution, team: Team) -> SparseEntries:
    """This rank's non-zeros. Collective."""
    entries = entries_from_support(solution)
    if entries is not None:
        return entries
    parts = block.buffered().sweep(team, lambda start, stop, _: sparse_chunk(block, solution, start, stop))
    parts.append(sparse_chunk(block, solution, 0, 0))  # gives the types, if the block is empty
    indices = np.concatenate([part.indices for part in parts])
    values = np.concatenate([part.values for part in parts])
    return SparseEntries(indices, values)


def write_dense(block: Block, solution: Solution, team: Team, out: NDArray | None) -> NDArray:
    """This rank's piece of the result, in a contiguous vector that may be d's own memory."""
    entries = None if solution.gives_nan else entries_from_support(solution)
    if entries is None:
        v = np.empty(block.length, block.dtype) if out is None else out
        block.sweep(
            team, lambda start, stop, _: solution.rebuild(block.read(start, stop), start, v[start:stop])
        )
        return v
    if out is None:
        v = np.zeros(block.length, block.dtype)  # the system gives these for free, until they are touched
    else:
        v = out
        block.sweep(team, lambda start, stop, _: v[start:stop].fill(0))
    v[entries.indices] = entries.values
    return v
