"""The public functions for vectors in memory."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mpiproj import arguments
from mpiproj.arrays.blocks import Block
from mpiproj.arrays.columns import working_type
from mpiproj.arrays.segments import Outcome
from mpiproj.errors import InputError
from mpiproj.kernels.rebuild import nonzeros
from mpiproj.parallel.ranks import team_for
from mpiproj.parallel.team import Team
from mpiproj.result import SparseResult, sparse_piece, write_dense
from mpiproj.sets.base import NAN_POLICIES, ConvexSet, describe
from mpiproj.sets.call import Call, block_of, check_input, on_each_vector
from mpiproj.sets.description import Description
from mpiproj.sets.simplex import Simplex
from mpiproj.solve import routes
from mpiproj.solve.batches import Projection
from mpiproj.solve.methods import METHODS
from mpiproj.solve.routes import COMPILED, KERNEL, choose_route, solve_as_given

UNIT_SIMPLEX = Simplex()


def project(
    d: ArrayLike,
    onto: ConvexSet = UNIT_SIMPLEX,
    *,
    method: str = "auto",
    comm: Any = None,
    threads: int = 1,
    axis: Any = None,
    offsets: ArrayLike | None = None,
    nan_policy: str = "raise",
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
    axis : int, str or tuple of them, optional
        Project each vector along these axes, which may be an xarray's names. By default the whole array is one
        vector. Under `comm`, blocks are stacked along axis 0.
    offsets : array_like of int, optional
        Cut a 1-D d into vectors of any lengths, as a CSR matrix's ``indptr`` does.
    nan_policy : {"raise", "omit", "propagate"}, default "raise"
        For NaN and masked entries: "omit" projects the others, and "propagate" makes the whole vector NaN. With
        either, a vector that has no projection gives NaN.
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
    >>> mpiproj.project([1.0, 0.5, 7.0, float("nan")], offsets=[0, 2, 4], nan_policy="omit")
    array([0.75, 0.25, 1.  ,  nan])
    """
    plain = comm is None and offsets is None and nan_policy in NAN_POLICIES
    if plain and (done := solve_as_given(d, onto, method, threads, axis, True, out is not None)):
        return (
            done[1] if out is None else _deliver(done[1], arguments.output(out, done[1].shape, done[1].dtype))
        )
    target = None
    with team_for(comm).together() as team:
        call = check_input(d, check_call(onto, method, threads, team, nan_policy), axis, offsets)
        out = arguments.output(out, call.d.shape, working_type(call.d.dtype) if call.d.size else None)
        if _takes_segments(call, method, team):
            v: Any = _project_each(call, "project", method, team).per_entry
        else:
            block, radius = block_of(call.d, call.onto, team, "project", method)
            solution = routes.solve_block(call.onto, block, radius, method, team)
            target = _as_target(out, call.d, call.onto)
            v = write_dense(block, solution, team, target).reshape(call.d.shape)
    return out if out is not None and target is not None else _deliver(v, out)


