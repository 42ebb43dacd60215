"""The bracketed search behind `auto`, which is also the finish of every other method.

The steps are kernels, and their state is the small arrays of `kernels.state`. This module moves buffers between
them and between the ranks.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.blocks import BUFFERED_STEP, Block, Chunk, Position
from mpiproj.errors import NotConvergedError, no_allowed_entry, out_of_range
from mpiproj.kernels import finish, learn, newton
from mpiproj.kernels import sample as sampling
from mpiproj.kernels import state as st
from mpiproj.kernels.bracket import WORK, choose_bracket, set_bracket
from mpiproj.kernels.exact import LARGEST_RADIUS
from mpiproj.kernels.limits import LARGEST
from mpiproj.parallel.team import Delivery, HeaderField, Team
from mpiproj.parallel.threads import Pool
from mpiproj.solve.problem import Bracket, Check, ChunkCounts, Problem, Support, Threshold
from mpiproj.solve.sample import Sample, apportion, draw, unpacked, width_of
from mpiproj.solve.sieve import Pass

FEW = 1 << 15
"""Candidates are gathered once they are so few, so rank 0's memory depends on neither n nor the ranks."""

_ONE_IN, _NARROWING_SAMPLE = 128, 1 << 12
"""Of more, all ranks get this share as a sample, up to this size. Its bracket keeps a few dozen of the sample."""

_MOST_ROUNDS = 2000
"""At worst a few rounds halve the floats of the range, 64 times for each of a few terms."""

_SCALE = 2.0**64
"""A radius that is too large for the grid is divided by this, with d."""


def search(problem: Problem, team: Team, hints: Sequence[Bracket] = ()) -> Threshold:
    """Find tau, trying the brackets in `hints` first. Collective."""
    if problem.radius > LARGEST_RADIUS and not problem.bounded:
        return _search_scaled(problem, team)
    state = _Search(problem, team, list(hints))
    # tau lies in the certain range, which only shrinks. Every entry is either still in doubt, or has no kink in that
    # range and is part of a line. A miss shrinks the range; a hit leaves only the candidates in doubt.
    for _ in range(_MOST_ROUNDS):
        state.choose_bracket()  # the same on all ranks, from a sample that all have
        outcome = state.read_filter_and_gather()  # Gatherv, if the candidates are few; else a sample of them
        if outcome == st.SOLVED:
            return state.threshold([state.known.item(st.LOW)])
        if outcome == st.MISS:
            state.hints.clear()
        elif state.gathered is not None:
            return state.solve_and_broadcast()
        else:
            state.narrow(too_fine=outcome == st.TOO_FINE)
    raise NotConvergedError


def _search_scaled(problem: Problem, team: Team) -> Threshold:
    def shrink(chunk: Chunk, at: Position) -> Chunk:
        return chunk._replace(d=chunk.d.astype(np.float64) / _SCALE)

    smaller = problem._replace(block=problem.block.through(shrink), radius=problem.radius / _SCALE)
    return Threshold(tuple(term * _SCALE for term in search(smaller, team).terms))


def shifted(block: Block, t: float, magnitudes: bool = False) -> Block:
    """The block with ``t * w`` taken off d, or off its magnitudes, as the result will have it."""

    def shift(chunk: Chunk, at: Position) -> Chunk:
        x = chunk.d.astype(np.float64)
        newton.shift(np.abs(x, out=x) if magnitudes else x, chunk.w, t)
        return chunk._replace(d=np.clip(x, -LARGEST, LARGEST, out=x, where=np.isfinite(chunk.d)))

    return block.through(shift)


class _Scratch:
    def __init__(self) -> None:
        self.known, self.bracket = np.empty(st.KNOWN_LENGTH), np.empty(st.BRACKET_LENGTH)
        self.totals, self.answer = np.empty(st.TOTALS_LENGTH), np.zeros(st.TERMS + newton.MOST_TERMS)
        self.inbox = np.empty(len(Chunk._fields) * max(FEW, sampling.LARGEST))
        self.work = np.empty(WORK * sampling.LARGEST)


_POOL = Pool(_Scratch)


