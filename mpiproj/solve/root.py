"""Rank 0's part of a search. It alone sees the sample and the other ranks' numbers, and it decides every step."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpiproj.errors import empty_input
from mpiproj.kernels import answering, learn, newton, parcels
from mpiproj.kernels import state as st
from mpiproj.kernels.bracket import WORK, choose_bracket, set_bracket
from mpiproj.kernels.narrowing import doubt_of_the_sums, narrow_by_the_sums
from mpiproj.kernels.sample import LARGEST_SAMPLE, SMALLEST_SAMPLE
from mpiproj.parallel.team import STATE_LENGTH, Team
from mpiproj.solve import sample as sampling
from mpiproj.solve.problem import Bracket
from mpiproj.solve.sample import WIDEST_ENTRY, EntryForm, plan_sample

MOST_GATHERED = 1 << 15
"""Candidates are gathered once they are so few, so rank 0's memory depends on neither n nor the ranks."""

_SAMPLE_ONE_IN = 128
"""If the next bracket needs a sample of the candidates, it is this share of them. It then holds a few dozen of that."""

_LARGEST_NARROWING_SAMPLE = 1 << 12

_WORTH_NARROWING = 1024
"""More candidates than this take longer to deliver and to solve on than another round does."""

_FIT_A_PACKET = 128.0
"""So many candidates of a narrowed bracket come in the packets, and need no delivery."""


class State:
    """What rank 0 broadcasts after each step, and views of the parts that `kernels.state` lays out."""

    def __init__(self) -> None:
        self.all = np.zeros(STATE_LENGTH)
        lengths = [st.ORDER_LENGTH, st.KNOWN_LENGTH, st.BRACKET_LENGTH, st.TOTALS_LENGTH]
        _, self.known, self.bracket, self.totals, self.answer = np.split(self.all, np.cumsum(lengths))
        assert self.answer.size >= st.TERMS + newton.MOST_TERMS
        self.order: Any = self.all.data
        """A memoryview of it all, as the order comes first. Its items cost a fraction of NumPy's."""

    def wants_all_candidates(self) -> bool:
        """Whether a request for candidates is for all that were found, and not for a sample."""
        return self.order[st.SHARE] == 1 and not self.totals.item(st.THINNING)


