"""The search of any block: in memory or in a file, with weights or bounds. `solve.rounds` explains the steps."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.blocks import BUFFERED_STEP, Block, Chunk, Position
from mpiproj.errors import out_of_range
from mpiproj.kernels import learn, newton
from mpiproj.kernels import state as st
from mpiproj.kernels.bracket import set_bracket
from mpiproj.kernels.exact import LARGEST_RADIUS
from mpiproj.kernels.limits import UNDERFLOW
from mpiproj.kernels.warm import recall_bracket, remember
from mpiproj.parallel.team import Team
from mpiproj.solve.problem import Bracket, Check, ChunkCounts, Problem, Support, Threshold, Warm
from mpiproj.solve.root import State
from mpiproj.solve.rounds import ROUNDS
from mpiproj.solve.sample import EntryForm, choose_places, pack_sample
from mpiproj.solve.sieve import Pass, run_pass
from mpiproj.solve.variables import shift_block

_SCALE = 2.0**64
"""A radius that is too large for the grid is divided by this, with d."""

IsFinal = Callable[[Problem, Threshold], bool]
"""Whether the call needs no further collective, given its search's result."""


def search(
    problem: Problem,
    team: Team,
    hints: Sequence[Bracket] = (),
    warm: Warm | None = None,
    is_final: IsFinal | None = None,
) -> Threshold:
    """Find tau, trying the brackets in `hints` first, or else a projector's. Collective."""
    if problem.radius > LARGEST_RADIUS and not problem.bounded:
        return _search_scaled(problem, team)

    rounds = ROUNDS.borrow()
    state = rounds.state
    entries = StreamedEntries(problem.block, problem.magnitudes)
    form = entries.form
    learn.begin_search(
        problem.radius, problem.magnitudes, problem.at_most, form.weighted, form.bounded, state.known
    )
    has_bracket = bool(hints)
    if hints:
        set_bracket(state.known, *hints[0], state.bracket)
    elif warm:
        has_bracket = recall_bracket(warm.memory, warm.open_from, state.known, state.bracket)

    def ends_call() -> bool:
        return is_final is not None and is_final(problem, entries.threshold(state))

    rounds.run(entries, team, has_bracket, ends_call, hints[1:])
    threshold = entries.threshold(state)
    if warm:
        remember(warm.memory, state.known, sum(threshold.terms))
    entries.release()
    ROUNDS.give_back(rounds)
    return threshold


def _search_scaled(problem: Problem, team: Team) -> Threshold:
    """Search with d and the radius divided by a power of two, and scale tau back. Collective."""

    def scale_down(chunk: Chunk, at: Position) -> Chunk:
        return chunk._replace(d=chunk.d.astype(np.float64) / _SCALE)

    smaller = problem._replace(block=problem.block.through(scale_down), radius=problem.radius / _SCALE)
    terms = search(smaller, team).terms
    return Threshold(tuple(term * _SCALE for term in terms))


