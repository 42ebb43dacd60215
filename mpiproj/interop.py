"""Projections in the forms that other packages call. None of those packages is needed to import this."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mpiproj.errors import InputError, require
from mpiproj.parallel.threads import Pool
from mpiproj.projection import UNIT_SIMPLEX, project
from mpiproj.projector import Projector
from mpiproj.sets.base import ConvexSet
from mpiproj.sets.l1_ball import L1Ball

__all__ = ["copt_prox", "project_distributed", "pylops_mpi_operator", "pyproximal_operator", "spgl1_project"]

_OPTIONS_OF_A_PROJECTOR = {"comm", "threads", "axis", "offsets", "nan_policy"}


def _for_any_thread(onto: ConvexSet, **options: Any) -> Callable[[ArrayLike], NDArray]:
    """A projector's call. Threads that make it at the same time each get a projector of their own."""
    projectors = Pool(lambda: Projector(onto, **options))

    def call(x: ArrayLike) -> NDArray:
        projector = projectors.borrow()
        v = projector(x)
        projectors.give_back(projector)
        return v

    return call


def spgl1_project(x: ArrayLike, weights: ArrayLike | None, radius: float) -> NDArray:
    """Project onto the weighted l1 ball, as ``spgl1(..., project=spgl1_project)`` expects.

    Parameters
    ----------
    x : array_like
        Real or complex.
    weights : float, array_like or None
        The weights of the norm.
    radius : float
        May be 0.

    Returns
    -------
    ndarray

    Examples
    --------
    >>> from mpiproj.interop import spgl1_project
    >>> spgl1_project([2.0, -1.5], None, 1.0)
    array([ 0.75, -0.25])
    """
    return project(x, L1Ball(radius, weights=weights))


def copt_prox(onto: ConvexSet = UNIT_SIMPLEX, **options: Any) -> Callable[..., NDArray]:
    """Make the function ``prox(x, step)`` that copt's solvers take. The step does not change a projection.

    Parameters
    ----------
    onto : Simplex, L1Ball, CappedSimplex or ParityPolytope, default ``Simplex()``
        The set.
    **options
        Passed to `mpiproj.project`: method, comm, threads, axis.

    Returns
    -------
    callable

    Examples
    --------
    >>> from mpiproj.interop import copt_prox
    >>> copt_prox()([1.0, 0.5], 100.0)
    array([0.75, 0.25])
    """

    return _Prox(onto, options)


@dataclasses.dataclass(frozen=True, eq=False)
class _Prox:
    onto: ConvexSet
    options: dict[str, Any]

    @functools.cached_property
    def _project(self) -> Callable[[ArrayLike], NDArray]:
        if self.options.keys() <= _OPTIONS_OF_A_PROJECTOR:
            return _for_any_thread(self.onto, **self.options)
        return functools.partial(project, onto=self.onto, **self.options)

    def __getstate__(self) -> dict[str, Any]:
        return {"onto": self.onto, "options": self.options}

    def __call__(self, x: ArrayLike, step_size: float | None = None, *_: Any) -> NDArray:
        return self._project(x)


def pyproximal_operator(
    onto: ConvexSet = UNIT_SIMPLEX,
    *,
    dims: tuple[int, ...] | None = None,
    axis: int | None = None,
    threads: int = 1,
) -> Any:
    """Make a ``pyproximal.ProxOperator`` for a set. Its step size does not change the set.

    Calling the operator tests membership, as pyproximal's own indicator functions do.

    Parameters
    ----------
    onto : Simplex, L1Ball, CappedSimplex or ParityPolytope, default ``Simplex()``
        The set.
    dims : tuple of int, optional
        The shape in which to see pyproximal's flat vectors, for use with `axis`.
    axis, threads
        As for `mpiproj.project`.

    Returns
    -------
    pyproximal.ProxOperator

    Examples
    --------
    >>> import numpy as np
    >>> from mpiproj.interop import pyproximal_operator
    >>> simplex = pyproximal_operator()
    >>> simplex.prox(np.array([1.0, 0.5]), 100.0), simplex(np.array([0.5, 0.5]))
    (array([0.75, 0.25]), True)
    """
    base: Any = require("pyproximal", "pyproximal_operator()").ProxOperator
    projector = _for_any_thread(onto, axis=axis, threads=threads)

    def shaped(x: NDArray) -> NDArray:
        if dims is not None and np.size(x) != np.prod(dims):
            raise InputError(f"x has {np.size(x)} entries, which do not fit dims {dims}")
        return x if dims is None else np.reshape(x, dims)

    class Indicator(base):
        def __call__(self, x: NDArray) -> bool:
            return bool(np.all(onto.contains(shaped(x), axis=axis)))

        def prox(self, x: NDArray, tau: float, **_: Any) -> NDArray:
            return projector(shaped(x)).reshape(np.shape(x))

        def __reduce__(self) -> tuple:
            return functools.partial(pyproximal_operator, dims=dims, axis=axis, threads=threads), (onto,)

    return Indicator(Op=None, hasgrad=False)


