"""The bracketed search behind `auto`, which is also the finish of every other method.

The search keeps a *certain range* that holds tau and only shrinks. An entry with no kink in that range is part of a
line, which needs only a few sums; the others are *in doubt*. Each round has these steps:

1. Guess a bracket for tau from a sample (`solve.sample`, `kernels.bracket`).
2. Filter the entries in doubt into a line and the candidates, whose kinks are inside (`solve.sieve`, `kernels.sift`).
3. Share the totals, and send the candidates to rank 0, or if they are many, a sample of them to all ranks.
4. Work out the excess at the bracket's ends, which narrows the certain range (`kernels.learn`).
5. After a miss, guess again. After a hit, solve on the candidates (`kernels.answering`), or if they are many, go on
   with only them in doubt.

The work on entries is in the kernels, whose state is the small arrays of `kernels.state`. This module moves buffers
between them and between the ranks.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.blocks import BUFFERED_STEP, Block, Chunk, Position
from mpiproj.errors import NotConvergedError, no_allowed_entry, out_of_range
from mpiproj.kernels import answering, learn, newton
from mpiproj.kernels import sample as sampling
from mpiproj.kernels import state as st
from mpiproj.kernels.bracket import WORK, choose_bracket, set_bracket
from mpiproj.kernels.exact import LARGEST_RADIUS
from mpiproj.kernels.limits import LARGEST, UNDERFLOW
from mpiproj.parallel.team import HEADER, Delivery, HeaderField, Team
from mpiproj.parallel.threads import Pool
from mpiproj.solve.problem import Bracket, Check, ChunkCounts, Problem, Support, Threshold
from mpiproj.solve.sample import Sample, apportion, draw_sample, unpack, width_of
from mpiproj.solve.sieve import Pass, run_pass

MOST_GATHERED = 1 << 15
"""Candidates are gathered once they are so few, so rank 0's memory depends on neither n nor the ranks."""

_SAMPLE_ONE_IN = 128
"""If the candidates are too many to gather, all ranks get this share of them as a sample.

The next bracket then holds a few dozen of that sample.
"""

_LARGEST_NARROWING_SAMPLE = 1 << 12

_MOST_ROUNDS = 2000
"""A safety cap. Every few rounds shrink the range, at worst to one side of a random kink, as in quickselect."""

_SCALE = 2.0**64
"""A radius that is too large for the grid is divided by this, with d."""

assert st.TOTALS_LENGTH == HEADER, "the totals of a pass travel as the header of a meeting"


def search(problem: Problem, team: Team, hints: Sequence[Bracket] = ()) -> Threshold:
    """Find tau, trying the brackets in `hints` first. Collective."""
    if problem.radius > LARGEST_RADIUS and not problem.bounded:
        return _search_scaled(problem, team)

    steps = _Search(problem, team, list(hints))
    steps.begin()
    # Every branch depends on values that all ranks share, so they all take the same way.
    for _ in range(_MOST_ROUNDS):
        steps.choose_bracket()
        own_pass = steps.filter()
        rank_totals, transfer = steps.send_candidates(own_pass)
        outcome = steps.learn(rank_totals)
        if outcome == st.MISS:
            steps.hints.clear()  # the later hints come from the same wrong estimate
            continue

        # From here on the bracket holds tau, unless the outcome is SOLVED: the range can close on a miss too.
        steps.note_support(own_pass)
        if outcome == st.SOLVED:
            return steps.end([steps.known.item(st.LOW)])
        if outcome == st.ALL_ON_THE_LINE:
            return steps.solve_and_broadcast(count=0)
        if transfer.is_complete:
            return steps.solve_and_broadcast(transfer.total)

        steps.keep_candidates(own_pass, transfer)
        if outcome == st.TOO_FINE:
            steps.look_between_floats()
    raise NotConvergedError


def _search_scaled(problem: Problem, team: Team) -> Threshold:
    """Search with d and the radius divided by a power of two, and scale tau back. Collective."""

    def scale_down(chunk: Chunk, at: Position) -> Chunk:
        return chunk._replace(d=chunk.d.astype(np.float64) / _SCALE)

    smaller = problem._replace(block=problem.block.through(scale_down), radius=problem.radius / _SCALE)
    terms = search(smaller, team).terms
    return Threshold(tuple(term * _SCALE for term in terms))


