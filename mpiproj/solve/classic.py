"""The named methods that do not sort, each with the paper's scheme for ranks, and the `Values` that all work on.

The schemes rest on one fact: a block that is projected by itself, with the full radius, has a threshold of at most
tau. So what is 0 there is 0 in the whole projection, and only the survivors need to be gathered.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.errors import BadEntryError
from mpiproj.kernels import classic as kernels
from mpiproj.kernels.limits import HEAVIEST, LIGHTEST
from mpiproj.parallel.host import require_memory
from mpiproj.parallel.team import Team
from mpiproj.solve.problem import Problem

TRY_AUTO = "use method 'auto', which needs almost none"
"""The way out of a lack of memory."""

WORTH_CHECKING = 1 << 20
"""Copies of fewer entries than this fit anywhere, so free memory is not looked up."""


class Values(NamedTuple):
    """Entries as the named methods see them: whole, and in float64."""

    ratios: NDArray
    """The ratios ``d / w``. An entry is active if its ratio is over tau."""
    masses: NDArray | None = None
    """``w * w``, or None without weights."""

    @property
    def size(self) -> int:
        return self.ratios.size

    @property
    def arrays(self) -> list[NDArray]:
        return [self.ratios] if self.masses is None else [self.ratios, self.masses]

    def pick(self, which: NDArray | slice) -> "Values":
        return Values(*(array[which] for array in self.arrays))

    def copy(self) -> "Values":
        return Values(*(array.copy() for array in self.arrays))

    def empty_like(self) -> "Values":
        """Room for as many entries."""
        return Values(*(np.empty(self.size) for _ in self.arrays))

    def gather(self, team: Team) -> "Values":
        """All ranks' values, joined on rank 0 if it has room. Collective."""

        def require_room(total: int) -> None:
            if total > WORTH_CHECKING:
                need = 8 * total * len(self.arrays) if team.rank == 0 else 0
                require_memory(need, team, "the gather on rank 0", TRY_AUTO)

        return Values(*team.gather(self.arrays, require_room))


def can_borrow_d(problem: Problem) -> bool:
    """Whether the block's d already is its ratios, so that `load_values` needs no copy."""
    d = problem.block.columns.d
    if not d.in_place or d.dtype != np.float64:
        return False
    return problem.is_exact and not (problem.magnitudes or problem.block.transforms)


def load_values(problem: Problem, team: Team) -> Values:
    """Check the block and make its values, without the entries that cannot count. Collective.

    The ratios may be the caller's own d, so a method must not write to them.
    """
    block = problem.block
    is_borrowed = can_borrow_d(problem)
    ratios = block.read(0, block.length).d if is_borrowed else np.empty(block.length)
    masses = None if problem.is_exact else np.empty(block.length)

    @np.errstate(all="ignore")
    def load_chunk(start: int, stop: int, thread: int) -> bool:
        """Returns whether all of the chunk's ratios are finite."""
        d, w, *_ = block.read(start, stop)
        part = ratios[start:stop]
        if not is_borrowed:
            part[:] = np.abs(d) if problem.magnitudes else d
        # A finite sum shows in one pass that all is well.
        if w is None and np.isfinite(np.einsum("i->", part)):
            return True
        if not part.max() < np.inf:  # NaN or +inf
            raise BadEntryError
        if w is not None and masses is not None:
            is_valid = ((w >= LIGHTEST) & (w <= HEAVIEST)) | (w == 0)
            if not is_valid.all():
                raise BadEntryError
            np.divide(part, w, out=part)
            np.square(w, out=masses[start:stop])
        return bool(np.isfinite(part).all())

    all_finite = all(block.sweep(team, load_chunk, "load"))
    values = Values(ratios, masses)
    # An entry of -inf, or one with a weight of 0, has no finite ratio and adds nothing to the sum.
    return values if all_finite else values.pick(np.isfinite(ratios))


def _solve_and_broadcast(solve: Callable[[], float], team: Team) -> float:
    """Find tau on rank 0. It travels in the reply of a meeting, and so needs no pickling. Collective."""
    if team.size == 1:
        return solve()
    [tau] = team.reduce([math.nan], lambda _: [solve()])
    return tau


# The pivot methods

Serial = Callable[[Values, float], float]
"""A method in one process, from values and a radius to tau. It may overwrite the values, and needs at least one."""


def random_pivot(values: Values, radius: float) -> float:
    return kernels.pivot_and_partition(values.ratios, values.masses, radius, median=False)


def median_pivot(values: Values, radius: float) -> float:
    return kernels.pivot_and_partition(values.ratios, values.masses, radius, median=True)


def michelot(values: Values, radius: float) -> float:
    return kernels.michelot(values.ratios, values.masses, radius)


def bucket(values: Values, radius: float) -> float:
    table = np.empty((kernels.BUCKETS, kernels.BUCKET_COLUMNS))
    return kernels.bucket(values.ratios, values.masses, radius, table)


def pivot_survivors(serial: Serial, values: Values, radius: float) -> Values:
    """A block's step on ranks: what its own projection, with the full radius, leaves."""
    if not values.size:
        return values
    # The largest entry survives even if rounding has spoiled the block's threshold.
    cutoff = min(values.ratios.max(), serial(values.copy(), radius))
    return values.pick(values.ratios >= cutoff)


def distributed_pivot(serial: Serial, values: Values, radius: float, team: Team) -> float:
    """Project each block, gather the survivors, project those on rank 0, and broadcast tau. Collective."""
    survivors = values.copy() if team.size == 1 else pivot_survivors(serial, values, radius).gather(team)

    def solve() -> float:
        return serial(survivors, radius) if survivors.size else math.nan

    return _solve_and_broadcast(solve, team)


# Condat's method


def condat_filtered(values: Values, radius: float) -> Values:
    """What Filter keeps, in new arrays."""
    kept = values.empty_like()
    if not values.size:
        return kept
    count = kernels.condat_filter(values.ratios, values.masses, radius, kept.ratios, kept.masses)
    return kept.pick(slice(count))


def condat_survivors(values: Values, radius: float) -> Values:
    """A block's step on ranks: Filter, then exactly one sweep."""
    kept = condat_filtered(values, radius)
    _, count = kernels.condat_sweeps(kept.ratios, kept.masses, radius, most_sweeps=1)
    return kept.pick(slice(count))


def condat_finish(values: Values, radius: float) -> float:
    """Sweep until nothing drops, and return tau. The values are overwritten."""
    if not values.size:
        return math.nan
    tau, _ = kernels.condat_sweeps(values.ratios, values.masses, radius, most_sweeps=values.size)
    return tau


def condat(values: Values, radius: float, team: Team) -> float:
    """Filter each block, gather what is kept, sweep on rank 0, and broadcast tau. Collective."""
    if team.size == 1:
        survivors = condat_filtered(values, radius)
    else:
        own_survivors = condat_survivors(values, radius)
        survivors = own_survivors.gather(team)
    return _solve_and_broadcast(lambda: condat_finish(survivors, radius), team)
