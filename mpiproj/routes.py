"""The one place that chooses how a call is solved, and the code that runs each choice."""

import enum
import functools

import numpy as np
from numpy.typing import NDArray

from mpiproj import methods
from mpiproj.checks.entries import refuse_bad_block, refuse_bad_entries
from mpiproj.errors import BadEntryError, InputError, NotConvergedError, located
from mpiproj.kernels import row_lanes
from mpiproj.methods.auto import short
from mpiproj.parallel.team import Team
from mpiproj.parallel.threads import run_threads
from mpiproj.result import refuse_overflow, write_dense
from mpiproj.sets import Description, solving
from mpiproj.sets.description import FindThreshold, Solution
from mpiproj.vectors.blocks import Block, share
from mpiproj.vectors.rows import Rows, row_name

SHORT = 1 << 18
"""Up to this length one kernel does all the work. The whole vector's length decides, so the bits match on ranks."""

_PER_THREAD = 1 << 15
"""Fewer entries than this are done before a thread has started."""


class Route(enum.Enum):
    NAMED = enum.auto()
    SEARCH = enum.auto()
    GATHER = enum.auto()
    LANES = enum.auto()
    KERNEL = enum.auto()


# Looking a member up on its class costs a tenth of the shortest call.
NAMED, SEARCH, GATHER, LANES, KERNEL = Route


def choose_route(
    onto: Description,
    method: str,
    length: int,
    weighted: bool,
    in_this_process: bool,
    radii: NDArray | None = None,
) -> Route:
    """The route of vectors of this whole length. `radii` are given for a batch. The first line that fits counts.

    ====== ============================================================ ==========================================
    Route  When                                                         What runs
    ====== ============================================================ ==========================================
    NAMED  the method is not "auto"                                     that method, then the search as its finish
    SEARCH over `SHORT` entries; weights or bounds on ranks or in files sample, filter, gather, solve, broadcast
    GATHER on ranks or in a file                                        gather what may be active; KERNEL on rank 0
    LANES  a batch of very short rows with no weights, bounds or steps  one kernel, with a row in each vector lane
    KERNEL all else: short vectors in this process's memory             one kernel, a row at a time
    ====== ============================================================ ==========================================

    The first three take a batch row by row. A row that a kernel cannot solve goes to them too, which either
    solves it or says what is wrong.
    """
    if method != "auto":
        return NAMED
    if length > SHORT:
        return SEARCH
    if not in_this_process:
        return SEARCH if weighted or onto.bounded else GATHER
    if radii is None or length > row_lanes.LONGEST or weighted or onto.bounded or onto.steps:
        return KERNEL
    return (
        LANES if row_lanes.SAFE_RADII[0] <= radii.min() and radii.max() <= row_lanes.SAFE_RADII[1] else KERNEL
    )


def solve_block(onto: Description, block: Block, radius: float, method: str, team: Team) -> Solution:
    """Find the threshold of a vector that is spread over the ranks. After this nothing can go wrong. Collective."""
    finders: dict[Route, FindThreshold] = {
        NAMED: functools.partial(methods.named, method),
        SEARCH: methods.auto,
        GATHER: short.gather_and_solve,
    }
    route = choose_route(onto, method, block.size, block.columns[1] is not None, in_this_process=False)
    try:
        solution = solving.solve_block(onto, block, radius, finders[route], team)
    except BadEntryError as error:
        if isinstance(shared := team.share(error), BadEntryError):
            refuse_bad_block(block, onto, team)
        raise shared from None
    refuse_overflow(block, solution, team)
    return solution


def solve_rows(
    onto: Description, rows: Rows, method: str, threads: int, with_result: bool
) -> tuple[NDArray, NDArray | None]:
    """The threshold of each row, and the projected rows if they are wanted."""
    d, w, _, _ = rows.matrices
    count, length = d.shape
    route = choose_route(onto, method, length, w is not None, True, None if rows.axis is None else rows.radii)
    taus, out = np.empty(count), np.empty_like(d) if with_result else None

    def alone(row: int) -> None:
        block, team, radius = Block.holding(rows.part(row)), Team(threads), float(rows.radii[row])
        try:
            solution = solve_block(onto, block, radius, method, team)
        except (InputError, NotConvergedError) as error:
            refuse_bad_entries(rows.part(row), onto, rows.has_masks, lambda k: rows.where(row * length + k))
            raise located(error, row_name(row, rows.shape)) from None
        taus[row] = solution.tau
        if out is not None:
            write_dense(block, solution, team, out[row])

    def by_kernel(start: int, stop: int) -> None:
        # The rows before `start` are done. LANES leaves others undone too, but only for a row that raises.
        while start < stop:
            part = slice(start, stop)
            target = np.empty((1, length), d.dtype) if out is None else out[part]
            matrices = rows.matrices if stop - start == count else rows.part(part)
            failed = solving.solve_rows(onto, matrices, rows.radii[part], route is LANES, taus[part], target)
            if failed < 0:
                return
            alone(start + failed)
            start += failed + 1

    if route not in (KERNEL, LANES):
        for row in range(count):
            alone(row)
    elif (parts := min(threads, count, d.size // _PER_THREAD)) > 1:
        run_threads([functools.partial(by_kernel, *share(count, k, parts)) for k in range(parts)])
    else:
        by_kernel(0, count)
    return taus, out
