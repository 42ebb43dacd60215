"""The local step of `auto`: one pass over a block against a bracket, in bounded memory."""

import dataclasses
import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.errors import BadEntryError
from mpiproj.kernels import newton, rows
from mpiproj.methods.auto.sums import Bracket, Grid, Sums
from mpiproj.methods.problem import Line, Problem
from mpiproj.parallel.team import Team
from mpiproj.vectors.blocks import Chunk, join

CAPACITY = 1 << 21
"""The most entries that a rank keeps from a file. Of an array in memory it may keep a sixteenth."""


@dataclasses.dataclass
class PassTotals:
    """What a pass has learnt. The totals of threads and ranks add up."""

    over: Line
    """The entries that have no kink inside the bracket."""
    sums: list[Fraction]
    """What the entries inside add to the sum at each of `Sieve.points`."""
    inside: int
    tie_mass: Fraction
    low: float
    """The bracket's low end, or a higher one that is certain."""
    top: float
    """The largest entry over the low end."""
    thinning: int
    """Only one in ``2**thinning`` of the entries inside was kept."""
    has_zero_weight: bool
    """Whether some weight is 0."""

    def __add__(self, other: "PassTotals") -> "PassTotals":
        return PassTotals(
            self.over + other.over,
            [a + b for a, b in zip(self.sums, other.sums, strict=True)],
            self.inside + other.inside,
            self.tie_mass + other.tie_mass,
            max(self.low, other.low),
            max(self.top, other.top),
            max(self.thinning, other.thinning),
            self.has_zero_weight or other.has_zero_weight,
        )


def points(bracket: Bracket, grid: Grid) -> list[float]:
    """The values of t at which a pass gives the whole sum."""
    return [t for t in (bracket.low, grid.snap(bracket.tie), bracket.high) if math.isfinite(t)]


