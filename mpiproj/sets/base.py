"""The base of the public sets."""

import abc
import functools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mpiproj.errors import InputError
from mpiproj.kernels.row_lanes import SAFE_RADII
from mpiproj.parallel.team import team_for
from mpiproj.sets.description import Description
from mpiproj.sets.membership import contains


class Ready(NamedTuple):
    """A set whose parameters the kernel for one vector can take as they are."""

    description: Description
    weights: NDArray | None
    radius: float


class ConvexSet(abc.ABC):
    """A set to project onto. Its constructor only stores; each call checks, on all ranks alike."""

    @abc.abstractmethod
    def _describe(self) -> Description:
        """All that the rest of the package knows of this set."""

    @functools.cached_property
    def _description(self) -> Description:
        onto = self._describe()
        if set(onto.per_entry) - {"weights"} not in (set(), {"lower", "upper"}):
            raise NotImplementedError(
                f"the shared solver takes weights, and both bounds or neither: {onto.name}"
            )
        if onto.magnitudes and (onto.bounded or not onto.at_most):
            raise NotImplementedError(
                f"the shared solver takes magnitudes only at_most, unbounded: {onto.name}"
            )
        return onto

    @functools.cached_property
    def _ready(self) -> Ready | None:
        try:
            onto = self._description
        except InputError:
            return None
        radius, w = onto.radius, onto.per_entry.get("weights")
        if (
            onto.steps
            or onto.bounded
            or not (isinstance(radius, int | float) and 0 <= radius <= SAFE_RADII[1])
        ):
            return None
        if w is None or (isinstance(w, int | float) and w == 1):
            return Ready(onto, None, float(radius) + 0.0)
        as_it_is = type(w) is np.ndarray and w.ndim == 1 and w.dtype == np.float64 and w.flags.carray
        return Ready(onto, w, float(radius) + 0.0) if as_it_is else None

    def __getstate__(self) -> dict[str, Any]:
        """Only the arguments are pickled, so that later releases can load a set."""
        return {name: value for name, value in vars(self).items() if name not in ("_description", "_ready")}

    def contains(
        self, v: ArrayLike, *, comm: Any = None, axis: int | None = None, rtol: float | None = None
    ) -> Any:
        """Test whether a point lies in the set, up to rounding. This is true of every projection onto it.

        Parameters
        ----------
        v : array_like
            The point; under `comm`, this rank's block of it.
        comm : mpi4py.MPI.Comm, optional
            Makes the call collective.
        axis : int, optional
            Test each vector along this axis.
        rtol : float, optional
            The allowed violation, relative to the radius or the point's norm. The default is 1e-12, or 1e-5
            for float32.

        Returns
        -------
        bool or ndarray of bool
            With an `axis`, an array shaped like `v` without that axis.

        Examples
        --------
        >>> from mpiproj import Simplex
        >>> Simplex().contains([0.25, 0.75])
        True
        >>> Simplex().contains([[0.25, 0.75], [0.5, 0.75]], axis=1)
        array([ True, False])
        """
        with team_for(comm).together() as team:
            return contains(self._description, v, axis, rtol, comm, team)


def describe(onto: Any) -> Description:
    """The description of a call's set."""
    if not isinstance(onto, ConvexSet):
        raise InputError(f"onto must be a set, such as Simplex(radius=2) or L1Ball(), not {onto!r}")
    return onto._description


def ready(onto: Any) -> Ready | None:
    """The set's parameters, if they need neither checks nor conversion. This raises nothing."""
    return getattr(onto, "_ready", None) if not isinstance(onto, type) else None
