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
from mpiproj.kernels.limits import LARGEST_SAFE_RADIUS
from mpiproj.kernels.nonzeros import NO_ROOM, nonzeros, rebuild_sparse
from mpiproj.kernels.rows import clip_vector, project_vector
from mpiproj.kernels.search import search_vector
from mpiproj.result import SparseResult
from mpiproj.sets.base import ConvexSet
from mpiproj.sets.checks import resolve_parameters
from mpiproj.sets.description import Description
from mpiproj.solve import held, reduction, routes
from mpiproj.solve.routes import LANES, PER_THREAD, SCRATCH, SEARCH, choose_route, places_for

_FLOATS = (FLOAT32, FLOAT64)
_NO_RESULT = {dtype.itemsize: np.empty(0, dtype) for dtype in _FLOATS}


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
        self._is_plain = onto.is_plain(weighted)
        self.is_held = length <= held.LONGEST_HELD and self._is_plain
        """Whether a rank searches it by `solve.held`."""
        self.arrays = () if self._is_plain else tuple(parameters.arrays.values())
        """The set's own. The kernels read them where they lie, and trust their length."""
        self.digests: dict[tuple[str, np.dtype], float] = {}
        """By the function and the type of d: what ranks that share a vector must all have."""

        route = choose_route(onto, "auto", length, weighted, batched=True)
        self.takes_kernel = length > 0 and route is not SEARCH
        self.takes_kernel_for_a_copy = self.takes_kernel and length <= routes.SPARE_COPY
        """For a call that only wants the kernel's dense result as a step to something else."""
        self._rows_take_lanes = route is LANES

    # Only a call that takes a kernel needs these.

    @functools.cached_property
    def _places(self) -> NDArray | None:
        return places_for(self.onto, self.length, self.weighted)

    @functools.cached_property
    def _entries(self) -> Chunk:
        """The parameters, with no d."""
        given: Any = self.parameters.in_effect
        arrays = [np.array([each]) if isinstance(each, float) else each for each in given]
        return Chunk(np.empty(0), *arrays).frozen()

    @functools.cached_property
    def _kernel_parameters(self) -> Any:
        return self._entries.parameters

    @functools.cached_property
    def _starts_and_radii(self) -> tuple[NDArray, NDArray]:
        return np.array([0, self.length]), np.array([self.radius])

    def run_kernel(self, d: Any, dense: bool, memory: NDArray | None = None) -> tuple[Any, NDArray] | None:
        """tau and the result of a vector, or of each row; or None, and the checks then say what is wrong.

        Without `dense` the result may be left empty. `memory` is as for `search_vector`.
        """
        onto = self.onto
        if d.ndim == 2 or onto.parity_base is not None:
            return self.run_on_rows(d)
        # With parameters, only the result shows an overflow.
        v = np.empty(self.length if dense or not self._is_plain else 0, d.dtype)
        scratch = SCRATCH.borrow()
        if not self._is_plain:
            tau = clip_vector(
                d,
                self._kernel_parameters,
                onto.magnitudes,
                onto.at_most,
                onto.own_radius,
                self.radius,
                scratch,
                v,
            )
        elif self._places is None:
            tau = project_vector(d, onto.magnitudes, onto.at_most, self.radius, scratch, v)
        else:
            tau = search_vector(
                d, onto.magnitudes, onto.at_most, self.radius, self._places, memory, scratch, v
            )
        SCRATCH.give_back(scratch)
        return None if math.isnan(tau) else (tau, v)

    def run_sparse_kernel(self, d: Any, memory: NDArray | None = None) -> SparseResult | None:
        """As `run_kernel`, for the non-zeros. None also if no kernel suits."""
        places = self._places if d.ndim == 1 and self.takes_kernel else None
        if places is not None and (result := self._search_sparse(d, places, memory)):
            return result
        solved = self.run_kernel(d, dense=True, memory=memory) if self.takes_kernel_for_a_copy else None
        if not solved:
            return None
        tau, v = solved
        indices, values = nonzeros(v if v.ndim == 1 else v.ravel(), 0)
        return SparseResult(indices, values, v.shape, tau)

    def _search_sparse(self, d: NDArray, places: NDArray, memory: NDArray | None) -> SparseResult | None:
        """With no dense result. The non-zeros wait in the scratch until their number is known."""
        onto = self.onto
        scratch = SCRATCH.borrow()
        no_result = _NO_RESULT[d.itemsize]
        tau = search_vector(d, onto.magnitudes, onto.at_most, self.radius, places, memory, scratch, no_result)
        result = None
        if not math.isnan(tau):
            terms = scratch[:2]
            room = min(d.size, scratch.size // 2 - 2)
            indices = scratch[2 : 2 + room].view(np.int64)
            values = scratch[2 + room :].view(d.dtype)
            count = rebuild_sparse(d, onto.magnitudes, terms, 0, indices, values)
            if count != NO_ROOM:
                result = SparseResult(indices[:count].copy(), values[:count].copy(), d.shape, tau)
        SCRATCH.give_back(scratch)
        return result

    def run_on_rows(self, d: NDArray, radii: NDArray | None = None) -> tuple[Any, NDArray] | None:
        """As `run_kernel`. `radii` stand in for the set's: one for each row, or one for all."""
        starts, own_radii = self._starts_and_radii
        if radii is None:
            radii = own_radii
        elif not 0 <= radii.min() <= radii.max() <= LARGEST_SAFE_RADIUS:
            return None
        is_many = d.ndim == 2
        flat = d.ravel() if is_many else d
        taus = np.empty(len(d) if is_many else 1)
        v = np.empty(d.size, d.dtype)
        segments = Segments(Chunk(flat, *self._entries[1:]), starts, taus.size, radii)
        scratch = SCRATCH.borrow()
        in_lanes = is_many and self._rows_take_lanes
        undone = reduction.project_segments(
            self.onto, segments, in_lanes, self.length, self._places, scratch, taus, v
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
    """None if a parameter is bad or could change unseen, or the radius is too large."""
    if type(onto.radius) is np.ndarray:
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
