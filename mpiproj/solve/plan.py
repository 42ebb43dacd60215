"""What can be settled once for the calls of a solver's loop: a set's checked parameters, and the route."""

import functools
import math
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
from mpiproj.solve.routes import LANES, PER_THREAD, SCRATCH, SEARCH, choose_route, places_for

_FLOATS = (FLOAT32, FLOAT64)

_KernelArguments = tuple[NDArray | None, ...]
"""The weights, the lower and the upper bounds, and the places of a sample."""


class Plan:
    """For vectors of one length, as contiguous arrays of floats, and the method `auto`.

    Threads share a set, and so its plan. That is why it holds no buffer, tau or communicator.
    """

    def __init__(self, onto: Description, length: int) -> None:
        self.onto = onto
        self.length = length
        self.parameters = parameters = resolve_parameters(onto, (length,))
        self.radius = parameters.radius
        self.weighted = weighted = parameters.weighted
        self.is_held = length <= held.LONGEST_HELD and onto.is_plain(weighted)
        """Whether a rank searches it by `solve.held`."""
        self.arrays = tuple(parameters.arrays.values()) if weighted or onto.bounded else ()
        """The set's own. The kernels read them where they lie, and trust their length."""
        self.digests: dict[tuple[str, np.dtype], float] = {}
        """By the function and the type of d: what ranks that share a vector must all have."""

        route = choose_route(onto, "auto", length, weighted, batched=True)
        self.takes_kernel = length > 0 and route is not SEARCH
        self.takes_kernel_for_a_copy = self.takes_kernel and length <= routes.SPARE_COPY
        """For a call that only wants the kernel's dense result as a step to something else."""
        self._rows_take_lanes = route is LANES
        self._has_own_kernel = onto.parity_base is not None or onto.bounded
        self._arguments: _KernelArguments | None = None
        """Only a call that takes a kernel makes them."""

    def _make_arguments(self) -> _KernelArguments:
        length = self.length
        given: Any = self.parameters.in_effect[:3]
        w, lower, upper = [np.full(length, each) if isinstance(each, float) else each for each in given]
        self._arguments = w, lower, upper, places_for(self.onto, length, self.weighted)
        return self._arguments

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
        w, _, _, places = self._arguments or self._make_arguments()
        scratch = SCRATCH.borrow()
        if places is None:
            tau = project_vector(d, w, onto.magnitudes, onto.at_most, self.radius, scratch, v)
        else:
            tau = search_vector(d, onto.magnitudes, onto.at_most, self.radius, places, memory, scratch, v)
        SCRATCH.give_back(scratch)
        return None if math.isnan(tau) else (tau, v)

    def _run_on_rows(self, d: NDArray) -> tuple[Any, NDArray] | None:
        is_many = d.ndim == 2
        flat = d.ravel() if is_many else d
        taus = np.empty(len(d) if is_many else 1)
        v = np.empty(d.size, d.dtype)
        starts, radii = self._starts_and_radii
        w, lower, upper, places = self._arguments or self._make_arguments()
        segments = Segments(Chunk(flat, w, lower, upper), starts, taus.size, radii)
        scratch = SCRATCH.borrow()
        in_lanes = is_many and self._rows_take_lanes
        undone = reduction.project_segments(
            self.onto, segments, in_lanes, self.length, places, scratch, taus, v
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
    if plan is not None and plan.arrays:
        for array in plan.arrays:
            if array.size != length:  # even that can be changed in place
                plan = None
    if plan is None or plan.length != length:
        try:
            plan = _make_plan(onto._description, length)
        except InputError:
            return None
        vars(onto)["_plan"] = plan  # the sets are frozen
    return plan