class Root:
    """The methods that take packets or an inbox write the ranks' next step into the state."""

    form: EntryForm
    _team: Team
    _hints: Sequence[Bracket]
    _is_final: Callable[[], bool]

    def __init__(self, state: State) -> None:
        self._state = state
        self._inline = np.empty(WIDEST_ENTRY * MOST_GATHERED)
        """For the candidates that come in the packets."""
        self._offered = np.empty(WIDEST_ENTRY * LARGEST_SAMPLE)
        """For a sample that comes in them."""
        self._lengths = np.empty(0, np.int64)
        """Of the parcels that have been requested."""
        self._stands_for = 0.0
        """The entries that the requested ones are a sample of."""
        self._sample: tuple[Any, ...] | None = None
        """Of the entries in doubt, or of the last hit's candidates: `choose_bracket`'s first six arguments."""

    def begin(
        self, form: EntryForm, team: Team, hints: Sequence[Bracket], is_final: Callable[[], bool]
    ) -> None:
        """Start a search, whose `hints` come before any bracket from a sample."""
        self.form = form
        self._team = team
        self._hints = hints
        self._is_final = is_final
        self._sample = None

    def finish(self) -> None:
        """Let go of the search's memory."""
        self._sample = None
        self._is_final = bool

    def take_offers(self, packets: NDArray, may_hold_samples: bool = True) -> None:
        """Choose a bracket from a sample of the entries in doubt: the one in the packets, or else one to be sent."""
        size, longest = parcels.count_entries(packets)
        if not size:
            raise empty_input()
        form = self.form
        runs, run, span = plan_sample(size, longest, form.on_disk, form.grain)
        are_few_candidates = size <= MOST_GATHERED and size < self._state.known.item(st.FIRST_ENTRIES)
        if size <= sampling.LONGEST_UNSAMPLED or are_few_candidates:  # the bracket can hold them all
            runs = 0
        self._write_request(st.SEND_SAMPLE, runs, size, run, span)

        floats = -1 if runs else 0
        if runs and may_hold_samples and form.is_in_memory:
            floats = parcels.join_samples(self._state.all, packets, run * form.width, self._offered)
        if floats < 0:
            self._request(packets)
        else:
            self._take_sample(self._offered[:floats])

    def take_sample(self, inbox: NDArray) -> None:
        """Choose the next bracket."""
        self._take_sample(self._open(inbox))

    def _take_sample(self, floats: NDArray) -> None:
        count = floats.size // self.form.width
        self._team.gathered += count
        run = int(self._state.order[st.RUN])
        self._sample = (*self.form.unpack(floats), run, self._stands_for / (count or 1))
        self._choose_bracket()

    def judge(self, packets: NDArray) -> None:
        """Add up the totals of a pass, and narrow the certain range."""
        state = self._state
        outcome = learn.learn(state.known, state.bracket, packets, state.totals)
        state.order[st.OUTCOME] = outcome
        if not state.totals.item(st.ENTRIES):
            raise empty_input()

        if outcome in (st.HIT, st.TOO_FINE):
            floats = parcels.join_packets(packets, self._team.packet.size, self.form.width, self._inline)
            if floats >= 0:
                self._solve(self._inline[:floats])
            else:
                self._go_on_with_candidates(packets, outcome)
        elif outcome == st.MISS:
            self._hints = ()  # the later ones come from the same wrong estimate
            if self._sample is None:
                self.take_offers(packets, may_hold_samples=False)
            else:
                self._choose_bracket()
        elif outcome == st.ALL_ON_THE_LINE:
            self._solve(self._inline[:0])
        elif outcome == st.SOLVED:  # the range has closed, which it can on a miss too
            state.answer[st.TERM_COUNT] = 1
            state.answer[st.TERMS] = state.known[st.LOW]
            self._stop()
        else:
            state.order[st.STEP] = st.GIVE_UP

    def take_candidates(self, inbox: NDArray) -> None:
        """Solve if these are all of them, and else choose a bracket among them."""
        if self._state.wants_all_candidates():
            self._solve(self._open(inbox))
        else:
            self.take_sample(inbox)

    def _go_on_with_candidates(self, packets: NDArray, outcome: int) -> None:
        """After a hit whose candidates were too many for the packets."""
        state = self._state
        found = state.totals.item(st.CANDIDATES)
        has_all = not state.totals.item(st.THINNING)
        self._sample = None
        state.order[st.STEP] = st.FILTER
        can_gather = has_all and found <= MOST_GATHERED
        if has_all and not self._hints and self._narrow_without_a_sample(found, can_gather):
            return
        if can_gather:
            self._write_request(st.SEND_CANDIDATES, runs=found, among=found)
            self._request(packets)
        elif outcome == st.TOO_FINE:
            state.order[st.STEP] = st.LOOK_BETWEEN_FLOATS
        elif has_all and self._hints:
            self._choose_bracket()
        else:
            size = max(found // _SAMPLE_ONE_IN, SMALLEST_SAMPLE)
            size = min(size, _LARGEST_NARROWING_SAMPLE, MOST_GATHERED)
            self._write_request(st.SEND_CANDIDATES, runs=size, among=found)
            self._request(packets)

    def _narrow_without_a_sample(self, candidates: float, can_gather: bool) -> bool:
        """Choose the next bracket from the sums, if that is likely to be the quickest way. Returns whether it has."""
        state = self._state
        if state.order[st.OUTCOME] == st.TOO_FINE or (can_gather and candidates <= _WORTH_NARROWING):
            return False
        is_plain = self.form.width == 1
        to_keep = MOST_GATHERED / 8  # with weights or bounds the model is crude
        if is_plain:
            to_keep = max(doubt_of_the_sums(candidates, state.known), min(_FIT_A_PACKET, to_keep))

        if can_gather:  # a round is then quicker than a delivery only if none follows it
            is_first_hit = candidates == state.known.item(st.FIRST_CANDIDATES)
            has_room = self._team.packet.size >= 1.5 * _FIT_A_PACKET
            pays = is_plain and is_first_hit and has_room and to_keep <= _FIT_A_PACKET
        else:
            pays = to_keep <= max(MOST_GATHERED / 2, candidates / 16)
        return pays and narrow_by_the_sums(state.known, to_keep, state.bracket)

    def _write_request(self, step: int, runs: float, among: float, run: int = 1, span: int = 1) -> None:
        """Ask for about so many runs from `among` entries, to which each rank adds in proportion."""
        order = self._state.order
        order[st.STEP] = step
        order[st.SHARE] = runs / among
        order[st.RUN] = run
        order[st.SPAN] = span
        self._stands_for = among

    def _request(self, packets: NDArray) -> None:
        """Have the ranks deliver what the state asks for."""
        floats_a_run = int(self._state.order[st.RUN]) * self.form.width
        self._lengths = np.empty(self._team.size, np.int64)
        total = parcels.write_lengths(self._state.all, packets, floats_a_run, self._lengths)
        self._team.request(self._lengths, total)

    def _open(self, inbox: NDArray) -> NDArray:
        """The entries in the parcels, as they have travelled."""
        floats = parcels.join_parcels(inbox, self._lengths)
        if floats == parcels.BROKEN:
            raise RuntimeError("a rank has failed before it sent its entries")
        return inbox[:floats]

    def _choose_bracket(self) -> None:
        """Take the next hint, or else guess from the sample."""
        state = self._state
        state.order[st.STEP] = st.FILTER
        if self._hints:
            hint, *self._hints = self._hints
            set_bracket(state.known, *hint, state.bracket)
            return
        assert self._sample is not None
        x, w, lower, upper, run, scale = self._sample
        choose_bracket(x, w, lower, upper, run, scale, state.known, np.empty(WORK * x.size), state.bracket)

    def _solve(self, floats: NDArray) -> None:
        """Find tau from all the candidates and the line."""
        state = self._state
        self._team.gathered += floats.size // self.form.width
        if self.form.width == 1:  # no weights and no bounds
            answering.answer_exactly(floats, state.known, state.answer)
        else:
            x, w, lower, upper = self.form.unpack(floats)
            answering.answer_in_floats(x, w, lower, upper, state.known, state.answer)
        self._stop()

    def _stop(self) -> None:
        """End the search with the answer, and the call too if nothing else is to come."""
        if self._state.answer.item(st.TERM_COUNT) < 1:
            self._state.order[st.STEP] = st.GIVE_UP
            return
        self._state.order[st.STEP] = st.STOP_SEARCHING
        if self._is_final():
            self._team.end()
