"""The public functions for vectors in memory."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mpiproj import arguments
from mpiproj.arrays.blocks import Block
from mpiproj.arrays.columns import working_type
from mpiproj.errors import InputError
from mpiproj.kernels.rebuild import nonzeros
from mpiproj.parallel.ranks import team_for
from mpiproj.parallel.team import Team
from mpiproj.result import SparseResult
from mpiproj.sets.base import NAN_POLICIES, ConvexSet, describe
from mpiproj.sets.call import Call, Outcome, block_of, check_input, on_each_vector
from mpiproj.sets.description import Description
from mpiproj.sets.simplex import Simplex
from mpiproj.solve.batches import Projection
from mpiproj.solve.methods import METHODS
from mpiproj.solve.problem import sparse_piece, write_dense
from mpiproj.solve.routes import COMPILED, KERNEL, choose_route, solve_as_given, solve_block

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
    if comm is None and offsets is None and nan_policy in NAN_POLICIES:
        solved = solve_as_given(d, onto, method, threads, axis, dense=True, copies=out is not None)
        if solved:
            _, v = solved
            return v if out is None else _copy_into(arguments.output(out, v.shape, v.dtype), v)

    target = None
    with team_for(comm).together() as team:
        call = check_input(d, check_call(onto, method, threads, team, nan_policy), axis, offsets)
        out = arguments.output(out, call.d.shape, working_type(call.d.dtype) if call.d.size else None)
        if _takes_segments(call, method, team):
            result: Any = _project_each(call, "project", method, team).per_entry
        else:
            block, radius = block_of(call.d, call.onto, team, "project", method)
            solution = solve_block(call.onto, block, radius, method, team)
            target = _as_target(out, call.d, call.onto)
            result = write_dense(block, solution, team, target).reshape(call.d.shape)
    # Only now are all ranks known to have succeeded, so only now may a copy reach `out`.
    if out is None:
        return result
    return _copy_into(out, result) if target is None else out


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
    if comm is None and offsets is None and axis is None and nan_policy in NAN_POLICIES:
        solved = solve_as_given(d, onto, method, threads, axis=None, dense=True, copies=True)
        if solved:
            tau, v = solved
            indices, values = nonzeros(v, 0)
            return SparseResult(indices, values, v.shape, tau)

    with team_for(comm).together() as team:
        call = check_input(d, check_call(onto, method, threads, team, nan_policy), axis, offsets)
        if _takes_segments(call, method, team):
            taus, piece, offset, shape = _project_each(call, "project_sparse", method, team)
            assert piece is not None
            indices, values = nonzeros(piece.ravel(), offset)
            tau = taus if call.is_many else float(taus)
            return SparseResult(indices, values, shape, tau, offset, piece.shape)
        block, radius = block_of(call.d, call.onto, team, "project_sparse", method)
        solution = solve_block(call.onto, block, radius, method, team)
        shape = _whole_shape(call.d, block, team)
        indices, values = sparse_piece(block, solution, team)
        return SparseResult(indices, values, shape, solution.tau, block.offset, call.d.shape)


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
    if comm is None and offsets is None and nan_policy in NAN_POLICIES:
        solved = solve_as_given(d, onto, method, threads, axis, dense=False, copies=False)
        if solved:
            tau, _ = solved
            return tau

    with team_for(comm).together() as team:
        call = check_input(d, check_call(onto, method, threads, team, nan_policy), axis, offsets)
        if _takes_segments(call, method, team):
            taus = _project_each(call, "threshold", method, team).per_vector
            return taus[()] if call.is_many else float(taus)
        block, radius = block_of(call.d, call.onto, team, "threshold", method)
        return solve_block(call.onto, block, radius, method, team).tau


def project_rows(d: NDArray, onto: ConvexSet, threads: int) -> tuple[NDArray, NDArray]:
    """tau and the result along the last axis of a contiguous array, with NaN for a vector that has no projection."""
    rows = d.reshape(-1, d.shape[-1])
    solved = solve_as_given(rows, onto, "auto", threads, axis=1, dense=True, copies=False)
    if solved:
        taus, v = solved
        return taus.reshape(d.shape[:-1]), v.reshape(d.shape)
    call = check_input(d, describe(onto, "propagate"), axis=-1)
    outcome = _project_each(call, "project", "auto", Team(threads))
    assert outcome.per_entry is not None
    return outcome.per_vector, outcome.per_entry


def check_call(
    onto: ConvexSet, method: str, threads: int, team: Team, nan_policy: str = "raise"
) -> Description:
    """Check the arguments that all calls share, give the team its threads, and describe the set."""
    description = describe(onto, nan_policy)
    if not isinstance(method, str) or method not in METHODS:
        raise InputError(f"unknown method {method!r}; choose from {', '.join(METHODS)}")
    if description.bounded and method != "auto":
        name = description.name.replace("-", " ")
        if description.magnitudes:
            name += " in a box"
        raise InputError(f"the {name} takes only method 'auto', not {method!r}")
    team.threads = arguments.count(threads, "threads")
    return description


def _takes_segments(call: Call, method: str, team: Team) -> bool:
    """Whether d goes to the kernels whole, as a batch, and is not streamed as a block."""
    if call.is_many:
        return True
    if team.size > 1:
        return False
    weighted = call.onto.per_entry.get("weights") is not None
    # Most calls that come this far need a conversion, an `out` or a sparse result, so all count as making a copy.
    route = choose_route(call.onto, method, call.d.size, weighted, in_this_process=True, copies=True)
    return route in (KERNEL, COMPILED)


def _project_each(call: Call, function: str, method: str, team: Team) -> Outcome:
    """Collective."""
    task = Projection(call.onto, method, team.threads, gives_entries=function != "threshold")
    return on_each_vector(call, task, {"call": function, "method": method}, team)


def _as_target(out: NDArray | None, d: NDArray, onto: Description) -> NDArray | None:
    """`out` as a vector to write to chunk by chunk, unless that could overwrite what is still to be read."""
    if out is None or type(out) not in (np.ndarray, np.memmap) or not out.flags.carray or not out.size:
        return None
    inputs = [value for value in onto.per_entry.values() if hasattr(value, "__array__")]
    # If it is the very memory of d, each entry has been read by the time that it is written.
    is_d_itself = d.flags.c_contiguous and d.ctypes.data == out.ctypes.data and d.itemsize == out.itemsize
    if not is_d_itself:
        inputs.append(d)
    if any(np.may_share_memory(out, array) for array in inputs):
        return None
    return np.asarray(out).reshape(-1)


def _copy_into(out: Any, v: NDArray) -> NDArray:
    if out.size:  # an empty one may have any type
        out[...] = v
    return out


def _whole_shape(d: NDArray, block: Block, team: Team) -> tuple[int, ...]:
    """The shape of all ranks' blocks: stacked, if their rows all have one shape, and else as a vector. Collective."""
    if team.size == 1:
        return d.shape
    [has_rows] = team.meet(d.size > 0 and d.ndim > 1)
    if not any(has_rows):
        return (block.size,)
    own_shapes = {d.shape[1:]} if d.size else set()
    row_shapes = team.combine(own_shapes, lambda a, b: set(sorted(a | b)[:2]))  # two show that they differ
    row_shape = row_shapes.pop() if len(row_shapes) == 1 else ()
    return (block.size // math.prod(row_shape), *row_shape)
