"""One small fit with no options, as in a loop. Its usual checks and allocations would take longer than the fit."""

import functools
import threading
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.blocks import Chunk
from mpiproj.arrays.columns import FLOAT64
from mpiproj.arrays.segments import Segments
from mpiproj.kernels.weighing import TO_DO, FitSets
from mpiproj.mixtures.active_set import Solvers, empty_matrix, make_sets, make_vectors
from mpiproj.sets.base import describe
from mpiproj.sets.description import Description

_MOST_ROWS = 1024
_MOST_COLUMNS = 128
"""A fit of this size takes far longer than its checks, and the buffers that are kept for it about 3 MB."""

_SHAPES_KEPT = 8


class _Buffers:
    """All that the fits of one shape need. They serve one thread at a time."""

    def __init__(self, length: int, variables: int) -> None:
        self.lock = threading.Lock()
        self.solvers = Solvers(empty_matrix(length, variables), length)
        self.y = np.empty((1, length))
        self.vectors = make_vectors(self.y)
        self.outcomes = np.empty(1, np.int8)

    def fit(self, A: NDArray, y: NDArray, sets: FitSets) -> NDArray | None:
        if not self.solvers.refill(A):
            return None
        self.y[0] = y
        self.outcomes[0] = TO_DO
        x = np.empty((1, A.shape[1]))
        bad_row = self.solvers.fit(self.vectors, sets, x, self.outcomes)
        return x[0] if bad_row is None else None


_buffers_for = functools.lru_cache(_SHAPES_KEPT)(_Buffers)


@functools.lru_cache(_SHAPES_KEPT)
def _make_simple_sets(
    radius: float, magnitudes: bool, at_most: bool, has_sum: bool, variables: int
) -> FitSets:
    w = np.full(variables, float(has_sum))
    onto = Description("", radius, {}, magnitudes, at_most)
    return make_sets(onto, Segments.one(Chunk(np.zeros(variables), w), radius))


def _simple_sets(onto: Description, variables: int) -> FitSets | None:
    """For a set that is never empty and needs no further check; else None."""
    if type(onto.radius) not in (float, int) or not 0 <= onto.radius < 1e300:
        return None
    has_weights = onto.has_sum and onto.per_entry.get("weights") is not None
    if not onto.is_plain(has_weights):
        return None
    return _make_simple_sets(float(onto.radius), onto.magnitudes, bool(onto.at_most), onto.has_sum, variables)


def fit_one_vector(A: Any, y: Any, onto: Any) -> NDArray | None:
    """x, with the bits that a batch would give; or None if the input needs the usual checks."""
    if type(A) is not np.ndarray or type(y) is not np.ndarray:
        return None
    if A.dtype != FLOAT64 or y.dtype != FLOAT64 or A.ndim != 2 or y.shape != A.shape[:1]:
        return None
    length, variables = A.shape
    if not (0 < length <= _MOST_ROWS and 0 < variables <= _MOST_COLUMNS):
        return None
    sets = _simple_sets(describe(onto), variables)
    if sets is None:
        return None
    buffers = _buffers_for(length, variables)
    if buffers.lock.locked():  # another thread has them
        return None
    with buffers.lock:
        return buffers.fit(A, y, sets)
