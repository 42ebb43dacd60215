"""The one problem that every set hands to a method, and its answer."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.blocks import Block, Chunk
from mpiproj.errors import out_of_range
from mpiproj.parallel.team import Team


class Problem(NamedTuple):
    """Find the tau with ``sum(w * clip(d - tau * w, lower, upper)) == radius``; by default the bounds are 0, inf."""

    block: Block
    radius: float
    magnitudes: bool = False
    """Whether to take the magnitudes of d."""
    at_most: bool = False
    """Whether tau is 0 if the sum there is within the radius."""
    above_lower: bool = False
    """Whether the radius counts from the weighted sum of the lower bounds."""

    @property
    def bounded(self) -> bool:
        return self.block.columns.lower is not None

    @property
    def is_exact(self) -> bool:
        """Whether there are neither weights nor bounds. Such a problem is solved exactly, on a grid."""
        return self.block.columns.w is None and not self.bounded


class Support(NamedTuple):
    """Entries of a block among which are all that end up non-zero, and their positions, in no set order."""

    places: NDArray
    chunk: Chunk


class ChunkCounts(NamedTuple):
    """What became of each entry of a plain block in a pass. Once tau is known it tells how many are non-zero."""

    marks: tuple[float, float, float]
    """The values `low`, `tie` and `high`. Entries up to `low` were dropped."""
    counted: dict[int, tuple[int, int]]
    """By the start of a chunk: its entries that equal `tie`, and those from `high` on."""
    kept: Support
    """All others."""


class Check(NamedTuple):
    """How well a threshold solves a problem with bounds, whose terms cancel."""

    residual: float
    """The sum less the radius."""
    size: float
    """At most the sum of the terms' magnitudes."""
    noise: float
    """The size of the sums that the residual was taken from, and whose rounding it carries."""
    slope: float


class Threshold(NamedTuple):
    """tau, as floats to be subtracted in turn, since one float may not hold enough of its digits."""

    terms: tuple[float, ...]
    support: Support | None = None
    chunk_counts: ChunkCounts | None = None
    check: Check | None = None
    largest_parameter: float = 0.0
    """With bounds: the largest weight, or magnitude that a bound forces on an entry."""

    @property
    def tau(self) -> float:
        tau = sum(reversed(self.terms)) + 0.0
        if not math.isfinite(tau):
            raise out_of_range()
        return tau

    @property
    def array(self) -> NDArray:
        return np.array(self.terms, np.float64)


FindThreshold = Callable[[Problem, Team], Threshold]
"""A method. Collective."""


class Bracket(NamedTuple):
    """Where tau is expected. Entries whose ratio is `tie` are counted, not kept; sums are taken at `centre`."""

    start: float
    stop: float
    tie: float = math.nan
    centre: float = math.nan


def bounds_slack(dtype: np.dtype) -> float:
    """By how much, relatively, rounding may leave the bounds short of the radius, as ``upper=1 / n`` does."""
    epsilon = 2.0**-23 if dtype.itemsize == 4 else 2.0**-52
    return 4 * epsilon
