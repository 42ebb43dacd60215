"""Exact sums of the entries that lie over a bracket."""

import functools
import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.kernels.limits import LARGEST
from mpiproj.kernels.sift import CUTOFF, QUEUE, sift, sift_bounded
from mpiproj.methods.problem import Line, Problem
from mpiproj.vectors.blocks import Chunk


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
        self.unit = math.ldexp(1.0, self.exponent - 104) if problem.is_exact else 5e-324

    def snap(self, t: float) -> float:
        """The nearest point of the grid. From ``2**52`` units on, every float is one."""
        return round(t / self.unit) * self.unit if abs(t) < self.unit * 2.0**52 else t

    def up(self, t: float) -> float:
        return max(math.nextafter(t, math.inf), t + self.unit)

    def down(self, t: float) -> float:
        return -self.up(-t)


class Sums:
    """Runs the kernel on chunks and adds up the line of the entries that it does not keep."""

    def __init__(self, problem: Problem, grid: Grid, bracket: Bracket) -> None:
        self.problem, self.grid = problem, grid
        self.low, self.high, self.tie = bracket
        self.origin = next((end for end in (self.high, self.low) if math.isfinite(end)), 0.0)
        if problem.is_exact and abs(self.origin) <= 2 * problem.radius:
            self.origin = 0.0  # subtracting it could round, and the grid holds these entries as they are
        self.top, self.has_zero_weight, self.queue = -math.inf, False, np.empty(QUEUE, np.uint64)
        self.values: list[Fraction | float] = []
        """What each chunk adds to the sum at the origin."""
        self.masses: list[float] = []
        self.ties: list[float] = []

    def add(self, chunk: Chunk, places: NDArray, kept: NDArray) -> tuple[int, bool, float]:
        """Returns the number kept, whether the chunk was valid, and a bound on its ratios."""
        d, w, lower, upper = chunk
        low, high = self.low if self.problem.is_exact else max(self.low, -LARGEST), self.high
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
            size, good, has_zero_weight, top, mass, tied, terms, parts = sift(
                d, w, self.problem.magnitudes, bracket, grid, self.queue, places, kept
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
        self.top, self.has_zero_weight = max(self.top, top), self.has_zero_weight or has_zero_weight
        return size, good, max(top, low) if w is None or top == -math.inf else math.inf

    def tie_mass(self) -> Fraction:
        return Line.through(0.0, 0.0, _sum(self.ties)).slope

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
