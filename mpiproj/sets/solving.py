"""Projection onto any set, from its description: of a block, and of the rows of a matrix."""

import numpy as np
from numpy.typing import NDArray

from mpiproj.kernels import row_lanes, rows
from mpiproj.kernels.rebuild import rebuild
from mpiproj.methods.problem import Problem, Threshold, bounds_slack
from mpiproj.parallel.team import Team
from mpiproj.sets.description import Description, FindThreshold, Solution
from mpiproj.vectors.blocks import Block, Chunk

_LIMITS = {
    limits.dtype.itemsize: (float(limits.max), float(limits.max) * float(limits.eps) / 8)
    for limits in (np.finfo(np.float32), np.finfo(np.float64))
}
"""By a float's size: the largest one, and a number so small that adding it to any cannot overflow."""


@np.errstate(all="ignore")
def _moduli(chunk: Chunk, start: int | None = None) -> Chunk:
    return chunk._replace(d=np.abs(chunk.d)).frozen()


@np.errstate(all="ignore")
def _restore_phases(d: NDArray, moduli: NDArray, shrunk: NDArray, out: NDArray) -> None:
    moduli = np.where(moduli > 0, moduli, 1)
    for part, target in ((d.real, out.real), (d.imag, out.imag)):
        target[...] = np.where(shrunk == moduli, part, part / moduli * shrunk) + 0.0


def _may_overflow(problem: Problem, threshold: Threshold, tau: float) -> bool:
    """Whether an entry of the result might pass the largest number of its type."""
    largest, last_place = _LIMITS[problem.block.dtype.itemsize]
    if problem.bounded:  # an entry stays under its bounds' size, or under that of d and tau * w
        return threshold.largest_parameter * max(abs(tau), 1) > last_place
    if problem.is_exact:
        return problem.radius > largest / 2
    return -tau / largest * problem.radius > last_place  # it is at most radius / w, and has gained -tau * w


def solve_block(onto: Description, block: Block, radius: float, find: FindThreshold, team: Team) -> Solution:
    """Project a vector that is spread over the ranks. Collective."""
    if onto.steps:
        return onto.steps.solve_block(block, find, team)
    if block.dtype.kind == "c":
        real = solve_block(onto, block.through(_moduli), radius, find, team)

        def write_complex(chunk: Chunk, start: int, out: NDArray) -> None:
            moduli = _moduli(chunk)
            real.rebuild(moduli, start, shrunk := np.empty_like(moduli.d))
            _restore_phases(chunk.d, moduli.d, shrunk, out)

        return Solution(real.tau, write_complex)
    problem = Problem(block, radius, onto.magnitudes, onto.at_most)
    threshold = find(problem, team)
    tau = threshold.tau

    def write(chunk: Chunk, start: int, out: NDArray) -> None:
        rebuild(*chunk, onto.magnitudes, threshold.array, out)

    risk = _may_overflow(problem, threshold, tau)
    return Solution(tau, write, threshold.support, threshold.chunk_counts, risk)


def solve_rows(
    onto: Description,
    matrices: Chunk,
    radii: NDArray,
    in_lanes: bool,
    places: NDArray | None,
    scratch: NDArray,
    taus: NDArray,
    out: NDArray,
) -> int:
    """Project each row, and return the number of the first that the kernel cannot, or -1.

    Each row is sampled at `places`, if there are any. `out` may have a single row, when only the thresholds are
    wanted.
    """
    d, w, lower, upper = matrices
    if onto.steps:
        return onto.steps.solve_rows(d, scratch, taus, out)
    if d.dtype.kind == "c":
        moduli = _moduli(matrices)
        shrunk = np.zeros(out.shape, moduli.d.dtype)
        failed = solve_rows(onto, moduli, radii, in_lanes, places, scratch, taus, shrunk)
        if out.shape == d.shape:
            _restore_phases(d, moduli.d, shrunk, out)
        return failed
    if in_lanes:
        return row_lanes.shrink_rows(d, onto.magnitudes, onto.at_most, radii, scratch, taus, out)
    if lower is None or upper is None:
        return rows.shrink_rows(d, w, onto.magnitudes, onto.at_most, radii, places, scratch, taus, out)
    return rows.clip_rows(d, w, lower, upper, onto.at_most, radii, bounds_slack(d.dtype), scratch, taus, out)
