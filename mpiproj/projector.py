"""The projection for a loop."""

import copy
import dataclasses
from typing import Any

from numpy.typing import ArrayLike, NDArray

from mpiproj.errors import InputError
from mpiproj.parallel.ranks import team_for
from mpiproj.projection import UNIT_SIMPLEX, copy_to_out, takes_plans
from mpiproj.result import SparseResult
from mpiproj.sets.base import ConvexSet
from mpiproj.sets.metric import with_metric
from mpiproj.solve.caller import Caller
from mpiproj.solve.plan import Plan, plan_for
from mpiproj.solve.problem import Warm


class Projector:
    """Project one vector after the other onto a set, as a solver does at each step.

    It keeps its checks, its buffers and the last threshold. Once that moves little from call to call, a search needs
    no sample, and on ranks as a rule only two collectives. Each call still gives what `project` would give at that
    moment, so d may change its shape or type, and the set's arrays may be changed in place.

    It serves one thread at a time. Without `comm` it can be pickled.

    Parameters
    ----------
    onto : Simplex, L1Ball, CappedSimplex, NonNegative or ParityPolytope, default ``Simplex()``
        The set.
    comm, threads, axis, offsets, nan_policy, metric
        As for `project`. Under `comm` each call is collective; making the projector is not.

    Examples
    --------
    >>> import numpy as np
    >>> import mpiproj
    >>> projector = mpiproj.Projector(mpiproj.Simplex())
    >>> x, target = np.full(3, 1 / 3), np.array([1.0, 0.5, -1.0])
    >>> for step in range(60):
    ...     x = projector(x - 0.5 * (x - target))
    >>> x.round(6)
    array([0.75, 0.25, 0.  ])
    """

    __module__ = "mpiproj"

    def __init__(
        self,
        onto: ConvexSet = UNIT_SIMPLEX,
        *,
        comm: Any = None,
        threads: int = 1,
        axis: Any = None,
        offsets: ArrayLike | None = None,
        nan_policy: str = "raise",
        metric: ArrayLike | None = None,
    ) -> None:
        self._onto = onto
        self._comm = comm
        self._options = {"threads": threads, "axis": axis, "offsets": offsets, "nan_policy": nan_policy}
        self._metric = metric
        self._warm = Warm()
        self._caller = Caller(team_for(comm), "auto", threads, axis, offsets, nan_policy, self._warm)
        self._takes_plans = takes_plans("auto", threads, offsets, nan_policy)
        self._is_alone = self._caller.team.size == 1
        # A set keeps one plan, and others may use this one at other lengths.
        self._own_set = with_metric(_copy_of(onto), metric)
        self._last_radius = None
        self._resized_set = self._own_set
        """The set with the last radius that a call has given."""

    def __getstate__(self) -> dict[str, Any]:
        """Only the arguments are pickled, so that later releases can load a projector."""
        if self._comm is not None:
            raise TypeError("a Projector with a comm cannot be pickled; make a new one on each rank")
        return {"onto": self._onto, "metric": self._metric, **self._options}

    def __setstate__(self, arguments: dict[str, Any]) -> None:
        Projector.__init__(self, **arguments)

    def __repr__(self) -> str:
        metric = "" if self._metric is None else ", with a metric"
        return f"<Projector onto {self._onto!r}{metric}>"

    def __call__(self, d: ArrayLike, *, radius: Any = None, out: NDArray | None = None) -> NDArray:
        """Find the point of the set that is nearest to d.

        Parameters
        ----------
        d, out
            As for `project`.
        radius : float, array_like or "own", optional
            Replaces the set's radius for this call.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> import mpiproj
        >>> mpiproj.Projector(mpiproj.L1Ball())([3.0, -2.0], radius=2)
        array([ 1.5, -0.5])
        """
        onto, plan = self._prepare(d, radius)
        if plan and self._is_alone and (plan.takes_kernel if out is None else plan.takes_kernel_for_a_copy):
            solved = plan.run_kernel(d, dense=True, memory=self._warm.memory)
            if solved:
                _, v = solved
                return v if out is None else copy_to_out(v, out)
        return self._caller.project(d, onto, plan, out)

    def threshold(self, d: ArrayLike, *, radius: Any = None) -> Any:
        """Find the threshold tau, as `mpiproj.threshold` does.

        Parameters
        ----------
        d, radius
            As for a call of the projector.

        Returns
        -------
        float or ndarray of float64

        Examples
        --------
        >>> import mpiproj
        >>> mpiproj.Projector().threshold([3.0, 1.0])
        2.0
        """
        onto, plan = self._prepare(d, radius)
        if plan and self._is_alone and plan.takes_kernel:
            solved = plan.run_kernel(d, dense=False, memory=self._warm.memory)
            if solved:
                return solved[0]
        return self._caller.threshold(d, onto, plan)

    def sparse(self, d: ArrayLike, *, radius: Any = None) -> SparseResult:
        """Project d, and return only the entries that are neither 0 nor NaN, as `project_sparse` does.

        Parameters
        ----------
        d, radius
            As for a call of the projector.

        Returns
        -------
        SparseResult

        Examples
        --------
        >>> import mpiproj
        >>> mpiproj.Projector().sparse([1.0, -1.0, 0.5]).indices
        array([0, 2])
        """
        onto, plan = self._prepare(d, radius)
        if plan and self._is_alone and (result := plan.run_sparse_kernel(d, self._warm.memory)):
            return result
        return self._caller.sparse(d, onto, plan)

    def _prepare(self, d: Any, radius: Any) -> tuple[ConvexSet, Plan | None]:
        """The set of this call, and its plan if it has one."""
        if self._comm is not None and not self._comm:
            team_for(self._comm)  # it has been freed since, and this says so
        onto = self._own_set if radius is None else self._with_radius(radius)
        return onto, plan_for(d, onto, self._caller.axis) if self._takes_plans else None

    def _with_radius(self, radius: Any) -> Any:
        if not (isinstance(self._onto, ConvexSet) and hasattr(self._onto, "radius")):
            with self._caller.team.together():
                raise InputError(f"{self._onto!r} has no radius to replace")
        last = self._last_radius
        if not (type(radius) is type(last) and isinstance(radius, int | float | str) and radius == last):
            onto: Any = self._onto
            self._resized_set = with_metric(dataclasses.replace(onto, radius=radius), self._metric)
            self._last_radius = radius
        return self._resized_set


def _copy_of(onto: Any) -> Any:
    """A set with the same arguments, and no plan. What is no set stays as it is, and each call refuses it."""
    return copy.copy(onto) if isinstance(onto, ConvexSet) else onto