class Sieve:
    """One thread's part of a pass.

    If the bracket is open above, its low end rises now and then to the threshold of what has been kept,
    which cannot exceed tau. If the buffer fills all the same, the kept entries are added into the sums
    and thinned to a sample, from which the next pass gets a far narrower bracket.
    """

    def __init__(self, problem: Problem, grid: Grid, bracket: Bracket, capacity: int, step: int) -> None:
        self.problem, self.grid, self.bracket, self.capacity = problem, grid, bracket, capacity
        self.sums = Sums(problem, grid, bracket)
        self.at_points = [Sums(problem, grid, Bracket(t, t)) for t in points(bracket, grid)]
        block = problem.block
        room = min(block.length, capacity + step)
        self.buffers = (empty := block.read(0, 0)).like(np.empty(room, array.dtype) for array in empty.arrays)
        self.open_above = bracket.high == math.inf and not problem.bounded
        self.counted: dict[int, tuple[int, int]] = {}
        self.counts_chunks = problem.is_exact and block.on_disk
        self.places = np.empty(room, np.int64) if self.open_above or self.counts_chunks else None
        self.scratch = np.empty(min(block.length, step), np.int32)
        self.size = self.summed = self.inside = self.thinning = 0
        self.limit = min(capacity, max(1 << 16, block.length >> 7)) if self.open_above else capacity

    @property
    def kept(self) -> Chunk:
        return self.buffers.pick(slice(self.size))

    def feed(self, start: int, stop: int) -> float:
        """Sift a range of the block, and return a bound on its ratios."""
        chunk = self.problem.block.read(start, stop)
        count, good, bound = self.sums.add(chunk, self.scratch, self.buffers.d[self.size :])
        if self.counts_chunks:
            self.counted[start] = int(self.sums.ties[-1]), int(self.sums.masses[-1])
        if not good:
            raise BadEntryError
        if count:
            places, new = self.scratch[:count], slice(self.size, self.size + count)
            for buffer, array in zip(self.buffers.arrays[1:], chunk.arrays[1:], strict=True):
                np.take(array, places, out=buffer[new], mode="clip")
            if self.places is not None:
                np.add(places, np.int64(start), out=self.places[new])
            self.size += count
            if self.size > self.limit and self.open_above and not self.thinning:
                self._raise_low()
                self.limit = min(self.capacity, max(self.limit, 4 * self.size))
            if self.thinning or self.size > self.limit:
                self.thin(max(self.thinning, 1))
            while self.thinning and self.size > self.capacity // 4:
                self.thin(self.thinning + 1)
        return bound

    def _retain(self, first: int, which: NDArray) -> None:
        """Of the entries from `first` on, keep those marked."""
        chosen = np.flatnonzero(which) + first
        for buffer in (*self.buffers.arrays, *([] if self.places is None else [self.places])):
            buffer[first : first + chosen.size] = buffer[chosen]
        self.size = first + chosen.size

    def _raise_low(self) -> None:
        d, w, _, _ = self.kept.frozen()
        magnitudes, x, terms = self.problem.magnitudes, np.empty(d.size), np.empty(newton.MOST_TERMS)
        count = rows.find_terms(
            d, w, magnitudes, self.problem.at_most, self.problem.radius * (1 + 1e-9), x, terms
        )
        low = self.grid.down(self.grid.down(self.grid.snap(float(terms[0]))))
        if count and low > self.sums.low:
            self.sums.low = low
            x[:] = np.abs(d) if magnitudes else d
            newton.shift(x, w, low)
            self._retain(0, x > 0)

    def _add_new(self) -> None:
        new = self.buffers.pick(slice(self.summed, self.size)).frozen()
        for sums in self.at_points:
            if self.problem.bounded or sums.low < self.bracket.high:
                sums.add(new, np.empty(new.d.size, np.int32), np.empty_like(new.d))
        self.inside += self.size - self.summed
        self.summed = self.size

    def thin(self, thinning: int) -> None:
        """Keep a random one in ``2**thinning`` of the entries inside."""
        sampled = self.summed if self.thinning else 0
        self._add_new()
        random = np.random.default_rng([self.inside, self.thinning]).random
        self._retain(sampled, random(self.size - sampled, np.float32) < 2.0**-self.thinning)
        if thinning > self.thinning:
            self._retain(0, random(self.size, np.float32) < 2.0 ** (self.thinning - thinning))
        self.summed, self.thinning = self.size, thinning

    def totals(self) -> PassTotals:
        if self.open_above and not self.thinning and self.size > 64:
            self._raise_low()
        self._add_new()
        sums = self.sums
        values = [point.line().at(point.low) for point in self.at_points]
        ties = sums.tie_mass()
        return PassTotals(
            sums.line(), values, self.inside, ties, sums.low, sums.top, self.thinning, sums.has_zero_weight
        )


class PassResult(NamedTuple):
    """A pass over all ranks' blocks: the totals, and what this rank kept and counted."""

    totals: PassTotals
    kept: Chunk
    places: NDArray | None
    counted: dict[int, tuple[int, int]] | None


def sift_block(
    problem: Problem,
    grid: Grid,
    bracket: Bracket,
    chunk_maxima: dict[int, float],
    team: Team,
    label: str | None,
) -> PassResult:
    """Make one pass. `chunk_maxima` holds a bound on each chunk's ratios, by which later passes skip it. Collective."""
    block = problem.block
    threads = block.threads(team)
    capacity = max(CAPACITY, 0 if block.on_disk else block.length >> 4) // threads
    sieves = [Sieve(problem, grid, bracket, capacity, block.step(team)) for _ in range(threads)]

    def work(start: int, stop: int, thread: int) -> None:
        if start not in chunk_maxima or chunk_maxima[start] > bracket.low:
            chunk_maxima[start] = min(sieves[thread].feed(start, stop), chunk_maxima.get(start, math.inf))

    block.sweep(team, work, label)
    all_totals = [sieve.totals() for sieve in sieves]
    totals = team.combine(sum(all_totals[1:], all_totals[0]))
    for sieve in sieves:
        if sieve.thinning < totals.thinning:
            sieve.thin(totals.thinning)
    places = [sieve.places[: sieve.size] for sieve in sieves if sieve.places is not None]
    return PassResult(
        totals,
        join([sieve.kept for sieve in sieves]),
        np.concatenate(places) if places else None,
        dict(item for sieve in sieves for item in sieve.counted.items()) if sieves[0].counts_chunks else None,
    )
