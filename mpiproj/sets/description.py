"""What a set says about itself, and what solving for it gives."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from mpiproj.methods.problem import ChunkCounts, Problem, Support, Threshold
from mpiproj.parallel.team import Team
from mpiproj.vectors.blocks import Block, Chunk

FindThreshold = Callable[[Problem, Team], Threshold]
"""The method that the route has chosen. Collective."""


class Solution(NamedTuple):
    """A projection whose threshold is known, ready to be written a chunk at a time."""

    tau: float
    rebuild: Callable[[Chunk, int, NDArray], None]
    """Writes the result for a chunk at a position in the block. The target may be the chunk's own d."""
    support: Support | None = None
    chunk_counts: ChunkCounts | None = None
    may_overflow: bool = False


class Membership(Protocol):
    """A test of whether points lie in a set, which can be taken a chunk at a time."""

    def measure(self, points: Chunk) -> NDArray:
        """Figures about each row of a matrix of points, a row a figure."""

    def merge(self, a: NDArray, b: NDArray) -> NDArray:
        """The figures of two chunks of the same points together."""

    def holds(self, figures: NDArray, radius: NDArray | float, rtol: float, limits: np.finfo) -> NDArray:
        """Whether the points that gave these figures lie in the set."""


class Steps(Membership, Protocol):
    """What a set does before and after the shared solver, if it is not a box cut by a sum."""

    def solve_block(self, block: Block, find: FindThreshold, team: Team) -> Solution:
        """Project a vector that is spread over the ranks. Collective."""

    def solve_rows(self, d: NDArray, scratch: NDArray, taus: NDArray, out: NDArray) -> int:
        """Project each row of a matrix, and return the number of the first row that fails, or -1.

        `scratch` has room for two rows.
        """


class Description(NamedTuple):
    """The set ``lower <= v <= upper, sum(w * v) == radius``, where by default w is 1 and the bounds are 0, inf.

    Parameters are as the user gave them; `checks.parameters` checks them against d.
    """

    name: str
    """Its key in `table.SETS`."""
    radius: Any
    """One value a vector."""
    per_entry: Mapping[str, Any]
    """One value an entry: "weights", and "lower" with "upper"."""
    magnitudes: bool = False
    """Whether the constraints are on ``abs(v)``, and v keeps the signs or phases of d."""
    at_most: bool = False
    """Whether the sum may also be under the radius. tau is then 0."""
    masked_as: float = math.nan
    """What a masked entry counts as."""
    takes_minus_infinity: bool = False
    takes_complex: bool = False
    steps: Steps | None = None

    @property
    def bounded(self) -> bool:
        return "upper" in self.per_entry

    @property
    def switches(self) -> dict[str, bool]:
        """The options that are on and that the name does not imply. Magnitudes are always limited `at_most`."""
        return {"at_most": True} if self.at_most and not self.magnitudes else {}

    @property
    def title(self) -> str:
        """The name with its switches."""
        return " with ".join([self.name, *self.switches]) if self.at_most else self.name
