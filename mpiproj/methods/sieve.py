"""The local step of `auto`: one pass over a block against a bracket, in bounded memory."""

import dataclasses
import functools
import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.blocks import Chunk, join
from mpiproj.errors import InputError
from mpiproj.kernels import newton, rows
from mpiproj.kernels.limits import LARGEST
from mpiproj.kernels.sift import CUTOFF, QUEUE, sift, sift_bounded
from mpiproj.methods.problem import Line, Problem
from mpiproj.team import Team

CAPACITY = 1 << 21
"""The most entries that a rank keeps from a file. Of an array in memory it may keep a sixteenth."""


class Bracket(NamedTuple):
    """Where tau is expected. Entries whose ratio is `tie` are counted, not kept."""

    low: float
    high: float
    tie: float = math.nan


class Grid:
    """The fixed grid on which sums are exact: about ``2**-100`` of the radius.

    A plain problem is solved exactly for d rounded to this grid. Its answer therefore depends on nothing
    else: not on the sample, the brackets, or how d is split.
    """

    def __init__(self, problem: Problem) -> None:
        self.exponent = max(math.frexp(problem.radius)[1] + 4 if problem.radius else -970, -970)
        self.unit = math.ldexp(1.0, self.exponent - 104) if problem.plain else 5e-324
        self._fine = math.ldexp(1.5, self.exponent - 52) if problem.plain else 0.0

    def snap(self, t: float) -> float:
        return (t + self._fine) - self._fine if abs(t) < self._fine / 3 else t

    def up(self, t: float) -> float:
        return max(math.nextafter(t, math.inf), t + self.unit)

    def down(self, t: float) -> float:
        return -self.up(-t)


@dataclasses.dataclass
class Tally:
    """What a pass has learnt. The tallies of threads and ranks add up."""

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
    idle: bool
    """Whether some weight is 0."""

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(
            self.over + other.over,
            [a + b for a, b in zip(self.sums, other.sums, strict=True)],
            self.inside + other.inside,
            self.tie_mass + other.tie_mass,
            max(self.low, other.low),
            max(self.top, other.top),
            max(self.thinning, other.thinning),
            self.idle or other.idle,
        )


class _Sums:
    """Runs the kernel on chunks and adds up the line of the entries that it does not keep."""

    def __init__(self, problem: Problem, grid: Grid, bracket: Bracket) -> None:
        self.problem, self.grid = problem, grid
        self.low, self.high, self.tie = bracket
        self.origin = next((end for end in (self.high, self.low) if math.isfinite(end)), 0.0)
        if problem.plain and abs(self.origin) <= 2 * problem.radius:
            self.origin = 0.0  # subtracting it could round, and the grid holds these entries as they are
        self.top, self.idle, self.queue = -math.inf, False, np.empty(QUEUE, np.uint64)
        self.values: list[Fraction | float] = []
        """What each chunk adds to the sum at the origin."""
        self.masses: list[float] = []
        self.ties: list[float] = []

    def add(self, chunk: Chunk, places: NDArray, kept: NDArray) -> tuple[int, bool, float]:
        """Returns the number kept, whether the chunk was valid, and a bound on its ratios."""
        d, w, lower, upper = chunk
        low, high = self.low if self.problem.plain else max(self.low, -LARGEST), self.high
        if lower is not None and upper is not None:
            ends = low, min(high, LARGEST), self.origin
            size, good, part, mass = sift_bounded(d, w, lower, upper, *ends, self.queue, places, kept)
            self.values.append(part)
            self.masses.append(mass)
            return size, good, math.inf
        bracket, grids = (low, high, self.tie), [(self.grid.exponent, high, self.origin, True)]
        if w is None and d.dtype == np.float32:
            bracket = _float32_at_most(low), -_float32_at_most(-high), self.tie
            if max(self.grid.unit * 2**25, 1e-30) < bracket[1] < 1e30:
                # All terms are multiples of the level's last place, so one coarse sum is exact, and quicker.
                grids.insert(0, (math.frexp(bracket[1])[1] + 28, bracket[1], 0.0, False))
        for exponent, level, origin, fine in grids:
            grid = level, origin, (magic := math.ldexp(1.5, exponent)), fine
            size, good, idle, top, mass, tied, terms, parts = sift(
                d, w, self.problem.absolute, bracket, grid, self.queue, places, kept
            )
            if top < magic * CUTOFF:
                break
        if terms:
            units = (parts[0] << 84) + (parts[1] << 52) + (parts[2] << 32) + parts[3]
            value = Fraction(units << max(exponent - 104, 0), 1 << max(104 - exponent, 0))
            if w is None:  # the entries under the level were summed as the level
                value += terms * (Fraction(origin) - Fraction(level)) + int(mass) * (
                    Fraction(level) - Fraction(self.origin)
                )
            self.values.append(value)
            self.masses.append(mass)
        self.ties.append(tied)
        self.top, self.idle = max(self.top, top), self.idle or idle
        return size, good, max(top, low) if w is None or top == -math.inf else math.inf

    def line(self) -> Line:
        value = _sum(self.values) if self.problem.bounded else sum(self.values)  # type: ignore[arg-type]
        return Line.through(self.origin, value, _sum(self.masses))


