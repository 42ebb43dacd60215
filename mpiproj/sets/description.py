"""What a set says about itself, and what solving for it gives."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.blocks import Block, Chunk
from mpiproj.arrays.segments import Segments
from mpiproj.parallel.team import Team
from mpiproj.solve.problem import ChunkCounts, Problem, Support, Threshold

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
    gives_nan: bool = False
    """Whether entries outside the support are NaN, not 0."""


class Membership(Protocol):
    """A test of whether points lie in a set, which can be taken a chunk at a time."""

    def measure(self, points: Segments) -> NDArray:
        """Figures about each point, a row a figure. No parameter is shared."""

    def merge(self, a: NDArray, b: NDArray) -> NDArray:
        """The figures of two chunks of the same points together."""

    def holds(self, figures: NDArray, radius: NDArray | float, rtol: float, limits: np.finfo) -> NDArray:
        """Whether the points that gave these figures lie in the set."""


class Steps(Membership, Protocol):
    """What a set does before and after the shared solver, if it is not a box cut by a sum."""

    def solve_block(self, block: Block, find: FindThreshold, team: Team) -> Solution:
        """Project a vector that is spread over the ranks. Collective."""

    def solve_segments(
        self, segments: Segments, longest: int, scratch: NDArray, taus: NDArray, out: NDArray
    ) -> int:
        """Project each vector, as the kernels of `kernels.rows` do. `scratch` has room for two of the longest."""


class Description(NamedTuple):
    """The set ``lower <= v <= upper, sum(w * v) == radius``, where by default w is 1 and the bounds are 0, inf.

    Parameters are as the user gave them; `sets.checks` checks them against d.
    """

    name: str
    """Its key in `table.SETS`."""
    radius: Any
    """One value a vector."""
    per_entry: Mapping[str, Any]
    """One value an entry: "weights", "lower" with "upper", and with magnitudes a "center"."""
    magnitudes: bool = False
    """Whether the constraints are on ``abs(v - center)``, and v keeps the signs or phases of d."""
    at_most: bool = False
    """Whether the sum may also be under the radius. tau is then 0."""
    masked_as: float = math.nan
    """What a masked entry counts as."""
    takes_minus_infinity: bool = False
    takes_complex: bool = False
    steps: Steps | None = None
    above_lower: bool = False
    """Whether the radius counts from the weighted sum of the lower bounds."""
    nan_policy: str = "raise"
    """The call's, which all code that reads the entries needs beside the set."""

    @property
    def bounded(self) -> bool:
        return "upper" in self.per_entry

    @property
    def centered(self) -> bool:
        """Whether it is a ball that has to be folded: one with a centre, which is 0 if it only has a box."""
        return self.magnitudes and "center" in self.per_entry

    @property
    def takes_any_radius(self) -> bool:
        """Whether the radius may be negative."""
        return self.bounded and not self.magnitudes

    def is_plain(self, weighted: bool) -> bool:
        """Whether it has no weights, bounds, centre or steps."""
        return not (weighted or self.steps or self.bounded or self.centered)

    def fill(self, center: Any) -> Any:
        """What a masked entry counts as, given the centre in any form, or None."""
        if self.nan_policy != "raise":
            return math.nan
        return self.masked_as if center is None else center

    @property
    def switches(self) -> dict[str, bool]:
        """The options that are on and that the name does not imply. Magnitudes are always limited `at_most`."""
        return {"at_most": True} if self.at_most and not self.magnitudes else {}

    @property
    def title(self) -> str:
        """The name, with all else that ranks must agree on."""
        extras = [*self.switches, *["a centre or box"] * self.centered]
        return " with ".join(
            [self.name, *extras, *[f"nan_policy {self.nan_policy}"] * (self.nan_policy != "raise")]
        )
