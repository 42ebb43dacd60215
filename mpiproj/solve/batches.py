"""Solving segments. Kernels take all the vectors that they can; the rest go to the search, one by one."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.blocks import Block, share_edges, shares
from mpiproj.arrays.segments import Batch, Segments
from mpiproj.errors import InputError, NotConvergedError, add_location
from mpiproj.parallel.team import Team
from mpiproj.parallel.threads import run_threads
from mpiproj.sets.description import Description
from mpiproj.sets.entries import refuse_bad_entries, without_nan_radii
from mpiproj.solve import reduction, routes
from mpiproj.solve.problem import Solution, write_dense
from mpiproj.solve.routes import (
    LANES,
    NAMED,
    PER_THREAD,
    SCRATCH,
    SEARCH,
    choose_route,
    places_for,
    solve_block,
)

_PER_CALL = 1 << 18
"""Entries for one call of a kernel. Copies of so many stay in the cache, and Ctrl-C is soon heard."""

_CLEARLY = 1e-5
"""Bounds that miss the radius by this share of their size miss it beyond the rounding of any type."""


@np.errstate(all="ignore")
def _has_no_point(onto: Description, segments: Segments) -> NDArray:
    """The vectors for which the set is clearly empty. The search judges the others, but takes far longer."""
    if onto.magnitudes:  # a ball holds its centre
        return np.zeros(segments.rows, bool)
    d, w, lower, upper, _, _ = segments.entries
    if w is None:
        w = np.ones(d.size)

    def weighted_sum(values: NDArray) -> NDArray:
        return segments.reduce(np.add, np.where(w > 0, w * values, 0.0), initial=0.0)

    least_radii = most_radii = segments.radii
    if onto.own_radius:
        counted = np.where(d > -np.inf, d, 0.0)
        least_radii = weighted_sum(counted - _CLEARLY * np.abs(counted))
        most_radii = weighted_sum(counted + _CLEARLY * np.abs(counted))

    if lower is None or upper is None:
        if onto.at_most or onto.own_radius:
            return np.broadcast_to(most_radii < 0, segments.rows)
        has_allowed = segments.reduce(np.logical_or, (d > -np.inf) & (w > 0), initial=False)
        has_weightless = segments.reduce(np.logical_or, w == 0, initial=False)
        return ~has_allowed & ~(has_weightless & (segments.radii == 0))

    is_too_small = most_radii < weighted_sum(lower - _CLEARLY * np.abs(lower))
    if onto.at_most:
        return is_too_small
    return is_too_small | (least_radii > weighted_sum(upper + _CLEARLY * np.abs(upper)))


def _cuts(segments: Segments, parts: int) -> list[int]:
    """Rows that cut the vectors into at most so many ranges, with about equal shares of the entries."""
    if segments.length is not None:
        return sorted(set(share_edges(segments.rows, parts)))
    places = share_edges(segments.entries.d.size, parts)[:-1]
    return sorted({*np.searchsorted(segments.starts, places).tolist(), segments.rows})


class LateWrites:
    """Where the results of long vectors go once all have succeeded, so that no copy of them has to be held."""

    def __init__(self, out: NDArray) -> None:
        self.out = out
        """A vector, laid out as the batch is."""
        self._waiting: list[tuple[Segments, Solution, NDArray]] = []

    def add(self, vector: Segments, solution: Solution, target: NDArray) -> None:
        self._waiting.append((vector, solution, target))

    def write(self, threads: int) -> None:
        for vector, solution, target in self._waiting:
            write_dense(Block.holding(vector.widened().entries), solution, Team(threads), target)


class Projection(NamedTuple):
    """The task of finding each vector's threshold, and perhaps its result."""

    onto: Description
    method: str
    threads: int
    gives_entries: bool
    late: LateWrites | None = None
    """Only for vectors that all take the route SEARCH."""

    def on_block(self, block: Block, radius: float, team: Team) -> tuple[float, NDArray | None]:
        """Collective."""
        solution = solve_block(self.onto, block, radius, self.method, team)
        return solution.tau, write_dense(block, solution, team, None) if self.gives_entries else None

    def on_batch(self, batch: Batch) -> tuple[NDArray, NDArray | None]:
        batch = without_nan_radii(batch, self.onto)
        segments = batch.segments
        d = segments.entries.d
        taus = np.empty(segments.rows)
        out = None
        if self.gives_entries:
            out = self.late.out if self.late else np.empty(d.size, d.dtype)
        if self.threads == 1 and 0 < d.size < _PER_CALL:  # there is nothing to share out
            self._solve(batch, taus, out)
            return taus, out
        threads = min(self.threads, segments.rows, d.size // PER_THREAD) if self.method == "auto" else 1
        threads = max(threads, 1)
        may_split = self.onto.may_be_split(segments.entries.w is not None)
        inner = self._replace(threads=self.threads // threads if may_split else 1)

        def work(rows: tuple[int, int], thread: int) -> None:
            target = None if out is None else out[slice(*map(segments.start_of, rows))]
            inner._solve(batch.part(*rows), taus[slice(*rows)], target)

        calls = list(
            itertools.pairwise(_cuts(segments, threads * math.ceil((d.size + 1) / threads / _PER_CALL)))
        )
        run_threads(work, shares(calls, threads))
        return taus, out

    def _solve(self, batch: Batch, taus: NDArray, out: NDArray | None) -> None:
        """Each vector's route depends on its own length and radius alone, and so do its bits."""
        segments = batch.segments
        weighted = segments.entries.w is not None
        route = choose_route(
            self.onto, self.method, segments.length or 1, weighted, batched=not batch.is_lone
        )
        if route is NAMED or route is SEARCH:
            taus[:] = np.nan
        else:
            places = places_for(self.onto, segments.length or 0, weighted)
            longest = segments.length or routes.SHORT
            scratch = SCRATCH.borrow()
            undone = reduction.project_segments(
                self.onto, segments.widened(), route is LANES, longest, places, scratch, taus, out
            )
            SCRATCH.give_back(scratch)
            if not undone:
                return
        lengths = np.diff(segments.edges)
        undone_rows = np.isnan(taus) & (lengths > 0)
        if self.onto.nan_policy != "raise" and (short := undone_rows & (lengths <= routes.SHORT)).any():
            undone_rows &= ~self._settle_missing(batch, short, taus, out)
        for row in np.flatnonzero(undone_rows).tolist():
            target = None if out is None else out[segments.start_of(row) : segments.start_of(row + 1)]
            taus[row] = self._search(batch.part(row, row + 1), target)

    def _settle_missing(self, batch: Batch, rows: NDArray, taus: NDArray, out: NDArray | None) -> NDArray:
        """Finish those of some vectors that have missing entries or no point, all at once. Returns which they are."""
        segments = batch.segments.widened().unshared()
        refuse_bad_entries(segments.entries, self.onto, batch.where, has_masks=batch.has_masks)
        missing = np.isnan(segments.entries.d)
        partial = rows & segments.reduce(np.logical_or, missing, initial=False)
        settled = partial
        if (rows & ~partial).any():
            settled = partial | (rows & _has_no_point(self.onto, segments))
        if out is not None:
            out[segments.repeat(settled)] = np.nan
        if self.onto.nan_policy == "omit" and partial.any():
            kept = segments.repeat(partial) & ~missing
            numbers = np.flatnonzero(partial)
            rest = batch._replace(
                segments=segments.select(partial, kept), name=lambda row: batch.name(numbers[row])
            )
            taus[partial], v = self.on_batch(rest)
            if out is not None:
                out[kept] = v
        return settled

    def _search(self, one: Batch, out: NDArray | None) -> float:
        entries, _, _, radii = one.segments.widened()
        block = Block.holding(entries)
        team = Team(self.threads)
        try:
            solution = solve_block(self.onto, block, float(radii[0]), self.method, team)
        except (InputError, NotConvergedError) as error:
            refuse_bad_entries(entries, self.onto, one.where, has_masks=one.has_masks)
            raise add_location(error, one.name(0)) from None
        if out is not None and self.late:
            self.late.add(one.segments, solution, out)
        elif out is not None:
            write_dense(block, solution, team, out)
        return solution.tau
