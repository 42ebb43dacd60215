"""The bracketed search behind `auto`, which is also the finish of every other method.

Each round sifts the entries that are still in doubt against a bracket, and so learns the exact sum at the
bracket's ends. A miss is seen for certain and narrows the range for the next round. After a hit only the
entries inside remain, and the others are a line; when none remains, tau is that line's root.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from mpiproj.errors import NotConvergedError, no_allowed_entry, out_of_range
from mpiproj.kernels import newton
from mpiproj.kernels.limits import LARGEST, TINY
from mpiproj.methods.auto.sample import Anchor, Sample, sample_sizes
from mpiproj.methods.auto.sieve import PassResult, PassTotals, points, sift_block
from mpiproj.methods.auto.sums import Bracket, Grid
from mpiproj.methods.problem import ChunkCounts, Line, Problem, Support, Threshold, rounded
from mpiproj.parallel.team import Team
from mpiproj.vectors.blocks import Block, Chunk

FEW = 1 << 15
"""Candidates are gathered once they are so few, so rank 0's memory depends on neither n nor the ranks."""

Terms = tuple[float, ...]


def search(problem: Problem, team: Team, hints: Sequence[Bracket] = ()) -> Threshold:
    """Find tau, trying the brackets in `hints` first. Collective."""
    if abs(problem.radius) > 2.0**1000 and not problem.bounded:
        return _search_scaled(problem, team)
    state = _Search(problem, team, list(hints))
    while state.terms is None and not state.few_are_left():
        state.read_and_filter()
    if state.terms is None:
        candidates = state.gather()
        solution = state.solve(candidates) if team.rank == 0 else ()
        state.terms = team.broadcast(solution)
    return Threshold(state.terms, state.support, state.chunk_counts)


def _search_scaled(problem: Problem, team: Team) -> Threshold:
    """The grid of so large a radius would overflow, so solve a smaller copy."""

    def shrink(chunk: Chunk, start: int | None) -> Chunk:
        return chunk._replace(d=chunk.d.astype(np.float64) * 2.0**-64)

    smaller = dataclasses.replace(
        problem, block=problem.block.through(shrink), radius=problem.radius * 2.0**-64
    )
    return Threshold(tuple(term * 2.0**64 for term in search(smaller, team).terms))


