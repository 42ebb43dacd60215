"""The one place that chooses how a call is solved, and the code that runs each choice."""

import enum
import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpiproj import methods
from mpiproj.checks.entries import refuse_bad_block, refuse_bad_entries
from mpiproj.errors import BadEntryError, InputError, NotConvergedError, located
from mpiproj.kernels import row_lanes
from mpiproj.kernels.row_lanes import SAFE_RADII
from mpiproj.kernels.rows import project_vector
from mpiproj.kernels.sample import size_for
from mpiproj.kernels.search import scratch_for
from mpiproj.methods.auto.sample import plan_for
from mpiproj.parallel.team import Team
from mpiproj.parallel.threads import run_threads
from mpiproj.result import refuse_overflow, write_dense
from mpiproj.sets import Description, solving
from mpiproj.sets.base import ready_for
from mpiproj.sets.description import FindThreshold, Solution
from mpiproj.vectors.blocks import Block, Chunk, share
from mpiproj.vectors.columns import FLOAT32, FLOAT64
from mpiproj.vectors.rows import Rows, row_name
from mpiproj.vectors.scratch import Pool

SHORT = 1 << 16
"""Up to this length, passes of Newton's method over a whole vector cost less than the search's steps in Python."""

SAMPLED = (1 << 11, 1 << 22)
"""Between these lengths a sample pays, and the compiled search has room for every entry in 32 MB.

From there on a result of zeros comes from the system for free, so the search's sparse output is quicker.
"""

SPARE_COPY = 1 << 18
"""A temporary copy of up to this many entries is too small to matter to someone who is saving memory."""

_PER_THREAD = 1 << 15
"""Fewer entries than this are done before a thread has started."""

_PER_CALL = 1 << 22
"""A kernel returns from so many entries of a batch within about 50 ms, so that Ctrl-C is soon heard."""

_FLOATS = (FLOAT32, FLOAT64)
_SCRATCH = Pool(functools.partial(np.empty, scratch_for(SAMPLED[1], size_for(SAMPLED[1]))))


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
    radii: tuple[float, float] | None = None,
    copies: bool = False,
) -> Route:
    """The route of vectors of this whole length. A batch has a range of `radii`. The first line that fits counts.

    ======== ============================================================ ======================================
    Route    When                                                         What runs
    ======== ============================================================ ======================================
    NAMED    the method is not "auto"                                     that method, then SEARCH as its finish
    SEARCH   on ranks; in a file; too long for the routes below           sample, filter, gather, solve
    COMPILED plain, and of a length within `SAMPLED`                      the same steps in one compiled call
    LANES    a plain batch of very short rows, at radii that are safe     one kernel, a row in each vector lane
    KERNEL   up to `SHORT` entries                                        one kernel on all entries, row by row
    ======== ============================================================ ======================================

    Plain means that the set has no weights, bounds or steps. COMPILED takes and gives whole arrays, so a call for
    which it `copies` one gets it only up to `SPARE_COPY` entries. The first two routes take a batch row by row. A
    row that a kernel cannot solve goes to SEARCH, which either solves it or says what is wrong.
    """
    if method != "auto":
        return NAMED
    if not in_this_process:
        return SEARCH
    if length > SAMPLED[0] or radii:
        plain = not (weighted or onto.steps or onto.bounded)
        if plain and SAMPLED[0] < length <= SAMPLED[1] and not (copies and length > SPARE_COPY):
            return COMPILED
        if (
            plain
            and radii
            and length <= row_lanes.LONGEST
            and SAFE_RADII[0] <= radii[0]
            and radii[1] <= SAFE_RADII[1]
        ):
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
    elif type(axis) is int and d.ndim == 2 and axis in (1, -1) and length < 2 * _PER_THREAD:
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
        None if axis is None else ready.radius_range,
        copies,
    )
    if route is NAMED or route is SEARCH:
        return None
    places, scratch = plan_for((length,)).places if route is COMPILED else None, _SCRATCH.borrow()
    if axis is None and not ready.has_own_kernel:
        # With weights, only the result shows an overflow.
        v: NDArray = np.empty(length if dense or ready.weighted else 0, dtype)
        tau = project_vector(
            d, ready.weights, description.magnitudes, description.at_most, ready.radius, places, scratch, v
        )
        _SCRATCH.give_back(scratch)
        return (tau, v) if tau == tau else None
    matrix = d if axis else d[None]
    taus, v = np.empty(len(matrix)), np.empty(matrix.shape, dtype)
    failed = solving.solve_rows(
        description, Chunk(matrix, *ready.matrices), ready.radii, route is LANES, places, scratch, taus, v
    )
    _SCRATCH.give_back(scratch)
    return None if failed >= 0 else (taus, v) if axis else (taus.item(), v[0])


def solve_block(onto: Description, block: Block, radius: float, method: str, team: Team) -> Solution:
    """Find the threshold of a vector that is spread over the ranks. After this nothing can go wrong. Collective."""
    route = choose_route(onto, method, block.size, block.columns[1] is not None, False)
    find: FindThreshold = functools.partial(methods.run_named, method) if route is NAMED else methods.run_auto
    try:
        solution = solving.solve_block(onto, block, radius, find, team)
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
    radii = None if rows.axis is None else (rows.radii.min(), rows.radii.max())
    route = choose_route(onto, method, length, w is not None, True, radii)
    places = plan_for((length,)).places if route is COMPILED else None
    taus, out = np.empty(count), np.empty_like(d) if with_result else None
    parts = 1 if route is NAMED else max(1, min(threads, count, d.size // _PER_THREAD))
    # Threads within a row would change the order of sums that are not exact, and so the bits.
    threads_a_row = 1 if w is not None or onto.bounded or onto.steps else threads // parts

    def alone(row: int) -> None:
        block, team, radius = Block.holding(rows.part(row)), Team(threads_a_row), float(rows.radii[row])
        try:
            solution = solve_block(onto, block, radius, method, team)
        except (InputError, NotConvergedError) as error:
            refuse_bad_entries(rows.part(row), onto, rows.has_masks, lambda k: rows.where(row * length + k))
            raise located(error, row_name(row, rows.shape)) from None
        taus[row] = solution.tau
        if out is not None:
            write_dense(block, solution, team, out[row])

    def work(some: range, thread: int) -> None:
        start, stop, scratch = some.start, some.stop, _SCRATCH.borrow()
        # The rows before `start` are done. LANES leaves others undone too, but only for a row that raises.
        while start < stop:
            failed, part = 0, slice(start, stop)
            if route is not NAMED and route is not SEARCH:
                target = np.empty((1, length), d.dtype) if out is None else out[part]
                matrices = rows.matrices if stop - start == count else rows.part(part)
                failed = solving.solve_rows(
                    onto, matrices, rows.radii[part], route is LANES, places, scratch, taus[part], target
                )
            if failed < 0:
                break
            alone(start + failed)
            start += failed + 1
        _SCRATCH.give_back(scratch)

    step, shares = max(_PER_CALL // length, 1), [range(*share(count, k, parts)) for k in range(parts)]
    run_threads(work, [[each[k : k + step] for k in range(0, len(each), step)] for each in shares])
    return taus, out