def shift_block(block: Block, t: float, magnitudes: bool = False) -> Block:
    """The block with ``t * w`` taken off d, or off its magnitudes, as the result will have it."""

    def shift(chunk: Chunk, at: Position) -> Chunk:
        x = chunk.d.astype(np.float64)
        if magnitudes:
            np.abs(x, out=x)
        newton.shift(x, chunk.w, t)
        # An entry that overflowed here must not pass for one that the caller gave as infinite.
        np.clip(x, -LARGEST, LARGEST, out=x, where=np.isfinite(chunk.d))
        return chunk._replace(d=x)

    return block.through(shift)


class _Transfer(NamedTuple):
    """Which candidates travel after a pass. All counts are of entries."""

    stored: list[int]
    """The candidates in each rank's buffers."""
    sent: list[int]
    """Of these, how many each rank sends."""
    total: int
    is_complete: bool
    """Whether all candidates go to rank 0. If not, a sample of them goes to all ranks."""


def _plan_transfer(field: HeaderField) -> _Transfer:
    """Decide from every rank's totals whether to gather the candidates or to sample them."""
    found = list(map(int, field(st.CANDIDATES)))
    stored = list(map(int, field(st.STORED)))
    total = sum(stored)
    if stored == found and total <= MOST_GATHERED:
        return _Transfer(stored, stored, total, is_complete=True)

    sample_size = max(sum(found) // _SAMPLE_ONE_IN, sampling.SMALLEST_SAMPLE)
    sample_size = min(sample_size, _LARGEST_NARROWING_SAMPLE, MOST_GATHERED)
    # A rank that has thinned its candidates still gets the share of all that it found.
    shares = apportion(sample_size, found)
    sent = list(map(min, stored, shares))
    return _Transfer(stored, sent, sum(sent), is_complete=False)


class _SearchScratch:
    """The arrays of one search, which the next one uses again."""

    def __init__(self) -> None:
        self.known = np.empty(st.KNOWN_LENGTH)
        self.bracket = np.empty(st.BRACKET_LENGTH)
        self.totals = np.empty(st.TOTALS_LENGTH)
        self.answer = np.zeros(st.TERMS + newton.MOST_TERMS)
        self.inbox = np.empty(len(Chunk._fields) * max(MOST_GATHERED, sampling.LARGEST_SAMPLE))
        self.work = np.empty(WORK * sampling.LARGEST_SAMPLE)


_POOL = Pool(_SearchScratch)


class _Search:
    """The steps of `search`, and the state between them, which is the same on all ranks but for the entries."""

    sample: Sample | None = None
    """Of the entries in doubt, or of the last hit's candidates. It is drawn when it is first needed."""
    last_pass: Pass | None = None
    """The pass whose buffers the next round may use again."""
    kept_pass: Pass | None = None
    """The pass whose candidates are the entries in doubt, or None while those are all of d."""
    shifts: tuple[float, ...] = ()
    """The terms of tau that have been taken off the entries."""
    support: Support | None = None
    chunk_counts: ChunkCounts | None = None

    def __init__(self, problem: Problem, team: Team, hints: list[Bracket]) -> None:
        self.problem = problem
        self.team = team
        self.hints = hints
        self.block = problem.block
        """The entries in doubt."""
        self.magnitudes = problem.magnitudes
        """Whether their magnitudes have yet to be taken."""
        self.width = width_of(problem.block)
        self.chunk_maxima: dict[int, float] = {}
        self.scratch = _POOL.borrow()
        self.known = self.scratch.known
        self.bracket = self.scratch.bracket

    def begin(self) -> None:
        """Write down the problem for the kernels."""
        problem = self.problem
        weighted = problem.block.columns.w is not None
        bounded = problem.bounded
        learn.begin_search(problem.radius, problem.magnitudes, problem.at_most, weighted, bounded, self.known)

    def choose_bracket(self) -> None:
        """Take the next hint, or else guess from the sample. All ranks choose alike. Collective."""
        if self.hints:
            hint = self.hints.pop(0)
            set_bracket(self.known, hint.start, hint.stop, hint.tie, hint.origin, self.bracket)
            return
        if self.sample is None:
            self.sample = draw_sample(self.block, self.magnitudes, self.team)
        entries, run, scale = self.sample
        x, w, lower, upper = entries
        work = self.scratch.work
        if x.size > sampling.LARGEST_SAMPLE:  # only a file's sample is so large
            work = np.empty(WORK * x.size)
        choose_bracket(x, w, lower, upper, run, scale, self.known, work, self.bracket)

    def filter(self) -> Pass:
        """Filter this rank's entries in doubt against the bracket. Collective."""
        if self.last_pass is not None:
            self.last_pass.release()
        label = "filter" if self.kept_pass is None else None  # only a read of d counts as a pass
        self.last_pass = run_pass(self.block, self.known, self.bracket, self.chunk_maxima, self.team, label)
        return self.last_pass

    def send_candidates(self, own_pass: Pass) -> tuple[NDArray, _Transfer]:
        """Share the totals, and send candidates to the inbox. Collective.

        Returns a row of totals from each rank, and what was sent. The candidates travel before a hit is certain,
        as that spares a meeting.
        """
        width = self.width
        transfer: _Transfer

        def plan(field: HeaderField) -> Delivery:
            # `collect` calls this before `pack`, and after a fault once more, with the same totals.
            nonlocal transfer
            transfer = _plan_transfer(field)
            floats = transfer.sent if width == 1 else [width * count for count in transfer.sent]
            return Delivery(floats, to_all=not transfer.is_complete)

        def pack(floats: int) -> NDArray:
            candidates = own_pass.candidates()
            if transfer.is_complete and width == 1:
                return candidates.d
            return _pack_evenly(candidates, self.magnitudes, floats // width, width)

        rank_totals = self.team.collect(own_pass.totals, plan, pack, self.scratch.inbox)
        self.team.gathered += transfer.total
        return rank_totals, transfer

    def learn(self, rank_totals: NDArray) -> int:
        """Add up the ranks' totals and narrow the certain range. Returns one of the outcomes in `kernels.state`."""
        outcome = learn.learn(self.known, self.bracket, rank_totals, self.scratch.totals)
        if outcome == st.OVERFLOW:
            raise out_of_range()
        if outcome == st.OUT_OF_STEP:
            raise RuntimeError(
                "the ranks chose different brackets; do only some of them flush subnormals to zero?"
            )
        return outcome

    def note_support(self, own_pass: Pass) -> None:
        """If the pass that holds tau saw which entries stay non-zero, writing the result needs no pass of its own."""
        block = self.block
        if block.length <= BUFFERED_STEP and not block.on_disk:
            return  # another pass costs little
        if self.kept_pass is not None or self.shifts or self.problem.bounded:
            return  # the candidates are not entries of d with their positions

        known = self.known
        totals = self.scratch.totals
        if totals[st.THINNING] or known[st.SAW_ZERO_WEIGHT]:
            return  # an entry that was dropped may be non-zero
        start, stop, tie, _ = self.bracket.tolist()
        if start > known[st.LOW] or stop < known[st.HIGH]:
            return  # tau became known although the bracket missed it

        # Active entries that were only counted are not at hand. Their numbers still help to lay out a file.
        ties_are_active = totals[st.TIE_MASS] > 0 and tie > known[st.LOW]
        others_are_active = totals[st.LINE_SLOPE] != 0 or ties_are_active
        if others_are_active and not (block.on_disk and self.problem.is_exact):
            return

        # These are copies, as the buffers go back to their pool.
        candidates = own_pass.candidates()
        d = candidates.d.astype(block.dtype)
        w = None if candidates.w is None else candidates.w.copy()
        support = Support(own_pass.places(), Chunk(d, w))
        if others_are_active:
            marks = (totals[st.FLOOR], tie, stop)
            self.chunk_counts = ChunkCounts(marks, own_pass.counted(), support)
        else:
            self.support = support

    def keep_candidates(self, own_pass: Pass, transfer: _Transfer) -> None:
        """After a hit with many candidates, go on with them alone, and with the sample of them in the inbox."""
        scale = self.known.item(st.IN_DOUBT) / max(transfer.total, 1)
        self.sample = Sample(self._read_inbox(transfer.total), run=1, scale=scale)
        if self.scratch.totals[st.THINNING]:
            return  # some rank could not keep them all, so the same entries must be read again

        if self.kept_pass is not None:
            self.kept_pass.release()
        self.kept_pass = own_pass
        self.last_pass = None
        self.block = Block.holding(own_pass.candidates(), tuple(transfer.stored), self.team.rank)
        self.chunk_maxima = {}

    def look_between_floats(self) -> None:
        """Go on when many kinks lie between the two neighbouring floats that hold tau, so no bracket can part them.

        The nearer float becomes a term of tau and is taken off the entries. The rest of tau is then near 0, where
        floats lie far closer together.
        """
        known = self.known
        low = known.item(st.LOW)
        high = known.item(st.HIGH)
        if math.isinf(low) or math.isinf(high):
            raise out_of_range()

        excess = known[st.BELOW + st.EXCESS]
        shortfall = -known[st.ABOVE + st.EXCESS]
        nearer = low if excess < shortfall else high
        if min(excess, shortfall) <= max(abs(self.problem.radius) * newton.ROUNDING, UNDERFLOW):
            # That float is right to rounding. With the range closed on it, the next round ends the search.
            known[st.LOW] = nearer
            known[st.HIGH] = nearer
            return
        if nearer == 0:  # there are no finer floats
            raise out_of_range()

        self.block = shift_block(self.block, nearer, self.magnitudes)
        self.magnitudes = False
        self.sample = None
        self.chunk_maxima = {}
        self.shifts += (nearer,)
        learn.shift_origin(known, nearer)

    def solve_and_broadcast(self, count: int) -> Threshold:
        """Solve on rank 0, from the `count` candidates in its inbox and the line, and end the search. Collective."""
        answer = self.scratch.answer
        if self.team.rank == 0:
            if self.width == 1:  # no weights and no bounds
                answering.answer_exactly(self.scratch.inbox[:count], self.known, answer)
            else:
                x, w, lower, upper = self._read_inbox(count)
                answering.answer_in_floats(x, w, lower, upper, self.known, answer)
        length = st.TERMS + max(int(answer.item(st.TERM_COUNT)), 0)
        numbers = self.team.announce(answer[:length])

        term_count = numbers[st.TERM_COUNT]
        if term_count == st.OUT_OF_RANGE:
            raise out_of_range()
        if term_count == st.NO_ENTRY:
            raise no_allowed_entry()
        if term_count < 0:
            raise NotConvergedError
        check = None
        if self.problem.bounded:
            check = Check(numbers[st.RESIDUAL], numbers[st.SIZE], numbers[st.NOISE], numbers[st.FINAL_SLOPE])
        return self.end(numbers[st.TERMS :], check)

    def end(self, terms: list[float], check: Check | None = None) -> Threshold:
        """Give back the buffers, and return the threshold whose last terms are these."""
        largest_parameter = self.known.item(st.LARGEST_PARAMETER)
        if self.kept_pass is not None:
            self.kept_pass.release()
        if self.last_pass is not None:
            self.last_pass.release()
        _POOL.give_back(self.scratch)
        return Threshold((*self.shifts, *terms), self.support, self.chunk_counts, check, largest_parameter)

    def _read_inbox(self, count: int) -> Chunk:
        """A copy of the entries that have arrived, which outlasts the next round."""
        return unpack(self.scratch.inbox[: self.width * count].copy(), self.block)


def _pack_evenly(candidates: Chunk, magnitudes: bool, count: int, width: int) -> NDArray:
    """Pack `count` of the candidates, one from each of as many equal cells. That may be all of them."""
    places = np.empty(count, np.int64)
    run = span = 1
    sampling.choose_places(candidates.d.size, count, run, span, places)
    packed = np.empty(width * count)
    d, w, lower, upper = candidates.frozen()
    sampling.pack(d, w, lower, upper, magnitudes, places, packed)
    return packed
