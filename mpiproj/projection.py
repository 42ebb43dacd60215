"""The public functions for vectors in memory."""

from collections.abc import Callable
from typing import Any, TypeVar

from numpy.typing import ArrayLike, NDArray

from mpiproj import arguments
from mpiproj.parallel.ranks import team_for
from mpiproj.parallel.team import Team
from mpiproj.parallel.threads import Pool
from mpiproj.result import SparseResult
from mpiproj.sets.base import NAN_POLICIES, ConvexSet, describe
from mpiproj.sets.call import check_input, on_each_vector
from mpiproj.sets.metric import with_metric
from mpiproj.sets.simplex import Simplex
from mpiproj.solve.batches import Projection
from mpiproj.solve.caller import Caller, copy_into
from mpiproj.solve.plan import plan_for

T = TypeVar("T")

UNIT_SIMPLEX = Simplex()

_IDLE_TEAMS: Pool[Team | None] = Pool(lambda: None)
"""Making the buffers of a team of ranks would add a sixth to a short call."""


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
    metric: ArrayLike | None = None,
    out: NDArray | None = None,
) -> NDArray:
    """Find the point of a set that is nearest to d.

    Parameters
    ----------
    d : array_like
        The vector. Under `comm` it is this rank's block, of any length; blocks follow in rank order.
    onto : Simplex, L1Ball, CappedSimplex, NonNegative or ParityPolytope, default ``Simplex()``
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
    metric : float or array_like, optional
        Measure the distance as ``sum(metric * (v - d)**2)``, so that an entry moves by ``tau * w / metric``. It is
        positive and finite, and laid out as the set's weights are. The method must be "auto", and d real.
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
    >>> area = [1.0, 3.0, 4.0]
    >>> mpiproj.project([-1.0, 1.0, 0.5], mpiproj.Simplex("own", weights=area), metric=area).round(3)
    array([0.   , 0.857, 0.357])
    """
    if metric is not None:
        onto = with_metric(onto, metric)
    plan = plan_for(d, onto, axis) if takes_plans(method, threads, offsets, nan_policy) else None
    if plan and comm is None and (plan.takes_kernel if out is None else plan.takes_kernel_for_a_copy):
        solved = plan.run_kernel(d, dense=True)
        if solved:
            _, v = solved
            return v if out is None else copy_to_out(v, out)
    return _run(Caller.project, comm, (method, threads, axis, offsets, nan_policy), d, onto, plan, out)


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
    metric: ArrayLike | None = None,
) -> SparseResult:
    """Project d, and return only the entries that are neither 0 nor NaN.

    When few of one vector are left this reads d once and allocates next to nothing.

    Parameters
    ----------
    d, onto, method, comm, threads, axis, offsets, nan_policy, metric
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
    if metric is not None:
        onto = with_metric(onto, metric)
    plan = plan_for(d, onto, axis) if takes_plans(method, threads, offsets, nan_policy) else None
    if plan and comm is None and (result := plan.run_sparse_kernel(d)):
        return result
    return _run(Caller.sparse, comm, (method, threads, axis, offsets, nan_policy), d, onto, plan)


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
    metric: ArrayLike | None = None,
) -> Any:
    """Find the threshold tau of the projection; on a simplex the projection is ``max(d - tau * w, 0)``.

    tau is rounded to one float, so do not rebuild the result from it: for ``d = [1e17, 1e17]`` that gives
    zeros. It is 0 inside a ball, and where the parity polytope only clips.

    Parameters
    ----------
    d, onto, method, comm, threads, axis, offsets, nan_policy, metric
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
    if metric is not None:
        onto = with_metric(onto, metric)
    plan = plan_for(d, onto, axis) if takes_plans(method, threads, offsets, nan_policy) else None
    if plan and comm is None and plan.takes_kernel:
        solved = plan.run_kernel(d, dense=False)
        if solved:
            tau, _ = solved
            return tau
    return _run(Caller.threshold, comm, (method, threads, axis, offsets, nan_policy), d, onto, plan)


def project_rows(
    d: NDArray, onto: ConvexSet, threads: int, radii: NDArray | None = None
) -> tuple[NDArray, NDArray]:
    """tau and the result along the last axis of a contiguous array, with NaN for a vector that has no projection.

    `radii` stand in for the set's, which so keeps its plan. They are float64: one for each row, or one for all.
    """
    rows = d.reshape(-1, d.shape[-1])
    plan = plan_for(rows, onto, axis=1)
    solved = plan.run_on_rows(rows, radii) if plan and plan.takes_kernel else None
    if solved:
        taus, v = solved
        return taus.reshape(d.shape[:-1]), v.reshape(d.shape)
    description = describe(onto, "propagate")
    if radii is not None:
        radius = radii.item() if radii.size == 1 else radii.reshape(d.shape[:-1])
        description = description._replace(radius=radius)
    call = check_input(d, description, axis=-1)
    task = Projection(call.onto, "auto", threads, gives_entries=True)
    outcome = on_each_vector(call, task, facts={}, team=Team(threads))
    assert outcome.per_entry is not None
    return outcome.per_vector, outcome.per_entry


def _run(function: Callable[..., T], comm: Any, options: tuple[Any, ...], *arguments: Any) -> T:
    """Call a method of a `Caller`, on the team of the last call if that had the same communicator."""
    team = None if comm is None else _IDLE_TEAMS.borrow()
    if team is None or team.comm is not comm or not comm:
        team = team_for(comm)
    result = function(Caller(team, *options), *arguments)
    if team.size > 1:
        _IDLE_TEAMS.give_back(team)
    return result


def takes_plans(method: Any, threads: Any, offsets: Any, nan_policy: Any) -> bool:
    """Whether these options are good, and of the kind that a plan is for."""
    is_auto = type(method) is str and method == "auto"
    return (
        is_auto and type(threads) is int and threads >= 1 and offsets is None and nan_policy in NAN_POLICIES
    )


def copy_to_out(v: NDArray, out: Any) -> NDArray:
    """Check `out`, and give it a kernel's result."""
    return copy_into(arguments.output(out, v.shape, v.dtype), v)