@functools.lru_cache(16)
def _float32_at_most(value: float) -> float:
    with np.errstate(all="ignore"):
        near = np.float32(value)
        return float(near if float(near) <= value else np.nextafter(near, np.float32(-np.inf)))


def _sum(values: list[float]) -> float:
    try:
        return math.fsum(values)
    except (OverflowError, ValueError):
        return math.inf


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
        self.sums = _Sums(problem, grid, bracket)
        self.at_points = [_Sums(problem, grid, Bracket(t, t)) for t in points(bracket, grid)]
        block = problem.block
        room = min(block.length, capacity + step)
        self.buffers = (empty := block.read(0, 0)).like(np.empty(room, array.dtype) for array in empty.arrays)
        self.open_above = bracket.high == math.inf and not problem.bounded
        self.places = np.empty(room, np.int64) if self.open_above else None
        self.scratch = np.empty(min(block.length, step), np.int32)
        self.size = self.summed = self.inside = self.thinning = 0
        self.limit = min(capacity, max(1 << 16, block.length >> 7)) if self.open_above else capacity
        self.fault: tuple[int, InputError] | None = None

    @property
    def kept(self) -> Chunk:
        return self.buffers.pick(slice(self.size))

    def feed(self, start: int, stop: int) -> float:
        """Sift a range of the block, and return a bound on its ratios."""
        if self.fault:
            return math.inf
        chunk = self.problem.block.read(start, stop)
        count, good, bound = self.sums.add(chunk, self.scratch, self.buffers.d[self.size :])
        if not good:
            self.fault = start, self.problem.fault(start, stop)
        elif count:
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
        absolute, x, terms = self.problem.absolute, np.empty(d.size), np.empty(newton.MOST_TERMS)
        count = rows.find_terms(d, w, absolute, self.problem.radius * (1 + 1e-9), x, terms)
        low = self.grid.down(self.grid.down(self.grid.snap(float(terms[0]))))
        if count and low > self.sums.low:
            self.sums.low = low
            x[:] = np.abs(d) if absolute else d
            newton.shift(x, w, low)
            self._retain(0, x > 0)

    def _add_new(self) -> None:
        new = self.buffers.pick(slice(self.summed, self.size)).frozen()
        for sums in self.at_points:
            if self.problem.bounded or sums.low < self.bracket.high:
                sums.add(new, self.scratch, self.buffers.d[:0])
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

    def tally(self) -> Tally:
        if self.open_above and not self.thinning and self.size > 64:
            self._raise_low()
        self._add_new()
        sums = self.sums
        values = [point.line().at(point.low) for point in self.at_points]
        ties = Line.through(0.0, 0.0, _sum(sums.ties)).slope
        return Tally(sums.line(), values, self.inside, ties, sums.low, sums.top, self.thinning, sums.idle)


class Harvest(NamedTuple):
    """A pass over all ranks' blocks: the total tally, and what this rank kept."""

    tally: Tally
    kept: Chunk
    places: NDArray | None


def sift_block(
    problem: Problem, grid: Grid, bracket: Bracket, bounds: dict[int, float], team: Team, label: str | None
) -> Harvest:
    """Make one pass. `bounds` holds a bound on each chunk's ratios, by which later passes skip it. Collective."""
    block = problem.block
    threads = block.threads(team)
    capacity = max(CAPACITY, 0 if block.on_disk else block.length >> 4) // threads
    sieves = [Sieve(problem, grid, bracket, capacity, block.step(team)) for _ in range(threads)]

    def work(start: int, stop: int, thread: int) -> None:
        if start not in bounds or bounds[start] > bracket.low:
            bounds[start] = min(sieves[thread].feed(start, stop), bounds.get(start, math.inf))

    block.sweep(team, work, label)
    if faults := [sieve.fault for sieve in sieves if sieve.fault]:
        raise min(faults, key=lambda fault: fault[0])[1]
    tallies = [sieve.tally() for sieve in sieves]
    tally = team.combine(sum(tallies[1:], tallies[0]))
    for sieve in sieves:
        if sieve.thinning < tally.thinning:
            sieve.thin(tally.thinning)
    places = [sieve.places[: sieve.size] for sieve in sieves if sieve.places is not None]
    return Harvest(tally, join([sieve.kept for sieve in sieves]), np.concatenate(places) if places else None)