class StreamedEntries:
    """A rank's entries in doubt, read a chunk at a time. It is an `InDoubt`, and keeps what the result can use."""

    _last_pass: Pass | None = None
    """The pass whose buffers the next round may use again."""
    _kept_pass: Pass | None = None
    """The pass whose candidates are the entries in doubt, if they are."""
    _bracket: list[float]
    """Of the last pass."""
    shifts: tuple[float, ...] = ()
    """The terms of tau that have been taken off the entries."""
    support: Support | None = None
    chunk_counts: ChunkCounts | None = None

    def __init__(self, block: Block, magnitudes: bool) -> None:
        self.magnitudes = magnitudes
        """Whether their magnitudes have yet to be taken."""
        self._take(block)

    def _take(self, block: Block) -> None:
        self.block = block
        self.length = block.length
        self.form = EntryForm.of(block)
        self._chunk_maxima: dict[int, float] = {}

    def pack_sample(self, places: NDArray, parcel: NDArray) -> None:
        pack_sample(self.block, self.magnitudes, places, parcel)

    def filter(self, state: State, team: Team) -> None:
        if self._last_pass is not None:
            self._last_pass.release()
        label = "filter" if self._kept_pass is None else None  # only a read of d counts as a pass
        self._last_pass = run_pass(self.block, state.known, state.bracket, self._chunk_maxima, team, label)
        self._bracket = state.bracket.tolist()

        packet = team.packet
        packet[: st.TOTALS_LENGTH] = self._last_pass.totals
        if 0 < packet.item(st.STORED) * self.form.width <= packet.size - st.TOTALS_LENGTH:
            self._last_pass.interleave(packet[st.TOTALS_LENGTH :])

    def pack_candidates(self, count: int, parcel: NDArray, is_sample: bool) -> None:
        assert self._last_pass is not None
        if not is_sample:
            self._last_pass.interleave(parcel)
            return
        candidates = Block.holding(self._last_pass.candidates())
        pack_sample(
            candidates, self.magnitudes, choose_places(candidates.length, count, run=1, span=1), parcel
        )

    def after_hit(self, state: State) -> None:
        own_pass = self._last_pass
        assert own_pass is not None
        self._note_support(own_pass, state)
        step = state.order[st.STEP]
        # If some rank could not keep all its candidates, the same entries must be read again.
        if step != st.STOP_SEARCHING and not state.totals[st.THINNING]:
            if self._kept_pass is not None:
                self._kept_pass.release()
            self._kept_pass = own_pass
            self._last_pass = None
            self._take(Block.holding(own_pass.candidates()))
        if step == st.LOOK_BETWEEN_FLOATS:
            self._look_between_floats(state.known)

    def _note_support(self, own_pass: Pass, state: State) -> None:
        """If the pass that holds tau saw which entries stay non-zero, writing the result needs no pass of its own."""
        block = self.block
        if block.length <= BUFFERED_STEP and not block.on_disk:
            return  # another pass costs little
        if self._kept_pass is not None or self.shifts or self.form.bounded or block.columns.metric:
            return  # the candidates are not entries of d with their positions

        known = state.known
        totals = state.totals
        if totals[st.THINNING] or known[st.SAW_ZERO_WEIGHT]:
            return  # an entry that was dropped may be non-zero
        start, stop, tie, _ = self._bracket
        if start > known[st.LOW] or stop < known[st.HIGH]:
            return  # tau became known although the bracket missed it

        # Active entries that were only counted are not at hand. Their numbers still help to lay out a file.
        ties_are_active = totals[st.TIE_MASS] > 0 and tie > known[st.LOW]
        others_are_active = totals[st.LINE_SLOPE] != 0 or ties_are_active
        if others_are_active and not (block.on_disk and self.form.width == 1):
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

    def _look_between_floats(self, known: NDArray) -> None:
        """Go on when many kinks lie between the two neighbouring floats that hold tau, so no bracket can part them.

        The nearer float becomes a term of tau and is taken off the entries. The rest of tau is then near 0, where
        floats lie far closer together.
        """
        low = known.item(st.LOW)
        high = known.item(st.HIGH)
        if math.isinf(low) or math.isinf(high):
            raise out_of_range()

        excess = known[st.BELOW + st.EXCESS]
        shortfall = -known[st.ABOVE + st.EXCESS]
        nearer = low if excess < shortfall else high
        if min(excess, shortfall) <= max(abs(known[st.RADIUS]) * newton.ROUNDING, UNDERFLOW):
            # That float is right to rounding. With the range closed on it, the next round ends the search.
            known[st.LOW] = nearer
            known[st.HIGH] = nearer
            return
        if nearer == 0:  # there are no finer floats
            raise out_of_range()

        self._take(shift_block(self.block, nearer, self.magnitudes))
        self.magnitudes = False
        self.shifts += (nearer,)
        learn.shift_origin(known, nearer)

    def threshold(self, state: State) -> Threshold:
        """From the answer of the search that has ended."""
        numbers = state.answer[: st.TERMS + int(state.answer.item(st.TERM_COUNT))].tolist()
        terms = (*self.shifts, *numbers[st.TERMS :])
        largest = state.known.item(st.LARGEST_PARAMETER)
        if not self.form.bounded:
            return Threshold(terms, self.support, self.chunk_counts, largest_parameter=largest)
        check = Check(numbers[st.RESIDUAL], numbers[st.SIZE], numbers[st.NOISE], numbers[st.FINAL_SLOPE])
        return Threshold(terms, check=check, largest_parameter=largest)

    def release(self) -> None:
        """Give the buffers back to their pool."""
        for own_pass in (self._kept_pass, self._last_pass):
            if own_pass is not None:
                own_pass.release()
