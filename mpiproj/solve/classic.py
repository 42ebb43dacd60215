"""The values that the named methods work on, and the pivot methods and Condat's, in one process or on ranks."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.errors import BadEntryError
from mpiproj.kernels import classic as classic_kernels
from mpiproj.kernels.classic import condat_filter, sweeps
from mpiproj.kernels.limits import HEAVIEST, LIGHTEST
from mpiproj.parallel.host import require_memory
from mpiproj.parallel.team import Team
from mpiproj.solve.problem import Problem

TRY_AUTO = "use method 'auto', which needs almost none"


WORTH_CHECKING = 1 << 20
"""Copies of fewer entries than this fit anywhere, so free memory is not looked up."""


class Values(NamedTuple):
    """Values ``r = d / w`` and masses ``m = w * w``; `m` is None without weights."""

    r: NDArray
    m: NDArray | None = None

    @property
    def arrays(self) -> list[NDArray]:
        return [array for array in self if array is not None]

    def pick(self, which: NDArray | slice) -> "Values":
        return Values(*(array[which] for array in self.arrays))

    def copy(self) -> "Values":
        return Values(*(array.copy() for array in self.arrays))

    def gather(self, team: Team) -> "Values":
        """All ranks' values, joined on rank 0 if it has room."""

        def admit(total: int) -> None:
            if total > WORTH_CHECKING:
                require_memory(
                    0 if team.rank else 8 * total * len(self.arrays), team, "the gather on rank 0", TRY_AUTO
                )

        return Values(*team.gather(self.arrays, admit))


def is_borrowed(problem: Problem) -> bool:
    """Whether the block already is its values, so that no copy is needed."""
    d = problem.block.columns[0]
    direct = d is not None and d.in_place and d.dtype == np.float64
    return direct and problem.is_exact and not (problem.magnitudes or problem.block.transforms)


def load(problem: Problem, team: Team) -> Values:
    """Check the block and make its values, without the entries that cannot count. Collective."""
    block, borrowed = problem.block, is_borrowed(problem)
    r = block.read(0, block.length).d if borrowed else np.empty(block.length)
    m = None if problem.is_exact else np.empty(block.length)

    @np.errstate(all="ignore")
    def work(start: int, stop: int, thread: int) -> bool:
        d, w, _, _ = block.read(start, stop)
        part = r[start:stop]
        if not borrowed:
            part[:] = np.abs(d) if problem.magnitudes else d
        # A finite sum shows in one pass that all is well.
        clean = w is None and bool(np.isfinite(np.einsum("i->", part)))
        good = clean or part.max() < np.inf
        if w is not None and m is not None:
            good = good and bool((((w >= LIGHTEST) & (w <= HEAVIEST)) | (w == 0)).all())
            np.divide(part, w, out=part)
            np.square(w, out=m[start:stop])
        if not good:
            raise BadEntryError
        return clean or bool(np.isfinite(part).all())

    finite = all(block.sweep(team, work, "load"))
    return Values(r, m) if finite else Values(r, m).pick(np.isfinite(r))


Serial = Callable[[Values, float], float]
"""A method in one process. It may overwrite the values, of which there is at least one."""


def random_pivot(values: Values, radius: float) -> float:
    return classic_kernels.pivot_and_partition(*values, radius, False)


def median_pivot(values: Values, radius: float) -> float:
    return classic_kernels.pivot_and_partition(*values, radius, True)


def michelot(values: Values, radius: float) -> float:
    return classic_kernels.michelot(*values, radius)


def bucket(values: Values, radius: float) -> float:
    return classic_kernels.bucket(*values, radius, np.empty((classic_kernels.BUCKETS, 4)))


def pivot_survivors(serial: Serial, values: Values, radius: float) -> Values:
    """What a block's own projection, with the full radius, leaves: the others are 0 in the whole one too."""
    if not values.r.size:
        return values
    return values.pick(values.r >= min(values.r.max(), serial(values.copy(), radius)))


def distributed_pivot(serial: Serial, values: Values, radius: float, team: Team) -> float:
    """Project each block, gather the survivors, project those on rank 0, and broadcast tau."""
    values = values.copy() if team.size == 1 else pivot_survivors(serial, values, radius).gather(team)
    return team.decide(lambda: serial(values, radius) if values.r.size else math.nan)


def condat_filtered(values: Values, radius: float) -> Values:
    """What Filter keeps."""
    kept = Values(*(np.empty(values.r.size) for _ in values.arrays))
    return kept.pick(slice(condat_filter(*values, radius, *kept) if values.r.size else 0))


def condat_survivors(values: Values, radius: float) -> Values:
    """A block's step on ranks: Filter, then exactly one sweep."""
    kept = condat_filtered(values, radius)
    return kept.pick(slice(sweeps(*kept, radius, 1)[1]))


def condat_finish(values: Values, radius: float) -> float:
    """Sweep until nothing drops."""
    return sweeps(*values, radius, values.r.size)[0] if values.r.size else math.nan


def condat(values: Values, radius: float, team: Team) -> float:
    """Filter each block, gather what is kept, sweep on rank 0, and broadcast tau."""
    kept = (
        condat_filtered(values, radius) if team.size == 1 else condat_survivors(values, radius).gather(team)
    )
    return team.decide(lambda: condat_finish(kept, radius))
