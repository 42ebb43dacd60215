"""The simplex, and what the l1 ball shares with it."""

import dataclasses
import functools
import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mpiproj.checks.arguments import Rules
from mpiproj.errors import InputError
from mpiproj.kernels import row_lanes
from mpiproj.kernels import rows as kernels
from mpiproj.kernels.lanes import GROUP
from mpiproj.kernels.newton import MOST_TERMS
from mpiproj.kernels.rebuild import rebuild
from mpiproj.methods import find_threshold
from mpiproj.methods.problem import Problem, no_allowed_entry
from mpiproj.parallel.team import Team
from mpiproj.sets.base import ConvexSet, Solution, box_holds, measure_box
from mpiproj.vectors.blocks import Block, Chunk


@dataclasses.dataclass(frozen=True, eq=False)
class Shrinking(ConvexSet):
    """A set onto which d goes as ``max(d - tau * w, 0)``, or its magnitudes do."""

    radius: ArrayLike = 1.0
    _: dataclasses.KW_ONLY
    weights: ArrayLike | None = None

    _absolute = False

    @functools.cached_property
    def _quick(self) -> tuple[NDArray | None, bool, float] | None:  # type: ignore[override]
        radius, w = self.radius, self.weights
        if not (isinstance(radius, int | float) and 0 <= radius <= row_lanes.SAFE_RADII[1]):
            return None
        if w is None or (isinstance(w, int | float) and w == 1):
            return None, self._absolute, float(radius) + 0.0
        ready = type(w) is np.ndarray and w.ndim == 1 and w.dtype == np.float64 and w.flags.carray
        return (w, self._absolute, float(radius) + 0.0) if ready else None  # type: ignore[return-value]

    def _solve(self, block: Block, radius: float, method: str, team: Team) -> Solution:
        return self._solve_real(Problem(block, radius, self._absolute, self._fault(block)), method, team)

    def _solve_real(self, problem: Problem, method: str, team: Team) -> Solution:
        threshold = find_threshold(problem, method, team)
        tau, terms = threshold.tau, threshold.array

        def write(chunk: Chunk, start: int, out: NDArray) -> None:
            rebuild(*chunk, self._absolute, terms, out)

        # An entry is at most radius / w, and to pass the largest float it must have gained tau * w.
        limits = np.finfo(problem.block.read(0, 0).d.dtype)
        largest, radius = float(limits.max), problem.radius
        risk = (
            radius > largest / 2
            if problem.is_exact
            else -tau / largest * radius > largest * float(limits.eps) / 8
        )
        return Solution(tau, write, threshold.support, threshold.chunk_counts, risk)

    def _project_rows(self, rows: Chunk, radii: NDArray, in_lanes: bool, taus: NDArray, out: NDArray) -> int:
        d, w, length = rows.d, rows.w, rows.d.shape[1]
        if in_lanes and w is None and length <= row_lanes.LONGEST:
            return row_lanes.shrink_rows(d, self._absolute, radii, np.empty(GROUP * (length + 4)), taus, out)
        return kernels.shrink_rows(d, w, self._absolute, radii, np.empty(length + MOST_TERMS), taus, out)


class Simplex(Shrinking):
    """The simplex ``v >= 0, sum(w * v) == radius``.

    The projection of d is ``max(d - tau * w, 0)``. An entry of d that is ``-inf`` or masked is not allowed a
    share, and gives 0.

    Parameters
    ----------
    radius : float or array_like, default 1
        Not negative. An array gives one radius to each vector along an `axis`.
    weights : float or array_like, optional
        Not negative; under `comm`, this rank's block. A zero weight leaves its entry out of the sum.

    Examples
    --------
    >>> from mpiproj import Simplex, project
    >>> project([1.0, 0.5, -1.0], Simplex())
    array([0.75, 0.25, 0.  ])
    >>> project([1.0, 1.0], Simplex(weights=[1, 2]))
    array([0.6, 0.2])
    """

    _rules = Rules("simplex", masked=-math.inf, minus_infinity=True)

    def _row_error(self, row: Chunk, radius: float, where: str) -> InputError:
        allowed = (row.d > -np.inf) & (True if row.w is None else row.w > 0)
        return super()._row_error(row, radius, where) if allowed.any() else no_allowed_entry(where)

    def _measure(self, points: Chunk) -> NDArray:
        return measure_box(points)

    def _holds(self, figures: NDArray, radius: NDArray | float, rtol: float, dtype: np.finfo) -> NDArray:
        return box_holds(figures, radius, rtol, dtype, at_most=False)
