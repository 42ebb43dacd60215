"""The capped simplex."""

import dataclasses

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mpiproj.checks.arguments import Rules
from mpiproj.errors import InputError
from mpiproj.kernels import rows as kernels
from mpiproj.kernels.newton import MOST_TERMS
from mpiproj.kernels.rebuild import rebuild
from mpiproj.methods.auto.bounded import bounded
from mpiproj.methods.problem import Problem
from mpiproj.parallel.team import Team
from mpiproj.sets.base import ConvexSet, Solution, box_holds, measure_box
from mpiproj.vectors.blocks import Block, Chunk


def _slack(dtype: np.dtype) -> float:
    """By how much, relatively, rounding may leave the bounds short of the radius."""
    return 4 * float(np.finfo(dtype).eps)


def _empty_set(radius: float, least: float, most: float, where: str = "") -> InputError:
    side = (
        f"lower bounds already sum to {least:.16g}"
        if radius < least
        else f"upper bounds only sum to {most:.16g}"
    )
    return InputError(f"the set is empty{where}: the radius is {radius:.16g}, but the weighted {side}")


@dataclasses.dataclass(frozen=True, eq=False)
class CappedSimplex(ConvexSet):
    """The capped simplex ``lower <= v <= upper, sum(w * v) == radius``: the continuous quadratic knapsack.

    The projection of d is ``clip(d - tau * w, lower, upper)``. d must be finite, and the method "auto".

    Parameters
    ----------
    radius : float or array_like, default 1
        Not negative. An array gives one radius to each vector along an `axis`.
    upper : float or array_like
        May be ``inf``. Under `comm`, an array is this rank's block, as for `lower` and `weights`.
    lower : float or array_like, default 0
        May be negative or ``-inf``.
    weights : float or array_like, optional
        Not negative. An entry whose weight is 0 is only clipped.

    Examples
    --------
    >>> from mpiproj import CappedSimplex, project
    >>> project([5.0, 0.75, 0.5, -1.0], CappedSimplex(upper=0.5))
    array([0.5  , 0.375, 0.125, 0.   ])
    """

    radius: ArrayLike = 1.0
    _: dataclasses.KW_ONLY
    upper: ArrayLike
    lower: ArrayLike = 0.0
    weights: ArrayLike | None = None

    _rules = Rules("capped-simplex", bounded=True)

    def _solve(self, block: Block, radius: float, method: str, team: Team) -> Solution:
        fault, dtype = self._fault(block), block.read(0, 0).d.dtype
        least, least_size, most, most_size, extreme = self._survey(block, team)
        if not kernels.within(radius, least, least_size, most, most_size, _slack(dtype)):
            raise _empty_set(radius, least, most)
        threshold = bounded(Problem(block, min(max(radius, least), most), False, fault), team)
        terms = threshold.array

        def write(chunk: Chunk, start: int, out: NDArray) -> None:
            rebuild(*chunk, False, terms, out)

        # An entry stays under its bounds' size, or under that of d and tau * w.
        risk = (
            extreme * max(abs(threshold.tau), 1) > float(np.finfo(dtype).max) * float(np.finfo(dtype).eps) / 8
        )
        return Solution(threshold.tau, write, may_overflow=risk)

    def _survey(self, block: Block, team: Team) -> list[float]:
        """Check the weights and bounds; return `kernels.sum_range` for all of them, and the largest finite one."""
        bounds = dataclasses.replace(block, columns=(block.columns[2], *block.columns[1:]))

        def work(start: int, stop: int, thread: int) -> list[float]:
            _, w, lower, upper = chunk = bounds.read(start, stop)
            good, *sums = kernels.sum_range(w, lower, upper)  # type: ignore[arg-type]
            if not good:
                raise self._fault(block)(start, stop)
            return [*sums, max(kernels.largest_finite(array) for array in chunk.arrays[1:])]

        parts = np.array([[0.0] * 5, *bounds.sweep(team, work)])
        with np.errstate(all="ignore"):
            totals = team.sum(np.ascontiguousarray(parts[:, :4].T).sum(axis=1))
        return [*totals.tolist(), team.combine(float(parts[:, 4].max()), max)]

    def _project_rows(self, rows: Chunk, radii: NDArray, in_lanes: bool, taus: NDArray, out: NDArray) -> int:
        scratch = np.empty(rows.d.shape[1] + MOST_TERMS)
        return kernels.clip_rows(*rows, radii, _slack(rows.d.dtype), scratch, taus, out)  # type: ignore[arg-type]

    def _row_error(self, row: Chunk, radius: float, where: str) -> InputError:
        _, *sums = kernels.sum_range(row.w, row.lower, row.upper)  # type: ignore[arg-type]
        if kernels.within(radius, *sums, _slack(row.d.dtype)):  # type: ignore[call-arg]
            return super()._row_error(row, radius, where)
        return _empty_set(radius, sums[0], sums[2], where)

    def _measure(self, points: Chunk) -> NDArray:
        return measure_box(points)

    def _holds(self, figures: NDArray, radius: NDArray | float, rtol: float, dtype: np.finfo) -> NDArray:
        return box_holds(figures, radius, rtol, dtype, at_most=False)
