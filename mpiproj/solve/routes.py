"""The one place that chooses how a call is solved."""

import enum
import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.blocks import Block, Chunk
from mpiproj.arrays.columns import FLOAT32, FLOAT64
from mpiproj.arrays.segments import Segments
from mpiproj.errors import BadEntryError
from mpiproj.kernels import row_lanes
from mpiproj.kernels.rows import project_vector
from mpiproj.kernels.sample import size_for
from mpiproj.kernels.search import scratch_for
from mpiproj.parallel.team import Team
from mpiproj.parallel.threads import Pool
from mpiproj.sets.base import ready_for
from mpiproj.sets.description import Description
from mpiproj.sets.entries import radius_of_block, refuse_bad_block
from mpiproj.solve import methods, reduction
from mpiproj.solve.bounded import search_bounded
from mpiproj.solve.problem import FindThreshold, Problem, Solution, Threshold, refuse_overflow
from mpiproj.solve.sample import plan_sample
from mpiproj.solve.search import search

SHORT = 1 << 16
"""Up to this length, passes of Newton's method over a whole vector cost less than the search's steps in Python."""

SAMPLED = (1 << 11, 1 << 22)
"""Between these lengths a sample pays, and the compiled search has room for every entry in 32 MB.

Past the upper one, a result of zeros comes from the system for free, so the search's sparse output is quicker.
"""

SPARE_COPY = 1 << 18
"""A temporary copy of up to this many entries is too small to matter to someone who is saving memory."""

PER_THREAD = 1 << 15
"""Fewer entries than this are done before a thread has started."""

_FLOATS = (FLOAT32, FLOAT64)
SCRATCH = Pool(functools.partial(np.empty, scratch_for(SAMPLED[1], size_for(SAMPLED[1]))))


class Route(enum.Enum):
    NAMED = enum.auto()
    SEARCH = enum.auto()
    COMPILED = enum.auto()
    LANES = enum.auto()
    KERNEL = enum.auto()


# Looking a member up on its class costs a tenth of the shortest call.
NAMED, SEARCH, COMPILED, LANES, KERNEL = Route


def choose_route(
    onto: Description,
    method: str,
    length: int,
    weighted: bool,
    in_this_process: bool,
    batched: bool = False,
    copies: bool = False,
) -> Route:
    """The route of vectors of this whole length. The first line that fits counts.

    ======== ============================================================ ======================================
    Route    When                                                         What runs
    ======== ============================================================ ======================================
    NAMED    the method is not "auto"                                     that method, then SEARCH as its finish
    SEARCH   on ranks; in a file; too long for the routes below           sample, filter, gather, solve
    COMPILED plain, and of a length within `SAMPLED`                      the same steps in one compiled call
    LANES    a plain batch of very short vectors                          one kernel, a vector in each lane
    KERNEL   up to `SHORT` entries                                        one kernel on all entries, one by one
    ======== ============================================================ ======================================

    `in_this_process` is False for a `Block`, which is streamed even if no other rank has a part of it.

    Plain means a simplex or a ball with no weights, bounds or centre. COMPILED takes and gives whole arrays, so a
    call for which it `copies` one gets it only up to `SPARE_COPY` entries. The first two routes take a batch one by
    one. A vector that LANES cannot solve goes to KERNEL, and from there to SEARCH, which either solves it or says
    what is wrong.
    """
    if method != "auto":
        return NAMED
    if not in_this_process:
        return SEARCH
    if (length > SAMPLED[0] or batched) and onto.is_plain(weighted):
        if SAMPLED[0] < length <= SAMPLED[1] and not (copies and length > SPARE_COPY):
            return COMPILED
        if batched and length <= row_lanes.LONGEST:
            return LANES
    return KERNEL if length <= SHORT else SEARCH


def solve_as_given(
    d: Any, onto: Any, method: Any, threads: Any, axis: Any, dense: bool, copies: bool
) -> tuple[Any, NDArray] | None:
    """tau and the result, if a kernel can take the call's arguments with no check or conversion; else None.

    Without `dense` the result may be left empty; `copies` says that it is only a temporary. Bad input also gives
    None, and the checks then name it.
    """
    if type(d) is not np.ndarray or type(method) is not str or type(threads) is not int or threads < 1:
        return None
    dtype, flags, length = d.dtype, d.flags, d.size
    if not ((dtype is FLOAT64 or dtype in _FLOATS) and flags.c_contiguous and flags.aligned and length):
        return None
    if axis is None:
        if d.ndim != 1:
            return None
    elif type(axis) is int and d.ndim == 2 and axis in (1, -1) and length < 2 * PER_THREAD:
        length = d.shape[1]
    else:
        return None
    if length > SAMPLED[1] or (ready := ready_for(onto, length)) is None:
        return None
    description = ready.description
    route = choose_route(
        description,
        method,
        length,
        ready.weighted,
        True,
        axis is not None,
        copies,
    )
    if route is NAMED or route is SEARCH:
        return None
    places, scratch = plan_sample((length,)).places if route is COMPILED else None, SCRATCH.borrow()
    if axis is None and not ready.has_own_kernel:
        # With weights, only the result shows an overflow.
        v: NDArray = np.empty(length if dense or ready.weighted else 0, dtype)
        tau = project_vector(
            d, ready.weights, description.magnitudes, description.at_most, ready.radius, places, scratch, v
        )
        SCRATCH.give_back(scratch)
        return (tau, v) if tau == tau else None
    rows, flat = len(d) if axis else 1, d.ravel() if axis else d
    taus, v = np.empty(rows), np.empty(flat.size, dtype)
    segments = Segments(Chunk(flat, *ready.vectors), ready.starts, rows, ready.radii)
    undone = reduction.project_segments(
        description, segments, route is LANES, length, places, scratch, taus, v
    )
    SCRATCH.give_back(scratch)
    return None if undone else (taus, v.reshape(d.shape)) if axis else (taus.item(), v)


def _run_auto(problem: Problem, team: Team) -> Threshold:
    """Find tau by the search. Collective."""
    return search_bounded(problem, team) if problem.bounded else search(problem, team)


def solve_block(onto: Description, block: Block, radius: float, method: str, team: Team) -> Solution:
    """Find the threshold of a vector that is spread over the ranks. After this nothing can go wrong. Collective."""
    radius = radius_of_block(block, radius, onto, team)
    route = choose_route(onto, method, block.size, block.columns.w is not None, in_this_process=False)
    find: FindThreshold = functools.partial(methods.run_named, method) if route is NAMED else _run_auto
    try:
        solution = reduction.project_block(onto, block, radius, find, team)
    except BadEntryError as error:
        if isinstance(shared := team.share(error), BadEntryError):
            refuse_bad_block(block, onto, team)
        raise shared from None
    refuse_overflow(block, solution, team)
    return solution
