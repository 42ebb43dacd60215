"""The local step of the search: one pass over a block against a bracket, in bounded memory."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.blocks import Block, Chunk, join_chunks
from mpiproj.errors import BadEntryError
from mpiproj.kernels import candidates, learn
from mpiproj.kernels import state as st
from mpiproj.kernels.exact import RUN
from mpiproj.kernels.sift import sift, sift_bounded
from mpiproj.parallel.team import Team
from mpiproj.parallel.threads import Pool

CAPACITY = 1 << 21
"""The most candidates that a rank keeps from a file. Of an array in memory it may keep a sixteenth."""

_POOLED = 500_000
"""Buffers for up to this many are used again; a longer pass dwarfs the cost of new ones.

Each is under the 4 MiB from which NumPy asks for huge pages, so only what is touched takes memory.
"""

_RAISE_FROM = 1 << 16
"""Raising the floor takes several passes over the candidates, so it waits until there are this many."""

_WORTH_GATHERING = 1 << 12
"""Up to this many candidates of all ranks cost less to gather than to filter once more."""


class Buffers:
    """Room for the candidates of one thread."""

    def __init__(self, capacity: int = _POOLED) -> None:
        self.capacity, self.totals = capacity, np.empty(st.TOTALS_LENGTH)
        self.places = np.empty(capacity + RUN, np.int64)
        self.columns = [np.empty(capacity + RUN) for _ in Chunk._fields]


_POOL = Pool(Buffers)


class Sieve:
    """One thread's part of a pass.

    If the bracket is open above, its floor rises now and then to the threshold of the candidates, which cannot
    exceed tau. If the buffers fill all the same, the candidates are added into the sums and thinned to a sample,
    from which the next pass gets a far narrower bracket.
    """

    def __init__(self, block: Block, known: NDArray, bracket: NDArray, capacity: int) -> None:
        self.block, self.known, self.bracket, self.capacity = block, known, bracket, capacity
        self.buffers = _POOL.borrow() if min(capacity, block.length) <= _POOLED else Buffers(capacity)
        self.totals, (x, w, lower, upper) = self.buffers.totals, self.buffers.columns
        _, weights, bound, _ = block.columns
        self.columns: tuple[Any, Any, Any, Any] = x, weights and w, bound and lower, bound and upper
        self.can_raise = bound is None and bracket.item(st.STOP) == math.inf
        self.limit = min(capacity, max(_RAISE_FROM, block.length >> 7)) if self.can_raise else capacity
        self.counted: dict[int, tuple[int, int]] = {}
        candidates.begin_pass(bracket, self.totals)

    def feed(self, start: int, stop: int) -> float:
        """Sift a range of the block, and return a value that none of its ratios is over."""
        totals, (x, x_w, x_lower, x_upper), maximum = self.totals, self.columns, -math.inf
        chunk, first = self.block.read(start, stop), start
        before = totals[[st.TIE_MASS, st.OVER_SLOPE]] if self.block.on_disk else None
        while True:
            d, w, lower, upper = chunk
            if lower is None or upper is None:
                done, top = sift(
                    d, w, first, self.known, self.bracket, totals, self.limit, self.buffers.places, x, x_w
                )
            else:
                done, top = sift_bounded(
                    d, w, lower, upper, self.bracket, totals, self.limit, x, x_w, x_lower, x_upper
                )
            if done < 0:
                raise BadEntryError
            maximum, first = max(maximum, top), first + done
            if totals.item(st.STORED) > self.limit:
                self._make_room()
            if first == stop:
                break
            chunk = chunk.pick(slice(done, None))
        if before is not None and w is None and lower is None:
            ties, over = totals[[st.TIE_MASS, st.OVER_SLOPE]] - before
            self.counted[start] = int(ties), int(over)
        return maximum

    def _raise_floor(self) -> None:
        (x, w, _, _), spare = self.columns, self.buffers.columns[2]  # there are no bounds to fill it
        candidates.raise_floor(self.buffers.places, x, w, self.known, self.totals, spare)

    def _make_room(self) -> None:
        totals = self.totals
        if self.can_raise:
            self._raise_floor()
            self.limit = min(self.capacity, max(self.limit, 4 * int(totals[st.STORED])))
            if 2 * totals[st.STORED] <= self.capacity:
                return
        self.can_raise, self.limit = False, self.capacity
        self._add_and_thin()
        while not totals[st.THINNING] or 4 * totals[st.STORED] > self.capacity:
            candidates.thin(*self.columns, 0, 1, totals)
            totals[st.THINNING] += 1

    def _add_and_thin(self) -> None:
        """Add the new candidates into the sums, and thin them as much as the earlier ones."""
        summed, thinning = self.totals.item(st.SUMMED), self.totals.item(st.THINNING)
        candidates.add_candidates(*self.columns, self.known, self.bracket, self.totals)
        if thinning:
            candidates.thin(*self.columns, int(summed), int(thinning), self.totals)

    def close(self, ranks: int) -> None:
        """Complete the totals."""
        if self.can_raise and self.totals.item(st.STORED) * ranks > _WORTH_GATHERING:
            self._raise_floor()
        self._add_and_thin()

    def stored(self) -> Chunk:
        (x, w, lower, upper), part = self.columns, slice(int(self.totals.item(st.STORED)))
        return Chunk(
            x[part], w if w is None else w[part], *(() if lower is None else (lower[part], upper[part]))
        )


class Pass:
    """A pass over this rank's block: its totals and its candidates, which are valid until `release`. Collective.

    `chunk_maxima` holds, by its start, a value that no ratio of a chunk is over; later passes skip chunks by it.
    """

    def __init__(
        self,
        block: Block,
        known: NDArray,
        bracket: NDArray,
        chunk_maxima: dict[int, float],
        team: Team,
        label: str | None,
    ) -> None:
        threads, floor = block.threads(team), bracket.item(st.START)
        capacity = max(CAPACITY, 0 if block.on_disk else block.length >> 4) // threads
        self.sieves = sieves = [Sieve(block, known, bracket, capacity) for _ in range(threads)]

        def work(start: int, stop: int, thread: int) -> None:
            if start not in chunk_maxima or chunk_maxima[start] > floor:
                chunk_maxima[start] = min(sieves[thread].feed(start, stop), chunk_maxima.get(start, math.inf))

        block.sweep(team, work, label)
        for sieve in sieves:
            sieve.close(team.size * threads)
        self.totals = sieves[0].totals
        if threads > 1:
            self.totals = self.totals.copy()
            learn.merge(np.array([sieve.totals for sieve in sieves[1:]]), self.totals)

    def candidates(self) -> Chunk:
        return join_chunks([sieve.stored() for sieve in self.sieves])

    def places(self) -> NDArray:
        """The candidates' positions in the block, in new memory. Not with bounds, nor after thinning."""
        return np.concatenate([sieve.buffers.places[: int(sieve.totals[st.STORED])] for sieve in self.sieves])

    def counted(self) -> dict[int, tuple[int, int]]:
        """By the start of each chunk that was read of an unweighted file: its ties, and its entries over the stop."""
        return {start: counts for sieve in self.sieves for start, counts in sieve.counted.items()}

    def release(self) -> None:
        for sieve in self.sieves:
            if sieve.buffers.capacity == _POOLED:
                _POOL.give_back(sieve.buffers)
