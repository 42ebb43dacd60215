"""The l1 ball."""

import numpy as np
from numpy.typing import NDArray

from mpiproj.checks.arguments import Rules
from mpiproj.methods.problem import Problem
from mpiproj.parallel.team import Team
from mpiproj.sets.base import Solution, box_holds, measure_box
from mpiproj.sets.simplex import Shrinking
from mpiproj.vectors.blocks import Block, Chunk


@np.errstate(all="ignore")
def _moduli(chunk: Chunk, start: int | None = None) -> Chunk:
    return chunk._replace(d=np.abs(chunk.d)).frozen()


@np.errstate(all="ignore")
def _restore_phases(d: NDArray, moduli: NDArray, shrunk: NDArray, out: NDArray) -> None:
    moduli = np.where(moduli > 0, moduli, 1)
    for part, target in ((d.real, out.real), (d.imag, out.imag)):
        target[...] = np.where(shrunk == moduli, part, part / moduli * shrunk) + 0.0


class L1Ball(Shrinking):
    """The l1 ball ``sum(w * abs(v)) <= radius``.

    The projection of d is ``sign(d) * max(abs(d) - tau * w, 0)``, with tau 0 inside the ball. d may be
    complex; its entries then keep their phases. A masked entry gives 0.

    Parameters
    ----------
    radius : float or array_like, default 1
        Not negative. An array gives one radius to each vector along an `axis`.
    weights : float or array_like, optional
        Not negative; under `comm`, this rank's block. An entry whose weight is 0 stays as it is.

    Examples
    --------
    >>> from mpiproj import L1Ball, project
    >>> project([1.0, -0.5, 0.1], L1Ball())
    array([ 0.75, -0.25,  0.  ])
    >>> project([3 + 4j, 1j], L1Ball(2))
    array([1.2+1.6j, 0. +0.j ])
    """

    _rules = Rules("l1-ball", masked=0.0, complex=True)
    _absolute = True

    def _solve(self, block: Block, radius: float, method: str, team: Team) -> Solution:
        if block.read(0, 0).d.dtype.kind != "c":
            return super()._solve(block, radius, method, team)
        real = self._solve_real(
            Problem(block.through(_moduli), radius, True, self._fault(block)), method, team
        )

        def write(chunk: Chunk, start: int, out: NDArray) -> None:
            moduli = _moduli(chunk)
            real.rebuild(moduli, start, shrunk := np.empty_like(moduli.d))
            _restore_phases(chunk.d, moduli.d, shrunk, out)

        return Solution(real.tau, write)

    def _project_rows(self, rows: Chunk, radii: NDArray, in_lanes: bool, taus: NDArray, out: NDArray) -> int:
        if rows.d.dtype.kind != "c":
            return super()._project_rows(rows, radii, in_lanes, taus, out)
        moduli = _moduli(rows)
        failed = super()._project_rows(
            moduli, radii, in_lanes, taus, shrunk := np.empty(out.shape, moduli.d.dtype)
        )
        if failed < 0 and out.shape == rows.d.shape:
            _restore_phases(rows.d, moduli.d, shrunk, out)
        return failed

    def _measure(self, points: Chunk) -> NDArray:
        return measure_box(_moduli(points))

    def _holds(self, figures: NDArray, radius: NDArray | float, rtol: float, dtype: np.finfo) -> NDArray:
        return box_holds(figures, radius, rtol, dtype, at_most=True)
