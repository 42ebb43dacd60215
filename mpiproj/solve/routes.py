"""The one place that chooses how a call is solved."""

import enum
import functools

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.blocks import Block
from mpiproj.errors import BadEntryError
from mpiproj.kernels import row_lanes
from mpiproj.kernels.sample import size_for
from mpiproj.kernels.search import scratch_for
from mpiproj.parallel.team import Team
from mpiproj.parallel.threads import Pool
from mpiproj.sets.description import Description
from mpiproj.sets.entries import radius_of_block, refuse_bad_block
from mpiproj.solve import methods, reduction
from mpiproj.solve.bounded import is_accurate, search_bounded
from mpiproj.solve.problem import (
    FindThreshold,
    Problem,
    Solution,
    Threshold,
    Warm,
    may_overflow,
    refuse_overflow,
)
from mpiproj.solve.sample import places_in_vector
from mpiproj.solve.search import IsFinal, search

SHORT = 1 << 16
"""Up to this length, passes of Newton's method over a whole vector cost less than the search's steps in Python."""

SAMPLED = (1 << 11, 1 << 22)
"""Between these lengths a sample pays, and a kernel has room for every entry in 32 MB.

Past the upper one, a result of zeros comes from the system for free, so the search's sparse output is quicker.
"""

SPARE_COPY = 1 << 18
"""A temporary copy of up to this many entries is too small to matter to someone who is saving memory."""

PER_THREAD = 1 << 15
"""Fewer entries than this are done before a thread has started."""

_CACHE_LINE = 64


def _new_scratch() -> NDArray:
    """It starts on a cache line. A load of lanes from two lines takes twice as long."""
    floats = np.empty(scratch_for(SAMPLED[1], size_for(SAMPLED[1])) + _CACHE_LINE // 8)
    return floats[-floats.ctypes.data % _CACHE_LINE // 8 :]


SCRATCH = Pool(_new_scratch)


class Route(enum.Enum):
    NAMED = enum.auto()
    SEARCH = enum.auto()
    LANES = enum.auto()
    KERNEL = enum.auto()


# Looking a member up on its class costs a tenth of the shortest call.
NAMED, SEARCH, LANES, KERNEL = Route


def choose_route(
    onto: Description,
    method: str,
    length: int,
    weighted: bool,
    *,
    batched: bool = False,
    copies: bool = False,
) -> Route:
    """The route of whole vectors of this length, in one process. A `Block` always takes one of the first two.

    ====== ====================================== ======================================
    Route  When                                   What runs
    ====== ====================================== ======================================
    NAMED  the method is not "auto"               that method, then SEARCH as its finish
    SEARCH too long for the routes below          sample, filter, gather, solve
    LANES  a batch of very short vectors          one kernel, a vector in each lane
    KERNEL up to `SHORT`, or if plain `SAMPLED`   one kernel call, a vector at a time
    ====== ====================================== ======================================

    Plain means a simplex or a ball with no parameter but a given radius. A kernel takes and gives whole arrays, so a
    call for which it `copies` one gets it only up to `SPARE_COPY` entries. The first two routes take a batch one by
    one. A vector that LANES cannot solve goes to KERNEL, and from there to SEARCH, which either solves it or says
    what is wrong.
    """
    if method != "auto":
        return NAMED
    if batched and length <= row_lanes.LONGEST:
        return LANES
    if length <= SHORT:
        return KERNEL
    if copies and length > SPARE_COPY:
        return SEARCH
    return KERNEL if _is_sampled(onto, length, weighted) else SEARCH


def _is_sampled(onto: Description, length: int, weighted: bool) -> bool:
    return SAMPLED[0] < length <= SAMPLED[1] and onto.is_plain(weighted)


def places_for(onto: Description, length: int, weighted: bool) -> NDArray | None:
    """Where a kernel samples vectors of this length, or None if it works on all their entries."""
    return places_in_vector(length) if _is_sampled(onto, length, weighted) else None


def _is_final(problem: Problem, threshold: Threshold) -> bool:
    """Whether a search's threshold needs neither another search nor a trial of its result."""
    if problem.bounded and not is_accurate(problem, threshold):
        return False
    return not may_overflow(problem, threshold)


def _run_auto(warm: Warm | None, is_final: IsFinal | None, problem: Problem, team: Team) -> Threshold:
    """Find tau by the search. Collective."""
    run = search_bounded if problem.bounded else search
    return run(problem, team, (), warm, is_final)


def solve_block(
    onto: Description,
    block: Block,
    radius: float,
    method: str,
    team: Team,
    warm: Warm | None = None,
    *,
    ends_call: bool = False,
) -> Solution:
    """Find the threshold of a vector that is spread over the ranks. After this nothing can go wrong. Collective.

    With `ends_call`, the caller makes no further collective but `Team.locate_last`.
    """
    radius = radius_of_block(block, radius, onto, team)
    is_final = _is_final if ends_call and team.size > 1 else None
    find: FindThreshold
    if method == "auto":
        find = functools.partial(_run_auto, warm, is_final)
    else:
        find = functools.partial(methods.run_named, method, is_final)
    try:
        solution = reduction.project_block(onto, block, radius, find, team)
    except BadEntryError as error:
        raise name_bad_entry(error, block, onto, team) from None
    refuse_overflow(block, solution, team)
    return solution


def name_bad_entry(error: BadEntryError, block: Block, onto: Description, team: Team) -> BaseException:
    """Raise for the first bad entry on any rank, or else return the error that all ranks have. Collective."""
    shared = team.share(error)
    if isinstance(shared, BadEntryError):
        refuse_bad_block(block, onto, team)
    return shared
