"""Projection onto any set, from its description: of a block, and of segments."""

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.blocks import Block, Chunk, Position
from mpiproj.arrays.segments import Segments
from mpiproj.kernels import row_lanes, rows
from mpiproj.kernels.rebuild import rebuild
from mpiproj.parallel.team import Team
from mpiproj.sets.description import Description, FindThreshold, Solution
from mpiproj.solve.missing import around_missing
from mpiproj.solve.problem import Problem, Threshold, bounds_slack
from mpiproj.solve.variables import fold, folded_set, unfold

_LIMITS = {
    limits.dtype.itemsize: (float(limits.max), float(limits.max) * float(limits.eps) / 8)
    for limits in (np.finfo(np.float32), np.finfo(np.float64))
}
"""By a float's size: the largest one, and a number so small that adding it to any cannot overflow."""


@np.errstate(all="ignore")
def _moduli(chunk: Chunk, at: Position = 0) -> Chunk:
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


def _solve_folded(
    onto: Description, block: Block, radius: float, find: FindThreshold, team: Team
) -> Solution:
    def folded(chunk: Chunk, at: Position) -> tuple[Chunk, NDArray]:
        return fold(chunk, block.center_at(at, chunk.d.size))

    inner = solve_block(folded_set(onto), block.through(lambda *where: folded(*where)[0]), radius, find, team)

    def write(chunk: Chunk, start: int, out: NDArray) -> None:
        mirrored, signs = folded(chunk, start)
        inner.rebuild(mirrored, start, out)
        unfold(signs, out)

    return inner._replace(rebuild=write, support=None)


def solve_block(onto: Description, block: Block, radius: float, find: FindThreshold, team: Team) -> Solution:
    """Project a vector that is spread over the ranks. Collective."""
    if onto.centered:
        return _solve_folded(onto, block, radius, find, team)
    if onto.nan_policy != "raise":
        strict = onto._replace(nan_policy="raise")
        return around_missing(onto, block, lambda whole: solve_block(strict, whole, radius, find, team), team)
    if onto.steps:
        return onto.steps.solve_block(block, find, team)
    if block.dtype.kind == "c":
        real = solve_block(onto, block.through(_moduli), radius, find, team)

        def write_complex(chunk: Chunk, start: int, out: NDArray) -> None:
            moduli = _moduli(chunk)
            real.rebuild(moduli, start, shrunk := np.empty_like(moduli.d))
            _restore_phases(chunk.d, moduli.d, shrunk, out)

        return Solution(real.tau, write_complex)
    problem = Problem(block, radius, onto.magnitudes, onto.at_most, onto.above_lower)
    threshold = find(problem, team)
    tau = threshold.tau

    def write(chunk: Chunk, start: int, out: NDArray) -> None:
        rebuild(*chunk, onto.magnitudes, threshold.array, out)

    risk = _may_overflow(problem, threshold, tau)
    return Solution(tau, write, threshold.support, threshold.chunk_counts, risk)


def solve_segments(
    onto: Description,
    segments: Segments,
    in_lanes: bool,
    longest: int,
    places: NDArray | None,
    scratch: NDArray,
    taus: NDArray,
    out: NDArray | None,
) -> int:
    """Project the vectors of up to `longest` entries that the kernels can, and return the number of the others.

    Those keep a tau of NaN, as do empty ones. Each vector is sampled at `places`, if there are any.
    """
    (d, w, lower, upper), starts, _, radii, center = segments
    if center is not None:
        segments = segments.unshared()
        mirrored, signs = fold(segments.entries, segments.center)
        inner = segments._replace(entries=mirrored, center=None)
        undone = solve_segments(folded_set(onto), inner, False, longest, None, scratch, taus, out)
        if out is not None:
            with np.errstate(invalid="ignore"):  # what is undone holds any bits
                unfold(signs, out)
        return undone
    if d.dtype.kind == "c":
        moduli = _moduli(segments.entries)
        shrunk = None if out is None else np.zeros(out.size, moduli.d.dtype)
        undone = solve_segments(
            onto, segments._replace(entries=moduli), in_lanes, longest, places, scratch, taus, shrunk
        )
        if out is not None and shrunk is not None:
            _restore_phases(d, moduli.d, shrunk, out)
        return undone
    out = np.empty(min(longest, d.size), d.dtype) if out is None else out
    if onto.steps:
        return onto.steps.solve_segments(segments, longest, scratch, taus, out)
    if lower is not None and upper is not None:
        switches, slack = (onto.at_most, onto.above_lower), bounds_slack(d.dtype)
        return rows.clip_rows(
            d, w, lower, upper, starts, longest, *switches, radii, slack, scratch, taus, out
        )
    if not in_lanes:
        taus.fill(np.nan)
    elif not row_lanes.shrink_rows(d, starts, onto.magnitudes, onto.at_most, radii, scratch, taus, out):
        return 0
    return rows.shrink_rows(
        d, w, starts, longest, onto.magnitudes, onto.at_most, radii, places, scratch, taus, out
    )
