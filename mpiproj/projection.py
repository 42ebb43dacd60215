"""The public functions for vectors in memory."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mpiproj.batch import project_batch
from mpiproj.checks import arguments
from mpiproj.errors import InputError
from mpiproj.kernels.rebuild import nonzeros
from mpiproj.kernels.rows import project_vector
from mpiproj.methods import METHODS
from mpiproj.methods.auto.short import SHORT
from mpiproj.parallel.team import Team, team_for
from mpiproj.result import SparseResult, refuse_overflow, sparse_piece, write_dense
from mpiproj.sets import ConvexSet, Simplex
from mpiproj.sets.base import Solution
from mpiproj.vectors.blocks import Block
from mpiproj.vectors.columns import FLOAT32, FLOAT64, is_masked, working_type

UNIT_SIMPLEX = Simplex()


def project(
    d: ArrayLike,
    onto: ConvexSet = UNIT_SIMPLEX,
    *,
    method: str = "auto",
    comm: Any = None,
    threads: int = 1,
    axis: int | None = None,
    out: NDArray | None = None,
) -> NDArray:
    """Find the point of a set that is nearest to d.

    Parameters
    ----------
    d : array_like
        The vector. Under `comm` it is this rank's block, of any length; blocks follow in rank order.
    onto : Simplex, L1Ball, CappedSimplex or ParityPolytope, default ``Simplex()``
        The set.
    method : str, default "auto"
        One of `METHODS`. All give the same result up to rounding; "auto" is the fastest.
    comm : mpi4py.MPI.Comm, optional
        Makes the call collective. Without it MPI is never imported.
    threads : int, default 1
        Threads for this process.
    axis : int, optional
        Project each vector along this axis. By default the whole array is one vector. Not with `comm`.
    out : ndarray, optional
        Receives the result, whose shape and type it must have. It may be `d`.

    Returns
    -------
    ndarray
        Shaped like d. It is float32 for float32 and float16, complex for complex, and else float64.

    Raises
    ------
    InputError
        For bad input, on every rank. `out` is then untouched.

    Examples
    --------
    >>> import mpiproj
    >>> mpiproj.project([0.5, 1.0, -2.0])
    array([0.25, 0.75, 0.  ])
    >>> mpiproj.project([[3, -2], [0, 1]], mpiproj.L1Ball(2), axis=1)
    array([[ 1.5, -0.5],
           [ 0. ,  1. ]])
    """
    if comm is None and axis is None and (done := _quickly(d, onto, method, threads, True)):
        return done[1] if out is None else _deliver(done[1], _checked_out(out, done[1].shape, done[1].dtype))
    with team_for(comm).together() as team:
        array = _entries(d, onto, method, threads, team)
        if axis is not None or _is_short(array, method, team):
            out = _checked_out(out, array.shape, working_type(array.dtype))
            return _deliver(_project_here(array, onto, method, team.threads, axis, comm, True)[1], out)
        block, radius = arguments.block_of(array, onto._rules, onto._parameters(), team, "project", method)
        out = _checked_out(out, array.shape, block.read(0, 0).d.dtype if array.size else None)
        solution = solve(block, onto, radius, method, team)
        target = _as_target(out, array, onto)
        v = write_dense(block, solution, team, target).reshape(array.shape)
    return out if out is not None and target is not None else _deliver(v, out)


def project_sparse(
    d: ArrayLike, onto: ConvexSet = UNIT_SIMPLEX, *, method: str = "auto", comm: Any = None, threads: int = 1
) -> SparseResult:
    """Project d, and return only the entries that are not 0.

    When few are left this reads d once and allocates next to nothing.

    Parameters
    ----------
    d, onto, method, comm, threads
        As for `project`.

    Returns
    -------
    SparseResult
        Under `comm`, this rank's entries, with their indices in the whole vector.

    Examples
    --------
    >>> import numpy as np
    >>> import mpiproj
    >>> result = mpiproj.project_sparse(np.arange(1e6), mpiproj.Simplex(2))
    >>> result.indices, result.values
    (array([999998, 999999]), array([0.5, 1.5]))
    """
    with team_for(comm).together() as team:
        array = _entries(d, onto, method, threads, team)
        if _is_short(array, method, team):
            taus, v = _project_here(array, onto, method, 1, None, None, True)
            return SparseResult(*nonzeros(v.reshape(-1), 0), array.shape, float(taus))
        block, radius = arguments.block_of(
            array, onto._rules, onto._parameters(), team, "project_sparse", method
        )
        solution = solve(block, onto, radius, method, team)
        shape = _whole_shape(array, block, team)
        return SparseResult(
            *sparse_piece(block, solution, team), shape, solution.tau, block.offset, array.shape
        )


def threshold(
    d: ArrayLike,
    onto: ConvexSet = UNIT_SIMPLEX,
    *,
    method: str = "auto",
    comm: Any = None,
    threads: int = 1,
    axis: int | None = None,
) -> Any:
    """Find the threshold tau of the projection; on a simplex the projection is ``max(d - tau * w, 0)``.

    tau is rounded to one float, so do not rebuild the result from it: for ``d = [1e17, 1e17]`` that gives
    zeros. It is 0 inside a ball, and where the parity polytope only clips.

    Parameters
    ----------
    d, onto, method, comm, threads, axis
        As for `project`.

    Returns
    -------
    float or ndarray of float64
        The same on every rank. With an `axis`, an array shaped like d without that axis.

    Examples
    --------
    >>> import mpiproj
    >>> mpiproj.threshold([3.0, 1.0])
    2.0
    >>> mpiproj.threshold([[3.0, 1.0], [0.0, 0.0]], axis=1)
    array([ 2. , -0.5])
    """
    if comm is None and axis is None and (done := _quickly(d, onto, method, threads, False)):
        return done[0]
    with team_for(comm).together() as team:
        array = _entries(d, onto, method, threads, team)
        if axis is not None or _is_short(array, method, team):
            taus = _project_here(array, onto, method, team.threads, axis, comm, False)[0]
            return float(taus) if axis is None else taus[()]
        block, radius = arguments.block_of(array, onto._rules, onto._parameters(), team, "threshold", method)
        return solve(block, onto, radius, method, team).tau


def solve(block: Block, onto: ConvexSet, radius: float, method: str, team: Team) -> Solution:
    """Find the threshold of a vector that is spread over the ranks. After this nothing can go wrong. Collective."""
    solution = onto._solve(block, radius, method, team)
    refuse_overflow(block, solution, team)
    return solution


def check_call(onto: ConvexSet, method: str, threads: int, team: Team) -> None:
    """Check the arguments that all calls share, and give the team its threads."""
    if not isinstance(onto, ConvexSet):
        raise InputError(f"onto must be a set, such as Simplex(radius=2) or L1Ball(), not {onto!r}")
    if not isinstance(method, str) or method not in METHODS:
        raise InputError(f"unknown method {method!r}; choose from {', '.join(METHODS)}")
    if onto._rules.bounded and method != "auto":
        raise InputError(f"the capped simplex takes only method 'auto', not {method!r}")
    team.threads = arguments.count(threads, "threads")


def _quickly(d: Any, onto: Any, method: Any, threads: Any, dense: bool) -> tuple[float, NDArray] | None:
    """tau and the result of the commonest call, a short vector that needs no conversion; else None.

    Without `dense` the result may be left empty. Bad input also gives None, and the general route then
    finds what is wrong.
    """
    if type(d) is not np.ndarray or d.ndim != 1 or not 0 < d.size <= SHORT:
        return None
    dtype, flags, quick = d.dtype, d.flags, getattr(onto, "_quick", None)
    if not ((dtype is FLOAT64 or dtype is FLOAT32) and flags.c_contiguous and flags.aligned):
        return None
    if type(quick) is not tuple or type(method) is not str or method != "auto":
        return None
    if type(threads) is not int or threads < 1:
        return None
    w, absolute, radius = quick
    # With weights, only the result shows an overflow.
    v = np.empty(d.size if dense or w is not None else 0, dtype)
    tau = project_vector(d, w, absolute, radius, v)
    return (tau, v) if tau == tau else None


def _entries(d: ArrayLike, onto: ConvexSet, method: str, threads: int, team: Team) -> NDArray:
    check_call(onto, method, threads, team)
    return arguments.entries(d, onto._rules)


def _is_short(array: NDArray, method: str, team: Team) -> bool:
    return team.size == 1 and method == "auto" and array.size <= SHORT


def _project_here(
    array: NDArray, onto: ConvexSet, method: str, threads: int, axis: int | None, comm: Any, with_result: bool
) -> tuple[NDArray, NDArray]:
    """The thresholds and the result, in their final shapes."""
    batch = arguments.rows_of(array, onto._rules, onto._parameters(), axis, comm)
    taus, v = project_batch(batch, onto, method, threads, is_masked(array), with_result)
    if with_result and batch.axis in (None, array.ndim - 1):
        v = v.reshape(array.shape)
    elif with_result:
        v = np.moveaxis(v.reshape(*batch.shape, -1), -1, batch.axis)  # type: ignore[arg-type]
    return taus.reshape(batch.shape), v


def _checked_out(out: Any, shape: tuple[int, ...], dtype: np.dtype | None) -> NDArray | None:
    if out is None:
        return None
    if not isinstance(out, np.ndarray) or not out.flags.writeable:
        raise InputError("out must be a writable NumPy array")
    if out.shape != shape or (dtype is not None and out.dtype != dtype):
        raise InputError(f"out must have shape {shape} and type {dtype}, not {out.shape} and {out.dtype}")
    return out


def _as_target(out: NDArray | None, d: NDArray, onto: ConvexSet) -> NDArray | None:
    """`out` as a vector to write to chunk by chunk, unless that could overwrite what is still to be read."""
    if out is None or type(out) not in (np.ndarray, np.memmap) or not out.flags.carray or not out.size:
        return None
    same = d.flags.c_contiguous and d.ctypes.data == out.ctypes.data and d.itemsize == out.itemsize
    inputs = [*onto._parameters()[1:], None if same else d]
    if any(np.may_share_memory(out, each) for each in inputs if hasattr(each, "__array__")):
        return None
    return np.asarray(out).reshape(-1)


def _deliver(v: NDArray, out: NDArray | None) -> NDArray:
    if out is None:
        return v
    if out.size:
        out[...] = v
    return out


def _whole_shape(array: NDArray, block: Block, team: Team) -> tuple[int, ...]:
    """Blocks whose rows all have one shape are stacked; any others make a vector."""
    if team.size == 1:
        return array.shape
    rows = team.combine({array.shape[1:]} if array.size else set(), lambda a, b: set(sorted(a | b)[:2]))
    row = rows.pop() if len(rows) == 1 else ()
    return (block.size // int(np.prod(row)), *row)
