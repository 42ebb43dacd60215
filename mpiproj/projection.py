"""The public functions for vectors in memory."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mpiproj import routes
from mpiproj.checks import arguments
from mpiproj.checks.arrays import array_of, block_of, rows_of
from mpiproj.errors import InputError
from mpiproj.kernels.rebuild import nonzeros
from mpiproj.methods import METHODS
from mpiproj.parallel.ranks import team_for
from mpiproj.parallel.team import Team
from mpiproj.result import SparseResult, sparse_piece, write_dense
from mpiproj.routes import COMPILED, KERNEL, choose_route, solve_as_given
from mpiproj.sets import ConvexSet, Description, describe
from mpiproj.sets.simplex import Simplex
from mpiproj.vectors.blocks import Block
from mpiproj.vectors.columns import working_type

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
    if comm is None and (done := solve_as_given(d, onto, method, threads, axis, True, out is not None)):
        return (
            done[1] if out is None else _deliver(done[1], arguments.output(out, done[1].shape, done[1].dtype))
        )
    with team_for(comm).together() as team:
        array, description = array_of(d, check_call(onto, method, threads, team), axis)
        if _takes_rows(array, description, method, axis, team):
            out = arguments.output(out, array.shape, working_type(array.dtype))
            return _deliver(_project_rows(array, description, method, team, axis, comm)[1], out)
        block, radius = block_of(array, description, team, "project", method)
        out = arguments.output(out, array.shape, block.dtype if array.size else None)
        solution = routes.solve_block(description, block, radius, method, team)
        target = _as_target(out, array, description)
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
    if comm is None and (done := solve_as_given(d, onto, method, threads, None, True, True)):
        return SparseResult(*nonzeros(done[1], 0), done[1].shape, done[0])
    with team_for(comm).together() as team:
        array, description = array_of(d, check_call(onto, method, threads, team))
        if _takes_rows(array, description, method, None, team):
            taus, v = _project_rows(array, description, method, team, None, None)
            return SparseResult(*nonzeros(v.reshape(-1), 0), array.shape, float(taus[0]))
        block, radius = block_of(array, description, team, "project_sparse", method)
        solution = routes.solve_block(description, block, radius, method, team)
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
    if comm is None and (done := solve_as_given(d, onto, method, threads, axis, False, False)):
        return done[0]
    with team_for(comm).together() as team:
        array, description = array_of(d, check_call(onto, method, threads, team), axis)
        if _takes_rows(array, description, method, axis, team):
            rows = rows_of(array, description, axis, comm)
            taus, _ = routes.solve_rows(description, rows, method, team.threads, with_result=False)
            return float(taus[0]) if axis is None else taus.reshape(rows.shape)[()]
        block, radius = block_of(array, description, team, "threshold", method)
        return routes.solve_block(description, block, radius, method, team).tau


def check_call(onto: ConvexSet, method: str, threads: int, team: Team) -> Description:
    """Check the arguments that all calls share, give the team its threads, and describe the set."""
    description = describe(onto)
    if not isinstance(method, str) or method not in METHODS:
        raise InputError(f"unknown method {method!r}; choose from {', '.join(METHODS)}")
    if description.bounded and method != "auto":
        raise InputError(f"the {description.name.replace('-', ' ')} takes only method 'auto', not {method!r}")
    team.threads = arguments.count(threads, "threads")
    return description


def _takes_rows(array: NDArray, onto: Description, method: str, axis: int | None, team: Team) -> bool:
    """Whether the route wants rows, and not a block."""
    if axis is not None or team.size > 1:
        return axis is not None
    weighted = onto.per_entry.get("weights") is not None
    return choose_route(onto, method, array.size, weighted, True, copies=True) in (
        KERNEL,
        COMPILED,
    )


def _project_rows(
    array: NDArray, onto: Description, method: str, team: Team, axis: int | None, comm: Any
) -> tuple[NDArray, NDArray]:
    """The thresholds, and the result in the array's shape."""
    rows = rows_of(array, onto, axis, comm)
    taus, v = routes.solve_rows(onto, rows, method, team.threads, with_result=True)
    assert v is not None
    return taus, rows.restore(v, array.shape)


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
