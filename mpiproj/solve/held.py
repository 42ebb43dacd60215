"""The search of a short plain block on a rank, whose work in a round is a single kernel.

Python's share of such a call is most of its time. So this takes the caller's array as it is, where `solve.search` would
read a `Block` through sieves. The rounds are the same, and so other ranks may take either way.
"""

import math

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.blocks import BUFFERED_STEP, read_only
from mpiproj.errors import BadEntryError, out_of_range
from mpiproj.kernels import sample, search
from mpiproj.kernels import state as st
from mpiproj.kernels.rebuild import rebuild
from mpiproj.parallel.team import Team
from mpiproj.parallel.threads import Pool
from mpiproj.sets.description import Description
from mpiproj.solve import sieve
from mpiproj.solve.problem import Warm
from mpiproj.solve.root import State
from mpiproj.solve.rounds import Rounds
from mpiproj.solve.sample import EntryForm, choose_places

LONGEST_HELD = BUFFERED_STEP
"""A longer block is worth threads, and worth keeping the candidates' positions for its result."""


def _is_always_final() -> bool:
    """The answer is exact, and a plan's radius is too small for the result to overflow."""
    return True


class HeldSearch:
    """One search after the other. While one runs, this is its `InDoubt`, with room for every entry as a candidate."""

    form = EntryForm(weighted=False, bounded=False)
    length = 0
    _magnitudes = False

    def __init__(self) -> None:
        self._rounds = Rounds()
        self._d = np.empty(0)
        self._candidates = np.empty(LONGEST_HELD)
        self._spare = np.empty(LONGEST_HELD)
        """Holds the entries in doubt, once those are the candidates of a hit."""
        self._work = np.empty(LONGEST_HELD)
        self._places = np.empty(LONGEST_HELD, np.int64)
        self._stored = 0
        self._terms = self._rounds.state.answer[st.TERMS : st.TERMS + 2]

    def find_tau(
        self, d: NDArray, onto: Description, radius: float, team: Team, warm: Warm | None, v: NDArray | None
    ) -> float:
        """Search, and write the result to v if there is one. The search's last step ends the call. Collective."""
        state = self._rounds.state
        self._d = d
        self._magnitudes = onto.magnitudes
        self.length = d.size
        memory = warm.memory if warm else None
        open_from = warm.open_from if warm else math.inf
        has_bracket = search.begin(
            radius, onto.magnitudes, onto.at_most, memory, open_from, state.known, state.bracket
        )
        self._rounds.run(self, team, has_bracket, _is_always_final)
        self._d = self._spare  # the caller's memory must not be kept alive

        tau = search.end(state.answer, state.known, memory)
        if not math.isfinite(tau):
            raise out_of_range()
        if v is not None:
            rebuild(read_only(d), onto.magnitudes, self._terms, v)
        return tau

    def pack_sample(self, places: NDArray, parcel: NDArray) -> None:
        sample.pack(read_only(self._d), None, None, None, self._magnitudes, places, parcel)

    def filter(self, state: State, team: Team) -> None:
        most_unraised = sieve.WORTH_GATHERING // team.size
        self._stored = search.filter_into_packet(
            self._d,
            state.known,
            state.bracket,
            most_unraised,
            self._places,
            self._candidates,
            self._work,
            team.packet,
        )
        if self._stored < 0:
            raise BadEntryError

    def pack_candidates(self, count: int, parcel: NDArray, is_sample: bool) -> None:
        if is_sample:
            places = choose_places(self._stored, count, run=1, span=1)
            sample.pack(read_only(self._candidates), None, None, None, self._magnitudes, places, parcel)
        else:
            parcel[:count] = self._candidates[:count]

    def after_hit(self, state: State) -> None:
        if state.order[st.STEP] != st.STOP_SEARCHING:
            self._d = self._candidates[: self._stored]
            self.length = self._stored
            self._candidates, self._spare = self._spare, self._candidates


HELD_SEARCHES = Pool(HeldSearch)
