"""What can be settled once for the calls of a solver's loop: a set's checked parameters, and the route."""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.blocks import Chunk
from mpiproj.arrays.columns import FLOAT32, FLOAT64
from mpiproj.arrays.parameters import PER_ENTRY
from mpiproj.arrays.segments import Segments
from mpiproj.errors import InputError
from mpiproj.kernels.row_lanes import LARGEST_SAFE_RADIUS
from mpiproj.kernels.rows import project_vector
from mpiproj.kernels.search import search_vector
from mpiproj.sets.base import ConvexSet
from mpiproj.sets.checks import resolve_parameters
from mpiproj.sets.description import Description
from mpiproj.solve import held, reduction, routes
from mpiproj.solve.routes import KERNEL, LANES, PER_THREAD, SCRATCH, choose_route, places_for

_FLOATS = (FLOAT32, FLOAT64)


class Plan:
    """For vectors of one length, as contiguous arrays of floats, and the method `auto`.

    Threads share a set, and so its plan. That is why it holds no buffer, tau or communicator.
    """

    def __init__(self, onto: Description, length: int) -> None:
        self.onto = onto
        self.length = length
        self.parameters = resolve_parameters(onto, (length,))
        self.radius = self.parameters.radius
        self.weighted = self.parameters.weighted
        self.takes_kernel = length > 0 and self._route(copies=False) is KERNEL
        self.takes_kernel_for_a_copy = length > 0 and self._route(copies=True) is KERNEL
        """For a call that only wants the kernel's dense result as a step to something else."""
        self.is_held = length <= held.LONGEST_HELD and onto.is_plain(self.weighted)
        """Whether a rank searches it by `solve.held`."""
        self.digests: dict[tuple[str, np.dtype], float] = {}
        """By the function and the type of d: what ranks that share a vector must all have."""

    def _route(self, *, batched: bool = False, copies: bool) -> routes.Route:
        return choose_route(self.onto, "auto", self.length, self.weighted, batched=batched, copies=copies)

    # Only a route that takes them makes the kernels' arguments.

    @functools.cached_property
    def _vectors(self) -> list[NDArray | None]:
        """The weights and bounds."""
        given: Any = self.parameters.in_effect[:3]
        return [np.full(self.length, each) if isinstance(each, float) else each for each in given]

    @functools.cached_property
    def places(self) -> NDArray | None:
        """Where the kernel samples a vector, if it does."""
        return places_for(self.onto, self.length, self.weighted)

    @functools.cached_property
    def _has_own_kernel(self) -> bool:
        return self.onto.is_parity or self.onto.bounded

    @functools.cached_property
    def _in_lanes(self) -> bool:
        return self._route(batched=True, copies=False) is LANES

    @functools.cached_property
    def _starts_and_radii(self) -> tuple[NDArray, NDArray]:
        return np.array([0, self.length]), np.array([self.radius])

    def run_kernel(self, d: Any, dense: bool, memory: NDArray | None = None) -> tuple[Any, NDArray] | None:
        """tau and the result of a vector, or of each row; or None, and the checks then say what is wrong.

        Without `dense` the result may be left empty. `memory` is as for `search_vector`.
        """
        if d.ndim == 2 or self._has_own_kernel:
            return self._run_on_rows(d)
        onto = self.onto
        # With weights, only the result shows an overflow.
        v = np.empty(self.length if dense or self.weighted else 0, d.dtype)
        places = self.places
        scratch = SCRATCH.borrow()
        if places is None:
            tau = project_vector(d, self._vectors[0], onto.magnitudes, onto.at_most, self.radius, scratch, v)
        else:
            tau = search_vector(d, onto.magnitudes, onto.at_most, self.radius, places, memory, scratch, v)
        SCRATCH.give_back(scratch)
        return (tau, v) if tau == tau else None

    def _run_on_rows(self, d: NDArray) -> tuple[Any, NDArray] | None:
        is_many = d.ndim == 2
        flat = d.ravel() if is_many else d
        taus = np.empty(len(d) if is_many else 1)
        v = np.empty(d.size, d.dtype)
        starts, radii = self._starts_and_radii
        segments = Segments(Chunk(flat, *self._vectors), starts, taus.size, radii)
        scratch = SCRATCH.borrow()
        in_lanes = is_many and self._in_lanes
        undone = reduction.project_segments(
            self.onto, segments, in_lanes, self.length, self.places, scratch, taus, v
        )
        SCRATCH.give_back(scratch)
        if undone:
            return None
        if is_many:
            return taus, v.reshape(d.shape)
        return taus.item(), v


def _stays_current(value: Any) -> bool:
    """Whether a parameter cannot change, or is read where it lies, so that a change is seen."""
    if type(value) is np.ndarray:
        return value.ndim == 1 and value.dtype == FLOAT64 and value.flags.c_contiguous and value.flags.aligned
    return value is None or isinstance(value, int | float | np.number)


def _make_plan(onto: Description, length: int) -> Plan | None:
    """None if a parameter is bad or could change unseen, the radius is too large, or there is a centre."""
    if onto.centered or type(onto.radius) is np.ndarray:
        return None
    if not all(map(_stays_current, (onto.radius, *map(onto.per_entry.get, PER_ENTRY)))):
        return None
    plan = Plan(onto, length)
    return plan if plan.radius <= LARGEST_SAFE_RADIUS else None


def plan_for(d: Any, onto: Any, axis: Any) -> Plan | None:
    """The set's last plan if it fits, or a new one; or None if d or the set needs a conversion, or is bad.

    d may be one vector, or a few as the rows of a matrix.
    """
    if type(d) is not np.ndarray or not isinstance(onto, ConvexSet):
        return None
    dtype = d.dtype
    flags = d.flags
    if not ((dtype is FLOAT64 or dtype in _FLOATS) and flags.c_contiguous and flags.aligned):
        return None
    if axis is None and d.ndim == 1:
        length = d.size
    elif type(axis) is int and d.ndim == 2 and axis in (1, -1) and 0 < d.size < 2 * PER_THREAD:
        length = d.shape[1]
    else:
        return None

    plan = onto._plan
    if plan is None or plan.length != length:
        try:
            plan = _make_plan(onto._description, length)
        except InputError:
            return None
        vars(onto)["_plan"] = plan  # the sets are frozen
    return plan
