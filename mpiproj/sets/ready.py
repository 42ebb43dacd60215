"""A set's parameters as the kernels take them, made once for the calls of a solver's loop."""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.parameters import PER_ENTRY
from mpiproj.kernels.row_lanes import LARGEST_SAFE_RADIUS
from mpiproj.sets.checks import resolve_parameters
from mpiproj.sets.description import Description


def _stays_current(value: Any) -> bool:
    """Whether a parameter cannot change, or is read where it lies, so that a change is seen."""
    if type(value) is np.ndarray:
        return (
            value.ndim == 1 and value.dtype == np.float64 and value.flags.c_contiguous and value.flags.aligned
        )
    return value is None or isinstance(value, int | float | np.number)


class Ready:
    """The parameters for vectors of one length."""

    def __init__(self, onto: Description, length: int) -> None:
        parameters = resolve_parameters(onto, (length,))
        self.description, self.length, self.radius = onto, length, parameters.radius
        self.radii, self.starts = np.array([self.radius]), np.array([0, length])
        self.weighted, self.has_own_kernel = parameters.weighted, onto.is_parity or onto.bounded
        self._parameters = parameters

    @functools.cached_property
    def vectors(self) -> list[NDArray | None]:
        """The weights and bounds. Only a route that takes them makes them."""
        given: Any = self._parameters.in_effect[:3]
        return [np.full(self.length, each) if isinstance(each, float) else each for each in given]

    @functools.cached_property
    def weights(self) -> NDArray | None:
        return self.vectors[0]


def make_ready(onto: Description, length: int) -> Ready | None:
    """None if a parameter could change unseen, the radius is too large, or there is a centre. A bad one raises."""
    if (
        onto.centered
        or type(onto.radius) is np.ndarray
        or not all(map(_stays_current, (onto.radius, *map(onto.per_entry.get, PER_ENTRY))))
    ):
        return None
    ready = Ready(onto, length)
    return ready if ready.radius <= LARGEST_SAFE_RADIUS else None