def project_sparse(
    d: ArrayLike,
    onto: ConvexSet = UNIT_SIMPLEX,
    *,
    method: str = "auto",
    comm: Any = None,
    threads: int = 1,
    axis: Any = None,
    offsets: ArrayLike | None = None,
    nan_policy: str = "raise",
) -> SparseResult:
    """Project d, and return only the entries that are neither 0 nor NaN.

    When few of one vector are left this reads d once and allocates next to nothing.

    Parameters
    ----------
    d, onto, method, comm, threads, axis, offsets, nan_policy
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
    plain = comm is None and offsets is None and nan_policy in NAN_POLICIES
    if plain and axis is None and (done := solve_as_given(d, onto, method, threads, None, True, True)):
        return SparseResult(*nonzeros(done[1], 0), done[1].shape, done[0])
    with team_for(comm).together() as team:
        call = check_input(d, check_call(onto, method, threads, team, nan_policy), axis, offsets)
        if _takes_segments(call, method, team):
            taus, v, offset, shape = _project_each(call, "project_sparse", method, team)
            assert v is not None
            tau = taus if call.is_many else float(taus)
            return SparseResult(*nonzeros(v.ravel(), offset), shape, tau, offset, v.shape)
        block, radius = block_of(call.d, call.onto, team, "project_sparse", method)
        solution = routes.solve_block(call.onto, block, radius, method, team)
        shape = _whole_shape(call.d, block, team)
        return SparseResult(
            *sparse_piece(block, solution, team), shape, solution.tau, block.offset, call.d.shape
        )


def threshold(
    d: ArrayLike,
    onto: ConvexSet = UNIT_SIMPLEX,
    *,
    method: str = "auto",
    comm: Any = None,
    threads: int = 1,
    axis: Any = None,
    offsets: ArrayLike | None = None,
    nan_policy: str = "raise",
) -> Any:
    """Find the threshold tau of the projection; on a simplex the projection is ``max(d - tau * w, 0)``.

    tau is rounded to one float, so do not rebuild the result from it: for ``d = [1e17, 1e17]`` that gives
    zeros. It is 0 inside a ball, and where the parity polytope only clips.

    Parameters
    ----------
    d, onto, method, comm, threads, axis, offsets, nan_policy
        As for `project`.

    Returns
    -------
    float or ndarray of float64
        For many vectors, an array with one value for each: shaped like d without the axes. It is NaN for a vector
        that is empty or was left out. Ranks that share a vector get the same value.

    Examples
    --------
    >>> import mpiproj
    >>> mpiproj.threshold([3.0, 1.0])
    2.0
    >>> mpiproj.threshold([[3.0, 1.0], [0.0, 0.0]], axis=1)
    array([ 2. , -0.5])
    """
    plain = comm is None and offsets is None and nan_policy in NAN_POLICIES
    if plain and (done := solve_as_given(d, onto, method, threads, axis, False, False)):
        return done[0]
    with team_for(comm).together() as team:
        call = check_input(d, check_call(onto, method, threads, team, nan_policy), axis, offsets)
        if _takes_segments(call, method, team):
            taus = _project_each(call, "threshold", method, team).per_vector
            return taus[()] if call.is_many else float(taus)
        block, radius = block_of(call.d, call.onto, team, "threshold", method)
        return routes.solve_block(call.onto, block, radius, method, team).tau


def project_rows(d: NDArray, onto: ConvexSet, threads: int) -> tuple[NDArray, NDArray]:
    """tau and the result along the last axis of a contiguous array, with NaN for a vector that has no projection."""
    if done := solve_as_given(d.reshape(-1, d.shape[-1]), onto, "auto", threads, 1, True, False):
        return done[0].reshape(d.shape[:-1]), done[1].reshape(d.shape)
    taus, v, _, _ = _project_each(
        check_input(d, describe(onto, "propagate"), -1), "project", "auto", Team(threads)
    )
    assert v is not None
    return taus, v


def check_call(
    onto: ConvexSet, method: str, threads: int, team: Team, nan_policy: str = "raise"
) -> Description:
    """Check the arguments that all calls share, give the team its threads, and describe the set."""
    description = describe(onto, nan_policy)
    if not isinstance(method, str) or method not in METHODS:
        raise InputError(f"unknown method {method!r}; choose from {', '.join(METHODS)}")
    if description.bounded and method != "auto":
        name = description.name.replace("-", " ") + " in a box" * description.magnitudes
        raise InputError(f"the {name} takes only method 'auto', not {method!r}")
    team.threads = arguments.count(threads, "threads")
    return description


def _takes_segments(call: Call, method: str, team: Team) -> bool:
    """Whether the route wants segments, and not a block."""
    if call.is_many or team.size > 1:
        return call.is_many
    weighted = call.onto.per_entry.get("weights") is not None
    return choose_route(call.onto, method, call.d.size, weighted, True, copies=True) in (KERNEL, COMPILED)


def _project_each(call: Call, function: str, method: str, team: Team) -> Outcome:
    task = Projection(call.onto, method, team.threads, gives_entries=function != "threshold")
    return on_each_vector(call, task, {"call": function, "method": method}, team)


def _as_target(out: NDArray | None, d: NDArray, onto: Description) -> NDArray | None:
    """`out` as a vector to write to chunk by chunk, unless that could overwrite what is still to be read."""
    if out is None or type(out) not in (np.ndarray, np.memmap) or not out.flags.carray or not out.size:
        return None
    same = d.flags.c_contiguous and d.ctypes.data == out.ctypes.data and d.itemsize == out.itemsize
    inputs = [*onto.per_entry.values(), None if same else d]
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
    if not any(team.meet(array.size and array.ndim > 1)[0]):
        return (block.size,)
    rows = team.combine({array.shape[1:]} if array.size else set(), lambda a, b: set(sorted(a | b)[:2]))
    row = rows.pop() if len(rows) == 1 else ()
    return (block.size // int(np.prod(row)), *row)
