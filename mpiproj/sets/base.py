"""The base of the public sets."""

import functools
from typing import Any

from numpy.typing import ArrayLike

from mpiproj.errors import InputError
from mpiproj.parallel.ranks import team_for
from mpiproj.sets.call import check_input
from mpiproj.sets.description import OWN, Description
from mpiproj.sets.membership import contains

NAN_POLICIES = ("raise", "omit", "propagate")


class ConvexSet:
    """A set to project onto. Its constructor only stores; each call checks, on all ranks alike."""

    _plan: Any = None
    """That of the last call; see `solve.plan`."""

    def _describe(self) -> Description:
        """All that the rest of the package knows of this set."""
        raise NotImplementedError

    @functools.cached_property
    def _description(self) -> Description:
        """`_describe`, once it is known to be a set that the solver can honour."""
        onto = self._describe()
        bounds = set(onto.per_entry) - {"weights", "metric"}
        if onto.magnitudes:
            bounds.discard("center")
        if bounds and bounds != {"lower", "upper"}:
            raise NotImplementedError(
                f"the shared solver takes weights, and both bounds or neither: {onto.name}"
            )
        is_boxed_without_centre = onto.bounded and not onto.centered
        if onto.magnitudes and (is_boxed_without_centre or not onto.at_most):
            raise NotImplementedError(
                f"the shared solver takes magnitudes only at_most, and in a box only with a centre: {onto.name}"
            )
        if not isinstance(onto.radius, str):
            return onto
        if onto.radius != OWN:
            raise InputError(f"radius must be a number, an array or {OWN!r}, not {onto.radius!r}")
        if onto.magnitudes:
            raise InputError(f"a ball cannot have the radius {OWN!r}, which is for a simplex or a capped one")
        return onto._replace(radius=0.0, own_radius=True)

    def __getstate__(self) -> dict[str, Any]:
        """Only the arguments are pickled, so that later releases can load a set."""
        return {name: value for name, value in vars(self).items() if name not in ("_description", "_plan")}

    def contains(
        self,
        v: ArrayLike,
        *,
        comm: Any = None,
        axis: Any = None,
        offsets: ArrayLike | None = None,
        nan_policy: str = "raise",
        rtol: float | None = None,
    ) -> Any:
        """Test whether a point lies in the set, up to rounding. This is true of every projection onto it.

        Parameters
        ----------
        v : array_like
            The point; under `comm`, this rank's block of it.
        comm : mpi4py.MPI.Comm, optional
            Makes the call collective.
        axis, offsets
            Test many vectors, as for `project`. An empty one counts as inside.
        nan_policy : {"raise", "omit", "propagate"}, default "raise"
            With "omit", test the entries that are not NaN or masked. Otherwise a point with a NaN is outside.
        rtol : float, optional
            The allowed violation, relative to the radius or the point's norm. The default is 1e-12, or 1e-5
            for float32.

        Returns
        -------
        bool or ndarray of bool
            For many vectors, an array with one value for each.

        Examples
        --------
        >>> from mpiproj import Simplex
        >>> Simplex().contains([0.25, 0.75])
        True
        >>> Simplex().contains([[0.25, 0.75], [0.5, 0.75]], axis=1)
        array([ True, False])
        """
        with team_for(comm).together() as team:
            call = check_input(v, describe(self, nan_policy), axis, offsets, name="v")
            return contains(call, rtol, team)


def describe(onto: Any, nan_policy: Any = "raise") -> Description:
    """The description of a call's set."""
    if not isinstance(onto, ConvexSet):
        raise InputError(f"onto must be a set, such as Simplex(radius=2) or L1Ball(), not {onto!r}")
    if not isinstance(nan_policy, str) or nan_policy not in NAN_POLICIES:
        raise InputError(f"nan_policy must be one of {', '.join(NAN_POLICIES)}, not {nan_policy!r}")
    if nan_policy == "raise":
        return onto._description
    return onto._description._replace(nan_policy=nan_policy)
