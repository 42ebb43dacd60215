"""The rounds of the bracketed search behind `auto`, which is also the finish of every other method.

The search keeps a *certain range* that holds tau and only shrinks. An entry with no kink in that range is part of a
line, which needs only a few sums; the others are *in doubt*. Each round has these steps:

1. Rank 0 guesses a bracket for tau from a sample (`kernels.bracket`), unless all ranks have one already.
2. Each rank filters its entries in doubt into a line and the candidates, whose kinks are inside (`kernels.sift`).
3. Rank 0 gathers the totals, and the candidates if they are very few (`kernels.parcels`).
4. It works out the excess at the bracket's ends, which narrows the certain range (`kernels.learn`).
5. After a miss, it guesses again. After a hit, it solves on the candidates (`kernels.answering`), or if they are many,
   goes on with only them in doubt. Either way it broadcasts the state, which says what the ranks do next.

This module is what passes between the ranks. `solve.root` is what rank 0 decides, and `InDoubt` is a rank's work.
"""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from mpiproj.errors import NotConvergedError, OutOfStepError, no_allowed_entry, out_of_range
from mpiproj.kernels import state as st
from mpiproj.kernels.parcels import runs_owed
from mpiproj.kernels.sample import SAMPLE_RUN
from mpiproj.parallel.team import Team
from mpiproj.parallel.threads import Pool
from mpiproj.solve.problem import Bracket
from mpiproj.solve.root import Root, State
from mpiproj.solve.sample import EntryForm, places_in_block, places_in_packet

_MOST_ROUNDS = 2000
"""A safety cap. Every few rounds shrink the range, at worst to one side of a random kink, as in quickselect."""

# What a rank brings to a meeting.
_ITS_LENGTH, _ITS_TOTALS = range(2)


class InDoubt(Protocol):
    """A rank's entries in doubt: any block (`solve.search`), or a short plain one in a single kernel (`solve.held`)."""

    length: int
    form: EntryForm

    def pack_sample(self, places: NDArray, parcel: NDArray) -> None:
        """Write the entries at some places as they travel."""

    def filter(self, state: State, team: Team) -> None:
        """Filter against the bracket, and write the team's packet. Collective."""

    def pack_candidates(self, count: int, parcel: NDArray, is_sample: bool) -> None:
        """Write so many candidates as they travel: all, or one from each of as many equal cells."""

    def after_hit(self, state: State) -> None:
        """Hear that the bracket holds tau. If the search goes on, only the candidates stay in doubt."""


class Rounds:
    """The rounds of one search after the other. The caller writes the problem into the state, and reads the answer."""

    _team: Team

    def __init__(self) -> None:
        self.state = State()
        self._root = Root(self.state)
        """Only rank 0 is asked to use it."""

    def run(
        self,
        entries: InDoubt,
        team: Team,
        has_bracket: bool,
        is_final: Callable[[], bool],
        later_hints: Sequence[Bracket] = (),
    ) -> None:
        """Search until the state has an answer. If that `is_final`, the last step ends the call. Collective."""
        self._team = team
        state = self.state
        order = state.order
        root = self._root
        root.begin(entries.form, team, later_hints, is_final)
        if not has_bracket:
            self._offer_sample(entries)

        # Every branch depends on the state, which all ranks have from rank 0, so they all take the same way.
        for _ in range(_MOST_ROUNDS):
            entries.filter(state, team)
            team.consult(_ITS_TOTALS, root.judge, order, self._parcel_length)
            if order[st.STEP] == st.SEND_CANDIDATES:
                count = runs_owed(order, team.packet.data, team.rank)
                parcel = self._new_parcel(count)
                entries.pack_candidates(count, parcel, is_sample=not state.wants_all_candidates())
                team.deliver(parcel, root.take_candidates, order)

            step = order[st.STEP]
            if step == st.GIVE_UP:
                raise self._failure()
            if order[st.OUTCOME] != st.MISS:
                entries.after_hit(state)
                root.form = entries.form
            if step == st.STOP_SEARCHING:
                root.finish()
                return
            if step == st.SEND_SAMPLE:
                self._send_sample(entries)
            elif step == st.LOOK_BETWEEN_FLOATS:
                self._offer_sample(entries)
        raise NotConvergedError

    def _offer_sample(self, entries: InDoubt) -> None:
        """Get a bracket from a sample of the entries in doubt. Collective."""
        team = self._team
        order = self.state.order
        packet = team.packet
        packet[st.ENTRIES] = entries.length
        packet[st.STORED] = 0
        # Only rank 0 can tell this rank's part. If the likely one fits the packet, bringing it spares a delivery.
        if entries.form.is_in_memory:
            room = (packet.size - st.TOTALS_LENGTH) // entries.form.width
            places = places_in_packet(entries.length, team.size, room)
            if places.size:
                packet[st.STORED] = places.size // SAMPLE_RUN
                entries.pack_sample(places, packet[st.TOTALS_LENGTH :])
        team.consult(_ITS_LENGTH, self._root.take_offers, order, self._parcel_length)
        if order[st.STEP] == st.SEND_SAMPLE:
            self._send_sample(entries)

    def _send_sample(self, entries: InDoubt) -> None:
        """Send this rank's part of the sample that rank 0 has requested. Collective."""
        team = self._team
        order = self.state.order
        runs = runs_owed(order, team.packet.data, team.rank)
        places = places_in_block(entries.length, runs, order[st.RUN], order[st.SPAN])
        parcel = self._new_parcel(places.size)
        entries.pack_sample(places, parcel)
        team.deliver(parcel, self._root.take_sample, order)

    def _new_parcel(self, entries: int) -> NDArray:
        parcel = np.empty(entries * self._root.form.width + 1)
        parcel[-1] = 0.0  # the seal
        return parcel

    def _parcel_length(self, order: Any) -> int:
        runs = runs_owed(order, self._team.packet.data, self._team.rank)
        return runs * int(order[st.RUN]) * self._root.form.width + 1

    def _failure(self) -> Exception:
        """Why rank 0 has given up. All ranks raise it at the same step."""
        outcome = self.state.order[st.OUTCOME]
        if outcome == st.OUT_OF_STEP:
            return OutOfStepError(
                "the ranks chose different brackets; do only some of them flush subnormals to zero?"
            )
        term_count = self.state.answer[st.TERM_COUNT]
        if outcome == st.OVERFLOW or term_count == st.OUT_OF_RANGE:
            return out_of_range()
        return no_allowed_entry() if term_count == st.NO_ENTRY else NotConvergedError()


ROUNDS = Pool(Rounds)
