"""Projection onto any set, from its description: it is reduced to the one problem that methods and kernels solve."""

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.blocks import BUFFERED_STEP, Block, Chunk
from mpiproj.arrays.segments import Segments
from mpiproj.kernels import row_lanes, rows
from mpiproj.kernels.rebuild import rebuild, rebuild_clipped
from mpiproj.kernels.search import search_rows
from mpiproj.parallel.team import Team
from mpiproj.sets.description import Description
from mpiproj.solve import variables
from mpiproj.solve.own_sum import find_at_own_radius
from mpiproj.solve.problem import FindThreshold, Problem, Solution, may_overflow


def project_block(
    onto: Description, block: Block, radius: float, find: FindThreshold, team: Team
) -> Solution:
    """Project a vector that is spread over the ranks. Collective.

    Each change of variables takes one trait off the set or the entries, and comes back here with what is left.
    """

    def solver_for(simpler: Description) -> variables.Solver:
        return lambda changed: project_block(simpler, changed, radius, find, team)

    if onto.nan_policy != "raise":
        return variables.solve_around_missing(
            block, onto, solver_for(onto._replace(nan_policy="raise")), team
        )
    if onto.parity_base is not None:
        return variables.solve_parity(block, onto.parity_base, find, team)
    if block.dtype.kind == "c":
        return variables.solve_moduli(block, solver_for(onto))

    # The filters mirror the entries about a centre, and those are then no magnitudes.
    problem = Problem(block, radius, onto.magnitudes and not onto.centered, onto.at_most)
    if onto.own_radius:
        problem, threshold = find_at_own_radius(problem, find, team)
    else:
        threshold = find(problem, team)
    tau = threshold.tau
    terms = threshold.array

    def write(chunk: Chunk, start: int, out: NDArray) -> None:
        if chunk.has_parameters:
            rebuild_clipped(chunk.d, chunk.parameters, onto.magnitudes, onto.holds_bounds_exactly, terms, out)
        else:
            rebuild(chunk.d, onto.magnitudes, terms, out)

    return Solution(tau, write, threshold.support, threshold.chunk_counts, may_overflow(problem, threshold))


def project_segments(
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

    It fills `taus`, and `out` if there is one. The others keep a tau of NaN, as do empty vectors. With `in_lanes`,
    vectors are first tried side by side. Each vector is sampled at `places`, if there are any.
    """
    entries, starts, _, radii = segments
    d = entries.d
    if d.dtype.kind == "c":
        moduli = variables.moduli_of(entries)
        real = segments._replace(entries=moduli)
        if out is None:
            return project_segments(onto, real, in_lanes, longest, places, scratch, taus, out=None)
        shrunk = np.zeros(out.size, moduli.d.dtype)
        undone = project_segments(onto, real, in_lanes, longest, places, scratch, taus, shrunk)
        for start in range(0, d.size, BUFFERED_STEP):  # it makes several copies of what it is given
            part = slice(start, start + BUFFERED_STEP)
            variables.restore_phases(d[part], moduli.d[part], shrunk[part], out[part])
        return undone

    if out is None:  # the kernels write each vector's result all the same, one over the other
        out = np.empty(min(longest, d.size), d.dtype)
    if places is not None:
        return search_rows(d, starts, onto.magnitudes, onto.at_most, radii, places, scratch, taus, out)

    parameters = entries.parameters if entries.has_parameters or onto.own_radius else None
    traits = onto.magnitudes, onto.at_most, onto.own_radius
    if not in_lanes:
        taus.fill(np.nan)
    elif not row_lanes.project_rows(
        d, parameters, onto.parity_base, starts, *traits, radii, scratch, taus, out
    ):
        return 0

    # These take the vectors whose tau is NaN: all, or those that the lanes could not solve.
    if parameters is not None:
        return rows.clip_rows(d, parameters, starts, longest, *traits, radii, scratch, taus, out)
    if onto.parity_base is not None:
        return rows.reflect_rows(d, starts, longest, onto.parity_base, scratch, taus, out)
    return rows.shrink_rows(d, starts, longest, onto.magnitudes, onto.at_most, radii, scratch, taus, out)
