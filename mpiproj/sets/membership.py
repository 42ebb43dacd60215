"""Whether points lie in a set."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.checks import arguments
from mpiproj.checks.arrays import array_of, block_of, rows_of
from mpiproj.checks.entries import refuse_bad_entries
from mpiproj.parallel.team import Team
from mpiproj.sets.description import Description, Membership
from mpiproj.vectors.blocks import Chunk

_DEFAULT_RTOL = {32: 1e-5, 64: 1e-12}
"""By the bits of a float: ten times the promised accuracy."""

_FLOAT32_ROUNDING = 1e-7
"""An entry of weight 0 is outside the sums, and may pass its bound by this much of itself."""


class _BoxAndSum(NamedTuple):
    """The test of every set that has no steps of its own."""

    onto: Description

    def measure(self, points: Chunk) -> NDArray:
        """Per row: the weighted sum, the sum of its terms' magnitudes, the weighted distance to the bounds, the
        number of entries that rule the point out, and the sum of the weights."""
        v, w, lower, upper = points
        v, w = np.abs(v) if self.onto.magnitudes else v, np.broadcast_to(1.0 if w is None else w, v.shape)
        outside = np.abs(v - np.clip(v, 0.0 if lower is None else lower, upper))
        hopeless = ~np.isfinite(v) | ((w == 0) & (outside > _FLOAT32_ROUNDING * np.abs(v)))
        return np.array([term.sum(axis=-1) for term in (w * v, w * np.abs(v), w * outside, hopeless, w)])

    def merge(self, a: NDArray, b: NDArray) -> NDArray:
        return a + b

    def holds(self, figures: NDArray, radius: NDArray | float, rtol: float, limits: np.finfo) -> NDArray:
        total, size, outside, hopeless, weight = figures
        miss = np.maximum(total - radius, 0) if self.onto.at_most else np.abs(total - radius)
        slack = rtol * np.maximum(size, radius) + weight * float(limits.tiny)
        return (hopeless == 0) & np.isfinite(total) & (miss + outside <= slack)


@np.errstate(all="ignore")
def contains(onto: Description, v: Any, axis: int | None, rtol: float | None, comm: Any, team: Team) -> Any:
    """`ConvexSet.contains`. Collective."""
    test: Membership = onto.steps or _BoxAndSum(onto)
    rtol = None if rtol is None else arguments.number(rtol, "rtol")
    array, onto = array_of(v, onto, axis, "v")

    def measure(points: Chunk, where: Callable[[int], str]) -> NDArray:
        refuse_bad_entries(points._replace(d=np.zeros(points.d.shape, bool)), onto, False, where)
        return test.measure(
            points._replace(d=points.d.astype(np.result_type(points.d, np.float64), copy=False))
        )

    def holds(figures: NDArray, radius: NDArray | float, dtype: np.dtype) -> NDArray:
        limits = np.finfo(dtype)
        return test.holds(figures, radius, _DEFAULT_RTOL[limits.bits] if rtol is None else rtol, limits)

    if axis is not None:
        rows = rows_of(array, onto, axis, comm)
        return holds(measure(rows.matrices, rows.where), rows.radii, rows.matrices.d.dtype).reshape(
            rows.shape
        )[()]

    block, radius = block_of(array, onto, team, "contains")

    def work(start: int, stop: int, thread: int) -> NDArray:
        return measure(block.read(start, stop).pick(None), lambda k: f"index {block.offset + start + k}")

    figures = work(0, 0, 0)
    for part in block.buffered().sweep(team, work):
        figures = test.merge(figures, part)
    figures = team.combine(figures, test.merge)
    return team.decide(lambda: bool(holds(figures, radius, block.dtype)[0]))
