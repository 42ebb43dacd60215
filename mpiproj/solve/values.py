"""A block as the named methods see it: values and masses, whole and in float64."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.errors import BadEntryError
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
