"""Projection onto any set, from its description: of a block, and of the rows of a matrix."""

import numpy as np
from numpy.typing import NDArray

from mpiproj.kernels import row_lanes, rows
from mpiproj.kernels.lanes import GROUP
from mpiproj.kernels.newton import MOST_TERMS
from mpiproj.kernels.rebuild import rebuild
from mpiproj.methods.problem import Problem, Threshold, bounds_slack
from mpiproj.parallel.team import Team
from mpiproj.sets.description import Description, FindThreshold, Solution
from mpiproj.vectors.blocks import Block, Chunk


@np.errstate(all="ignore")
def _moduli(chunk: Chunk, start: int | None = None) -> Chunk:
    return chunk._replace(d=np.abs(chunk.d)).frozen()


@np.errstate(all="ignore")
def _restore_phases(d: NDArray, moduli: NDArray, shrunk: NDArray, out: NDArray) -> None:
    moduli = np.where(moduli > 0, moduli, 1)
    for part, target in ((d.real, out.real), (d.imag, out.imag)):
        target[...] = np.where(shrunk == moduli, part, part / moduli * shrunk) + 0.0


def _may_overflow(problem: Problem, threshold: Threshold, dtype: np.dtype) -> bool:
    """Whether an entry of the result might pass the largest number of its type."""
    limits, tau = np.finfo(dtype), threshold.tau
    largest = float(limits.max)
    last_place = largest * float(limits.eps) / 8  # adding less than this to any float cannot overflow
    if problem.bounded:  # an entry stays under its bounds' size, or under that of d and tau * w
        return threshold.largest_parameter * max(abs(tau), 1) > last_place
    if problem.is_exact:
        return problem.radius > largest / 2
    return -tau / largest * problem.radius > last_place  # it is at most radius / w, and has gained -tau * w


def solve_block(onto: Description, block: Block, radius: float, find: FindThreshold, team: Team) -> Solution:
    """Project a vector that is spread over the ranks. Collective."""
    if onto.steps:
        return onto.steps.solve_block(block, find, team)
    dtype = block.dtype
    if dtype.kind == "c":
        real = solve_block(onto, block.through(_moduli), radius, find, team)

        def write_complex(chunk: Chunk, start: int, out: NDArray) -> None:
            moduli = _moduli(chunk)
            real.rebuild(moduli, start, shrunk := np.empty_like(moduli.d))
            _restore_phases(chunk.d, moduli.d, shrunk, out)

        return Solution(real.tau, write_complex)
    problem = Problem(block, radius, onto.magnitudes, onto.at_most)
    threshold = find(problem, team)
    terms = threshold.array

    def write(chunk: Chunk, start: int, out: NDArray) -> None:
        rebuild(*chunk, onto.magnitudes, terms, out)

    risk = _may_overflow(problem, threshold, dtype)
    return Solution(threshold.tau, write, threshold.support, threshold.chunk_counts, risk)


def solve_rows(
    onto: Description, matrices: Chunk, radii: NDArray, in_lanes: bool, taus: NDArray, out: NDArray
) -> int:
    """Project each row, and return the number of the first that the kernel cannot, or -1.

    `out` may have a single row, when only the thresholds are wanted.
    """
    d, w, lower, upper = matrices
    length = d.shape[1]
    if onto.steps:
        return onto.steps.solve_rows(d, taus, out)
    if d.dtype.kind == "c":
        moduli = _moduli(matrices)
        failed = solve_rows(
            onto, moduli, radii, in_lanes, taus, shrunk := np.zeros(out.shape, moduli.d.dtype)
        )
        if out.shape == d.shape:
            _restore_phases(d, moduli.d, shrunk, out)
        return failed
    if in_lanes:
        scratch = np.empty(GROUP * (length + 4))
        return row_lanes.shrink_rows(d, onto.magnitudes, onto.at_most, radii, scratch, taus, out)
    scratch = np.empty(length + MOST_TERMS)
    if lower is None or upper is None:
        return rows.shrink_rows(d, w, onto.magnitudes, onto.at_most, radii, scratch, taus, out)
    return rows.clip_rows(d, w, lower, upper, onto.at_most, radii, bounds_slack(d.dtype), scratch, taus, out)
