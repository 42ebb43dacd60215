"""The one problem that every set hands to a method, and its answer."""

import dataclasses
import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.errors import out_of_range
from mpiproj.vectors.blocks import Block, Chunk


@dataclasses.dataclass(frozen=True)
class Problem:
    """Find the tau with ``sum(w * clip(d - tau * w, lower, upper)) == radius``; by default the bounds are 0, inf."""

    block: Block
    radius: float
    magnitudes: bool = False
    """Whether to take the magnitudes of d."""
    at_most: bool = False
    """Whether tau is 0 if the sum there is within the radius."""

    @property
    def bounded(self) -> bool:
        return self.block.columns[2] is not None

    @property
    def is_exact(self) -> bool:
        """Whether there are neither weights nor bounds. Such a problem is solved exactly, on a grid."""
        return self.block.columns[1] is None and not self.bounded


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


class Threshold(NamedTuple):
    """tau, as floats to be subtracted in turn."""

    terms: tuple[float, ...]
    support: Support | None = None
    chunk_counts: ChunkCounts | None = None
    largest_parameter: float = 0.0
    """With bounds: the largest finite magnitude among them and the weights."""

    @property
    def tau(self) -> float:
        tau = sum(reversed(self.terms)) + 0.0
        if not math.isfinite(tau):
            raise out_of_range()
        return tau

    @property
    def array(self) -> NDArray:
        return np.array(self.terms, np.float64)


@dataclasses.dataclass(frozen=True)
class Line:
    """What some entries add to the sum while none meets a bound: ``intercept - slope * t``, held exactly."""

    intercept: Fraction = Fraction(0)
    slope: Fraction = Fraction(0)

    @classmethod
    def through(cls, t: float, value: Fraction | float, slope: float) -> "Line":
        try:
            return cls(Fraction(value) + Fraction(t) * Fraction(slope), Fraction(slope))
        except (OverflowError, ValueError):
            raise out_of_range() from None

    def __add__(self, other: "Line") -> "Line":
        return Line(self.intercept + other.intercept, self.slope + other.slope)

    def at(self, t: float) -> Fraction:
        return self.intercept - self.slope * Fraction(t)


def rounded(value: Fraction) -> float:
    """The nearest float, which may be infinite."""
    try:
        return float(value)
    except OverflowError:
        return math.inf if value > 0 else -math.inf


def bounds_slack(dtype: np.dtype) -> float:
    """By how much, relatively, rounding may leave the bounds short of the radius, as ``upper=1 / n`` does."""
    return 4 * float(np.finfo(dtype).eps)