class _Search:
    """The state between rounds, which is the same on all ranks but for the entries themselves."""

    sample: Sample | None = None
    gathered: int | None = None
    """The number of candidates that the last round brought to rank 0, if it brought them all."""
    shifts: tuple[float, ...] = ()
    """The terms of tau that have been taken off the entries."""
    support: Support | None = None
    chunk_counts: ChunkCounts | None = None

    def __init__(self, problem: Problem, team: Team, hints: list[Bracket]) -> None:
        self.problem, self.team, self.hints, self.scratch = problem, team, hints, _POOL.borrow()
        self.block = block = problem.block  # the entries in doubt
        self.reading = True  # whether these are still all of d
        self.known, self.bracket, self.width = self.scratch.known, self.scratch.bracket, width_of(block)
        self.chunk_maxima: dict[int, float] = {}
        self.passes: list[Pass] = []  # the last, and the one whose candidates are in doubt
        _, w, lower, _ = block.columns
        learn.begin_search(
            problem.radius, problem.magnitudes, problem.at_most, w is not None, lower is not None, self.known
        )

    @property
    def magnitudes(self) -> bool:
        return self.problem.magnitudes and not self.shifts

    def choose_bracket(self) -> None:
        if self.hints:
            set_bracket(self.known, *self.hints.pop(0), self.bracket)
            return
        if self.sample is None:
            self.sample = draw(self.block, self.magnitudes, self.team)
        entries, run, scale = self.sample
        work = self.scratch.work if entries.d.size <= sampling.LARGEST else np.empty(WORK * entries.d.size)
        choose_bracket(*entries, run, scale, self.known, work, self.bracket)

    def read_filter_and_gather(self) -> int:
        """Make one round, and return what it has shown."""
        team, totals = self.team, self.scratch.totals
        while len(self.passes) > (not self.reading):
            self.passes.pop().release()
        label = "filter" if self.reading else None
        self.passes.append(mine := Pass(self.block, self.known, self.bracket, self.chunk_maxima, team, label))
        rows = team.collect(mine.totals, self._plan, self._pack, self.scratch.inbox)
        team.gathered += self.received
        outcome = learn.learn(self.known, self.bracket, rows, totals)
        if outcome == st.OVERFLOW:
            raise out_of_range()
        if outcome == st.OUT_OF_STEP:
            raise RuntimeError(
                "the ranks chose different brackets; do only some of them flush subnormals to zero?"
            )
        if outcome == st.ALL_ON_THE_LINE:
            self.gathered = 0
        if outcome != st.MISS and self.reading and (self.block.length > BUFFERED_STEP or self.block.on_disk):
            self._note_support(mine)
        return outcome

    def _plan(self, column: HeaderField) -> Delivery:
        inside, stored = list(map(int, column(st.INSIDE))), list(map(int, column(st.STORED)))
        self.stored, counts = stored, stored
        self.gathered = sum(stored) if inside == stored and sum(stored) <= FEW else None
        if self.gathered is None:
            wanted = min(max(sum(inside) // _ONE_IN, sampling.SMALLEST), _NARROWING_SAMPLE, FEW)
            counts = list(map(min, stored, apportion(wanted, inside)))
        self.received = sum(counts)
        return Delivery(
            counts if self.width == 1 else [self.width * count for count in counts], self.gathered is None
        )

    def _pack(self, floats: int) -> NDArray:
        candidates = self.passes[-1].candidates()
        if self.gathered is not None and self.width == 1:
            return candidates.d
        places, out = np.empty(floats // self.width, np.int64), np.empty(floats)
        sampling.choose_places(candidates.d.size, places.size, 1, 1, places)
        sampling.pack(*candidates.frozen(), self.magnitudes, places, out)
        return out

    def _received(self) -> Chunk:
        return unpacked(self.scratch.inbox[: self.width * self.received].copy(), self.block)

    def _note_support(self, mine: Pass) -> None:
        """If the pass that holds tau saw which entries stay non-zero, writing the result needs no pass of its own."""
        known, totals, (start, stop, tie, _) = self.known, self.scratch.totals, self.bracket.tolist()
        if self.problem.bounded or self.shifts or totals[st.THINNING] or known[st.SAW_ZERO_WEIGHT]:
            return
        if start > known[st.LOW] or stop < known[st.HIGH]:
            return
        others_active = totals[st.OVER_SLOPE] or (totals[st.TIE_MASS] and tie > known[st.LOW])
        if others_active and not (self.block.on_disk and self.problem.is_exact):
            return
        d, w, _, _ = mine.candidates()
        found = Support(mine.places(), Chunk(d.astype(self.block.dtype), None if w is None else w.copy()))
        if others_active:
            self.chunk_counts = ChunkCounts((totals[st.FLOOR], tie, stop), mine.counted(), found)
        else:
            self.support = found

    def narrow(self, too_fine: bool) -> None:
        """Go on with the candidates; if they were too many to keep, with the same entries and a sample of them."""
        self.sample = Sample(self._received(), 1, self.known.item(st.IN_DOUBT) / max(self.received, 1))
        if not self.scratch.totals[st.THINNING]:
            while len(self.passes) > 1:
                self.passes.pop(0).release()
            self.block = Block.holding(self.passes[0].candidates(), tuple(self.stored), self.team.rank)
            self.reading, self.chunk_maxima = False, {}
        if too_fine:
            self._shift()

    def _shift(self) -> None:
        """Many weighted entries have their kinks between two neighbouring floats: take one off, and look closer."""
        known = self.known
        (low, high), over, under = (
            known[st.LOW : st.HIGH + 1].tolist(),
            known[st.BELOW + 1],
            -known[st.ABOVE + 1],
        )
        nearer = low if over < under else high
        if math.isinf(low) or math.isinf(high):
            raise out_of_range()
        if min(over, under) <= max(abs(self.problem.radius) * newton.ROUNDING, 2.0**-1070):
            known[st.LOW] = known[st.HIGH] = nearer
            return
        if nearer == 0:
            raise out_of_range()
        self.block, self.sample, self.chunk_maxima = shifted(self.block, nearer, self.magnitudes), None, {}
        self.shifts += (nearer,)
        learn.shift_origin(known, nearer)

    def solve_and_broadcast(self) -> Threshold:
        answer = self.scratch.answer
        if self.team.rank == 0 and self.width == 1:
            finish.finish_exactly(self.scratch.inbox[: self.gathered], self.known, answer)
        elif self.team.rank == 0:
            finish.finish(*self._received(), self.known, answer)
        numbers = self.team.announce(answer[: st.TERMS + max(int(answer.item(st.COUNT)), 0)])
        if numbers[st.COUNT] <= 0:
            failures = {st.OUT_OF_RANGE: out_of_range, st.NO_ENTRY: no_allowed_entry}
            raise failures.get(int(numbers[st.COUNT]), NotConvergedError)()
        return self.threshold(
            numbers[st.TERMS :], Check(*numbers[st.RESIDUAL : st.TERMS]) if self.width > 2 else None
        )

    def threshold(self, terms: list[float], check: Check | None = None) -> Threshold:
        """End the search."""
        largest = self.known.item(st.LARGEST_PARAMETER)
        for each in self.passes:
            each.release()
        _POOL.give_back(self.scratch)
        return Threshold((*self.shifts, *terms), self.support, self.chunk_counts, check, largest)