def _arguments_of(onto: Any) -> dict[str, Any]:
    """Those of a set. What is no set has none, and the projection refuses it."""
    return onto.__getstate__() if isinstance(onto, ConvexSet) else {}


def _local(x: Any, onto: ConvexSet) -> tuple[ConvexSet, Any]:
    """The set with this rank's parameters, and the communicator over which a distributed array is one vector."""
    pylops_mpi = require("pylops_mpi", "project_distributed()", "pylops-mpi")
    if not isinstance(x, pylops_mpi.DistributedArray) or x.engine != "numpy":
        raise InputError("x must be a pylops_mpi.DistributedArray with the NumPy engine")
    if isinstance(onto, ConvexSet):
        parameters = _arguments_of(onto).items()
        local = {name: value.local_array for name, value in parameters if isinstance(value, type(x))}
        onto = dataclasses.replace(onto, **local)  # type: ignore[type-var]
    comm = x.sub_comm if x.partition is pylops_mpi.Partition.SCATTER else None
    return onto, comm


def project_distributed(
    x: Any, onto: ConvexSet = UNIT_SIMPLEX, *, method: str = "auto", threads: int = 1
) -> Any:
    """Project a pylops-mpi ``DistributedArray`` as one vector, where it lies. Collective.

    A scattered array is projected across its ranks, or across each group of them if it has a mask. Of a
    broadcast array each rank projects its own copy.

    Parameters
    ----------
    x : pylops_mpi.DistributedArray
        With the NumPy engine.
    onto : Simplex, L1Ball, CappedSimplex or ParityPolytope, default ``Simplex()``
        Its weights and bounds may be distributed like x, or be this rank's local arrays.
    method, threads
        As for `mpiproj.project`.

    Returns
    -------
    pylops_mpi.DistributedArray
        A new array, laid out like x.

    Examples
    --------
    >>> import numpy as np, pylops_mpi
    >>> from mpiproj.interop import project_distributed
    >>> x = pylops_mpi.DistributedArray.to_dist(np.array([1.0, 0.5, 0.0, 0.0]))
    >>> project_distributed(x).asarray()
    array([0.75, 0.25, 0.  , 0.  ])
    """
    onto, comm = _local(x, onto)
    return _laid_out_like(x, project(x.local_array, onto, method=method, comm=comm, threads=threads))


def _laid_out_like(x: Any, v: NDArray) -> Any:
    """A distributed array whose local entries are v."""
    layout = {name: getattr(x, name) for name in ("global_shape", "base_comm", "partition", "axis", "mask")}
    result = type(x)(**layout, local_shapes=x.local_shapes, dtype=v.dtype)
    result.local_array[...] = v
    return result


def pylops_mpi_operator(onto: ConvexSet = UNIT_SIMPLEX, *, threads: int = 1) -> Any:
    """Make a proximal operator for pylops-mpi's solvers, which projects as `project_distributed` does.

    Its step size does not change the set, and calling it tests membership. Both are collective.

    Parameters
    ----------
    onto, threads
        As for `project_distributed`.

    Returns
    -------
    pylops_mpi.proximal.MPIProxOperator

    Examples
    --------
    >>> import numpy as np, pylops_mpi
    >>> from mpiproj.interop import pylops_mpi_operator
    >>> x, simplex = pylops_mpi.DistributedArray.to_dist(np.array([1.0, 0.5])), pylops_mpi_operator()
    >>> simplex.prox(x, 100.0).asarray(), simplex(x)
    (array([0.75, 0.25]), False)
    """
    base: Any = require(
        "pylops_mpi.proximal", "pylops_mpi_operator()", "'pylops-mpi>=0.8' pyproximal"
    ).MPIProxOperator

    class DistributedIndicator(base):
        hasgrad = False

        def __init__(self) -> None:
            """The base would wrap an operator that acts on each rank alone."""
            self._last: Any = None
            """The communicator and the local parameters of the last call, and its projector."""

        def __call__(self, x: Any) -> bool:
            local, comm = _local(x, onto)
            return local.contains(x.local_array, comm=comm)

        def prox(self, x: Any, tau: float, **_: Any) -> Any:
            local, comm = _local(x, onto)
            given = [comm, *_arguments_of(local).values()]
            last = self._last
            if last is None or not all(map(operator.is_, given, last[0])):
                last = self._last = given, _for_any_thread(local, comm=comm, threads=threads)
            _, projector = last
            return _laid_out_like(x, projector(x.local_array))

        def proxdual(self, x: Any, tau: float, **_: Any) -> Any:
            return x - self.prox(x * (1 / tau), 1 / tau) * tau

        def __reduce__(self) -> tuple:
            return functools.partial(pylops_mpi_operator, threads=threads), (onto,)

    return DistributedIndicator()
