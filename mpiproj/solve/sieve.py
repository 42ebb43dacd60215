"""The local step of the search: one pass over a block against a bracket, in bounded memory."""

import math

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.blocks import Block, Chunk, join_chunks
from mpiproj.errors import BadEntryError
from mpiproj.kernels import candidates, learn, parcels
from mpiproj.kernels import state as st
from mpiproj.kernels.exact import SUM_RUN
from mpiproj.kernels.sift import BAD_ENTRY, sift
from mpiproj.kernels.sift_parameters import sift_bounded, sift_staged
from mpiproj.parallel.team import Team
from mpiproj.parallel.threads import Pool

CAPACITY = 1 << 21
"""The most candidates that a rank keeps from a file. Of an array in memory it may keep a sixteenth."""

_POOLED = 500_000
"""A pass starts with buffers for so many, which are used again. Few passes need larger ones.

Each is under the 4 MiB from which NumPy asks for huge pages, so only what is touched takes memory.
"""

_RAISE_FROM = 1 << 16
"""Raising the floor takes several passes over the candidates, so it waits until there are this many."""

WORTH_GATHERING = 1 << 12
"""Up to this many candidates of all ranks cost less to gather than to filter once more."""


def run_pass(
    block: Block,
    known: NDArray,
    bracket: NDArray,
    chunk_maxima: dict[int, float],
    team: Team,
    label: str | None,
) -> "Pass":
    """Filter this rank's block against the bracket, with a `Sieve` for each thread. Collective.

    `chunk_maxima` holds, by its start, a value that no ratio of a chunk is over. The pass skips the chunks that it
    puts under the bracket, and brings it up to date for the others. `label` is as for `Block.sweep`.
    """
    threads = block.threads(team)
    capacity = CAPACITY if block.on_disk else max(CAPACITY, block.length // 16)
    sieves = [Sieve(block, known, bracket, capacity // threads) for _ in range(threads)]
    for sieve in sieves:
        candidates.begin_pass(bracket, sieve.totals)
    floor = bracket.item(st.START)

    def sift_chunk(start: int, stop: int, thread: int) -> None:
        if start not in chunk_maxima:
            chunk_maxima[start] = sieves[thread].feed(start, stop)
        elif chunk_maxima[start] > floor:
            chunk_maxima[start] = min(sieves[thread].feed(start, stop), chunk_maxima[start])

    block.sweep(team, sift_chunk, label)
    for sieve in sieves:
        sieve.close(team.size * threads)

    totals = sieves[0].totals
    if threads > 1:
        totals = totals.copy()  # the first sieve's own count of its candidates is still needed
        learn.merge(np.array([sieve.totals for sieve in sieves[1:]]), totals)
    totals[st.ENTRIES] = block.length
    return Pass(sieves, totals)


class Pass:
    """What a pass has found in this rank's block. Its totals and candidates are valid until `release`."""

    def __init__(self, sieves: list["Sieve"], totals: NDArray) -> None:
        self.sieves = sieves
        self.totals = totals

    def candidates(self) -> Chunk:
        """The candidates that were stored, as float64."""
        return join_chunks([sieve.stored() for sieve in self.sieves])

    def interleave(self, out: NDArray) -> None:
        """Write the candidates that were stored, as they travel."""
        start = 0
        for sieve in self.sieves:
            count = int(sieve.totals.item(st.STORED))
            start = parcels.interleave(sieve.d, sieve.w, sieve.lower, sieve.upper, count, out, start)

    def places(self) -> NDArray:
        """The candidates' positions in the block, in new memory. Not with bounds, nor after thinning."""
        return np.concatenate([sieve.buffers.places[: int(sieve.totals[st.STORED])] for sieve in self.sieves])

    def counted(self) -> dict[int, tuple[int, int]]:
        """By the start of each chunk that was read of an unweighted file: its ties, and its entries over the stop."""
        return {start: counts for sieve in self.sieves for start, counts in sieve.counted.items()}

    def release(self) -> None:
        """Give the buffers back to their pool."""
        for sieve in self.sieves:
            if sieve.buffers.capacity == _POOLED:
                _POOL.give_back(sieve.buffers)


class _SieveBuffers:
    """Room for the totals and the candidates of one thread."""

    def __init__(self, capacity: int = _POOLED) -> None:
        self.capacity = capacity
        self.totals = np.empty(st.TOTALS_LENGTH)
        length = capacity + SUM_RUN  # a kernel finishes its run before it looks at its limit
        self.places = np.empty(length, np.int64)
        self.d = np.empty(length)
        self.w = np.empty(length)
        self.lower = np.empty(length)
        self.upper = np.empty(length)


_POOL = Pool(_SieveBuffers)


class Sieve:
    """One thread's part of a pass, which keeps at most `capacity` candidates.

    If the bracket is open above, its floor rises now and then to the threshold of the candidates, which cannot
    exceed tau. If the buffers fill all the same, the candidates are added into the sums and thinned to a sample,
    from which the next pass gets a far narrower bracket.
    """

    def __init__(self, block: Block, known: NDArray, bracket: NDArray, capacity: int) -> None:
        self.block = block
        self.known = known
        self.bracket = bracket
        self.capacity = capacity
        self.counted: dict[int, tuple[int, int]] = {}

        self._use(_POOL.borrow())
        self.totals = self.buffers.totals

        self.can_raise_floor = self.lower is None and bracket.item(st.STOP) == math.inf
        self.limit = capacity
        """With more candidates than this, it is time to make room."""
        if self.can_raise_floor:
            self.limit = min(capacity, max(_RAISE_FROM, block.length // 128))

    def _use(self, buffers: _SieveBuffers) -> None:
        self.buffers = buffers
        # The kernels take None for the columns that the block lacks.
        self.d = buffers.d
        self.w = buffers.w if self.block.weighted else None
        self.lower = buffers.lower if self.block.bounded else None
        self.upper = buffers.upper if self.block.bounded else None

    def _grow(self) -> None:
        """Move the candidates to buffers of the full capacity."""
        candidates = self.stored()
        places = self.buffers.places[: candidates.d.size]
        self._use(_SieveBuffers(self.capacity))
        self.buffers.places[: places.size] = places
        for source, target in zip(candidates.arrays, self.stored().arrays, strict=True):
            target[:] = source

    def feed(self, start: int, stop: int) -> float:
        """Sift a range of the block, and return a value that none of its ratios is over."""
        totals = self.totals
        chunk = self.block.read(start, stop)
        keeps_counts = self.block.on_disk and not chunk.has_parameters
        if keeps_counts:
            # Without weights, these masses are numbers of entries.
            ties_before = totals[st.TIE_MASS]
            over_before = totals[st.LINE_SLOPE]

        maximum = -math.inf
        first = start
        while True:  # a kernel stops early when it passes the limit
            done, top = self._sift(chunk, first)
            if done == BAD_ENTRY:
                raise BadEntryError
            maximum = max(maximum, top)
            first += done
            if totals.item(st.STORED) > self.limit:
                self._make_room()
            if totals.item(st.STORED) > self.buffers.capacity:
                self._grow()
            if first == stop:
                break
            chunk = chunk.pick(slice(done, None))

        if keeps_counts:
            ties = int(totals[st.TIE_MASS] - ties_before)
            over = int(totals[st.LINE_SLOPE] - over_before)
            self.counted[start] = (ties, over)
        return maximum

    def _sift(self, chunk: Chunk, first: int) -> tuple[int, float]:
        """Call the kernel that suits a chunk, which starts at `first` in the block."""
        buffers = self.buffers
        limit = min(self.limit, buffers.capacity)
        if chunk.upper is not None:
            targets = buffers.d, buffers.w, buffers.lower, buffers.upper
            return sift_bounded(chunk.d, chunk.parameters, self.bracket, self.totals, limit, *targets)
        state = self.known, self.bracket, self.totals
        has_one_weight = chunk.w is not None and not chunk.w.strides[0]
        if has_one_weight or chunk.metric is not None:
            return sift_staged(
                chunk.d, chunk.parameters, first, *state, limit, buffers.places, buffers.d, buffers.w
            )
        return sift(chunk.d, chunk.w, first, *state, limit, buffers.places, self.d, self.w)

    def close(self, sieve_count: int) -> None:
        """Complete the totals. All ranks together have about `sieve_count` sieves."""
        if self.can_raise_floor and self.totals.item(st.STORED) * sieve_count > WORTH_GATHERING:
            self._raise_floor()
        self._sum_new_candidates()

    def stored(self) -> Chunk:
        """Views of the candidates in the buffers."""
        count = int(self.totals.item(st.STORED))
        w = None if self.w is None else self.w[:count]
        if self.lower is None or self.upper is None:
            return Chunk(self.d[:count], w)
        return Chunk(self.d[:count], w, self.lower[:count], self.upper[:count])

    def _make_room(self) -> None:
        """Drop candidates: by raising the floor for as long as that frees half the buffers, and then by thinning."""
        totals = self.totals
        if self.can_raise_floor:
            self._raise_floor()
            stored = int(totals[st.STORED])
            # The limit grows with what is left, so that all raises together cost a few reads of each candidate.
            self.limit = min(self.capacity, max(self.limit, 4 * stored))
            if 2 * stored <= self.capacity:
                return

        # A candidate that is in the sums cannot be taken out again, so the floor has to stay from here on.
        self.can_raise_floor = False
        self.limit = self.capacity
        self._sum_new_candidates()
        while not totals[st.THINNING] or 4 * totals[st.STORED] > self.capacity:
            self._thin(start=0, halvings=1)
            totals[st.THINNING] += 1

    def _raise_floor(self) -> None:
        work = self.buffers.lower  # there are no bounds to fill it
        candidates.raise_floor(self.buffers.places, self.d, self.w, self.known, self.totals, work)

    def _sum_new_candidates(self) -> None:
        """Add the new candidates into the sums, and thin them as much as the earlier ones, for an even sample."""
        totals = self.totals
        first_new = totals.item(st.SUMMED)
        halvings = totals.item(st.THINNING)
        candidates.add_candidates(self.d, self.w, self.lower, self.upper, self.known, self.bracket, totals)
        if halvings:
            self._thin(int(first_new), int(halvings))

    def _thin(self, start: int, halvings: int) -> None:
        candidates.thin(self.d, self.w, self.lower, self.upper, start, halvings, self.totals)
