"""The one problem that every set hands to a method, and its answer."""

import dataclasses
import math
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.errors import InputError, out_of_range
from mpiproj.vectors.blocks import Block, Chunk


@dataclasses.dataclass(frozen=True)
class Problem:
    """Find the tau with ``sum(w * clip(d - tau * w, lower, upper)) == radius``; by default the bounds are 0, inf."""

    block: Block
    radius: float
    magnitudes: bool = False
    """Take the magnitudes of d, and give 0 if their sum is within the radius."""
    fault: Callable[[int, int], InputError] = lambda start, stop: out_of_range()
    """The error for a range of the block in which a kernel has met a bad entry."""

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


def no_allowed_entry(where: str = "") -> InputError:
    """The error for a vector in which no entry can take a share of the radius."""
    return InputError(f"no entry of d is allowed{where}: each is -inf or masked, or has weight 0")