class _Search:
    """The state between rounds, which is the same on all ranks but for the entries themselves."""

    def __init__(self, problem: Problem, team: Team, hints: list[Bracket]) -> None:
        self.problem, self.team, self.hints, self.grid = problem, team, hints, Grid(problem)
        self.low, self.high = 0.0 if problem.at_most else -math.inf, math.inf
        self.excess: dict[float, Fraction] = {}
        self.line = Line()
        self.shifts: Terms = ()
        self.terms: Terms | None = None
        self.reading = True  # whether the entries in doubt are still all of d
        self.whole = False  # whether this process holds them all, and they are few
        self.chunk_maxima: dict[int, float] = {}
        self.sample: Sample | None = None
        self.anchor: Anchor | None = None
        self.support: Support | None = None
        self.chunk_counts: ChunkCounts | None = None
        self.has_zero_weight = self.stalled = False
        self.misses, self.inside = 0, math.inf

    def few_are_left(self) -> bool:
        return not (self.reading or self.hints) and self.problem.block.size <= FEW

    def gather(self) -> Chunk:
        block = self.problem.block
        return block.read(0, block.length).gather(self.team)

    def solve(self, candidates: Chunk) -> Terms:
        self.team, self.whole = Team(), True
        self._continue_with(Block.holding(candidates))
        while self.terms is None:
            self.read_and_filter()
        return self.terms

    def read_and_filter(self) -> None:
        """Make one round, and set `terms` if that settles tau."""
        bracket = self._next_bracket()
        label = "filter" if self.reading else None
        result = sift_block(self.problem, self.grid, bracket, self.chunk_maxima, self.team, label)
        self._learn(bracket, result.totals)
        if bracket.low > self.low or bracket.high < self.high:
            self.misses += 1
            self.hints.clear()
            self.terms = (0.0,) if self.problem.at_most and self.high <= 0 else None
        else:
            self.terms = self._narrow(bracket, result)

    def _next_bracket(self) -> Bracket:
        grid, low, high = self.grid, self.low, self.high
        if self.hints:
            likely = self.hints.pop(0)
        elif self.misses >= 2 or grid.up(low) >= high:
            likely = Bracket(low, high)
        elif self.stalled:  # brackets have stopped shrinking, and a pivot cannot fail to
            sample = self._sample()
            pivot = grid.snap(self.team.decide(lambda: sample.median(low, high)))
            pivot = min(max(pivot, grid.up(low)), grid.down(high))
            likely, self.stalled, self.misses = Bracket(pivot, pivot), False, 1
        else:
            likely = self._likely_bracket()
        first, last = (min(max(grid.snap(end), low), high) for end in likely[:2])
        return Bracket(first, last, likely.tie if first < grid.snap(likely.tie) < last else math.nan)

    def _likely_bracket(self) -> Bracket:
        """Ask a sample. Four times the sample halves what is kept, and an entry sampled costs about eight kept."""
        block = self.problem.block
        larger = [] if self.sample or self.whole else sample_sizes(block)[1:]
        while True:
            bracket, inside = self.team.decide(functools.partial(self._consult, self._sample()))
            if not larger or inside < 16 * larger[0]:
                return bracket
            self.sample = Sample.draw(block, self.problem, self.line, self.team, size=larger.pop(0))

    def _consult(self, sample: Sample) -> tuple[Bracket, float]:
        bracket = sample.bracket(self.low, self.high, self.anchor)
        return bracket, sample.inside(bracket)

    def _sample(self) -> Sample:
        block = self.problem.block
        if self.sample is None and self.whole:
            self.sample = Sample(block.read(0, block.length), self.problem, self.line)
        elif self.sample is None:
            self.sample = Sample.draw(block, self.problem, self.line, self.team)
        return self.sample

    def _ties(self, bracket: Bracket, totals: PassTotals, t: float) -> Line:
        """The line of the counted ties, if they are active just over t."""
        tie = self.grid.snap(bracket.tie)
        return Line(Fraction(tie) * totals.tie_mass, totals.tie_mass) if tie > t else Line()

    def _learn(self, bracket: Bracket, totals: PassTotals) -> None:
        """Narrow the certain range, in which the sum is over the radius at `low` and not at `high`."""
        problem, grid = self.problem, self.grid
        self.has_zero_weight |= totals.has_zero_weight
        self.anchor = None
        if totals.low > bracket.low:
            self.low = max(self.low, totals.low)
        for t, inside in zip(points(bracket, grid), totals.sums, strict=True):
            if self.low <= t <= self.high and t not in self.excess:
                line = self.line + totals.over + self._ties(bracket, totals, t)
                self.excess[t] = line.at(t) + inside - Fraction(problem.radius)
                self.low, self.high = (t, self.high) if self.excess[t] > 0 else (self.low, t)
        if problem.is_exact and totals.top > -math.inf:
            self.low = max(self.low, grid.down(grid.down(grid.snap(totals.top - problem.radius))))
        for end, missed in ((self.low, bracket.high), (self.high, bracket.low)):
            if end == missed and end in self.excess:
                self.anchor = Anchor(end, self.excess[end])

    def _narrow(self, bracket: Bracket, result: PassResult) -> Terms | None:
        """After a hit, go on with the entries inside, or with a sample of them if they were too many."""
        problem, totals = self.problem, result.totals
        if (
            self.reading
            and result.places is not None
            and not (totals.thinning or self.has_zero_weight or self.shifts)
        ):
            found = Support(result.places, result.kept)
            if not (totals.over.slope or (totals.tie_mass and bracket.tie > self.low)):
                self.support = found
            elif result.counted is not None:
                self.chunk_counts = ChunkCounts(
                    (totals.low, bracket.tie, bracket.high), result.counted, found
                )
        if problem.at_most and self.high <= 0:
            return (0.0,)
        line = self.line + totals.over + self._ties(bracket, totals, self.low)
        if not totals.inside:
            return self._root(line)
        self.stalled, self.inside = totals.inside > 0.75 * self.inside, totals.inside
        self.misses, self.anchor, self.sample = 0, None, None
        kept = Block.holding(result.kept, self.team)
        if totals.thinning:
            self.sample = Sample.draw(kept, problem, line, self.team, 2.0**totals.thinning)
        else:
            self.line, self.reading = line, False
            self._continue_with(kept)
        if bracket[:2] == (self.low, self.high) and self.grid.up(self.low) >= self.high:
            return self._split_finer()
        return None

    def _continue_with(self, block: Block, **changes: bool) -> None:
        self.problem = dataclasses.replace(self.problem, block=block, **changes)
        self.chunk_maxima, self.sample = {}, None

    def _root(self, line: Line) -> Terms:
        problem = self.problem
        if line.slope:
            return self._expand((line.intercept - Fraction(problem.radius)) / line.slope, line.slope)
        if self.low == -math.inf and not problem.bounded and (problem.radius or not self.has_zero_weight):
            raise no_allowed_entry()
        ends = [end for end in (self.high, self.low) if math.isfinite(end)]
        return (*self.shifts, ends[0] if ends and (problem.bounded or self.low > -math.inf) else 0.0)

    def _expand(self, tau: Fraction, slope: Fraction) -> Terms:
        """Floats that add up to tau: two, or as many more as it takes for their rounding not to matter."""
        if math.isfinite(self.low):
            tau = max(tau, Fraction(self.low))
        if math.isfinite(self.high):
            tau = min(tau, Fraction(self.high))
        radius, terms = abs(Fraction(self.problem.radius)), list[float]()
        while len(terms) < 2 or (not self.problem.is_exact and abs(Fraction(terms[-1])) * slope > radius):
            if not math.isfinite(term := rounded(tau)):
                raise out_of_range()
            terms.append(term)
            tau -= Fraction(term)
        if not (self.problem.is_exact or self.problem.bounded) and abs(tau) * slope > max(
            radius / 2**46, Fraction(TINY)
        ):
            raise out_of_range()
        return (*self.shifts, *terms)

    def _split_finer(self) -> Terms | None:
        """Entries lie between two neighbouring brackets' ends."""
        low, high, problem = self.low, self.high, self.problem
        if max(-low, high) > LARGEST:
            raise out_of_range()
        if len(self.shifts) > newton.MOST_TERMS:
            raise NotConvergedError
        over, under = self.excess[low], -self.excess[high]
        if problem.is_exact:  # on the grid each of them is at one end, so the sum is a line in between
            width = Fraction(high) - Fraction(low)
            return self._expand(Fraction(low) + width * over / (over + under), (over + under) / width)
        nearer = low if over < under else high
        if min(over, under) <= max(abs(problem.radius) * 2.0**-52, 2.0**-1070):
            return (*self.shifts, nearer)

        def shift(chunk: Chunk, start: int | None) -> Chunk:
            x = chunk.d.astype(np.float64)
            newton.shift(np.abs(x, out=x) if problem.magnitudes else x, chunk.w, nearer)
            return chunk._replace(d=np.maximum(x, -LARGEST, out=x, where=np.isfinite(chunk.d)))

        self._continue_with(problem.block.through(shift), magnitudes=False, at_most=False)
        self.shifts += (nearer,)
        self.line = Line(self.line.at(nearer), self.line.slope)
        self.low, self.high = low - nearer, high - nearer
        self.excess = {self.low: over, self.high: -under}
        self.stalled, self.inside = False, math.inf
        return None
