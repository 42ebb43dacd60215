"""Whether points lie in a set."""

import functools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj import arguments
from mpiproj.arrays.blocks import Block
from mpiproj.arrays.segments import Batch, Segments
from mpiproj.parallel.team import Team
from mpiproj.sets.call import Call, block_of, on_each_vector
from mpiproj.sets.description import Description, Membership
from mpiproj.sets.entries import refuse_bad_entries

_DEFAULT_RTOL = {32: 1e-5, 64: 1e-12}
"""By the bits of a float: ten times the promised accuracy."""

_FLOAT32_ROUNDING = 1e-7
"""An entry of weight 0 is outside the sums, and may pass its bound by this much of itself."""


class _BoxAndSum(NamedTuple):
    """The test of every set that has no steps of its own."""

    onto: Description

    def measure(self, points: Segments) -> NDArray:
        """Per point: the weighted sum, the sum of its terms' magnitudes, the weighted distance to the bounds, the
        number of entries that rule the point out, and the sum of the weights."""
        (v, w, lower, upper), center = points.entries, points.center
        w = np.broadcast_to(1.0 if w is None else w, v.shape)
        v = np.abs(v) if self.onto.magnitudes and center is None else v
        terms, sizes = (v, np.abs(v)) if center is None else (np.abs(v - center), np.abs(v) + np.abs(center))
        outside = np.abs(v - np.clip(v, 0.0 if lower is None else lower, upper))
        hopeless = ~np.isfinite(v) | ((w == 0) & (outside > _FLOAT32_ROUNDING * np.abs(v)))
        return np.array(
            [
                points.reduce(np.add, term, 0.0)
                for term in (w * terms, w * sizes, w * outside, 1.0 * hopeless, w)
            ]
        )

    def merge(self, a: NDArray, b: NDArray) -> NDArray:
        return a + b

    def holds(self, figures: NDArray, radius: NDArray | float, rtol: float, limits: np.finfo) -> NDArray:
        total, size, outside, hopeless, weight = figures
        miss = np.maximum(total - radius, 0) if self.onto.at_most else np.abs(total - radius)
        slack = rtol * np.maximum(size, np.abs(radius)) + weight * float(limits.tiny)
        return (hopeless == 0) & np.isfinite(total) & (miss + outside <= slack)


class _Containment(NamedTuple):
    """The task of testing each vector. It gives 1 for inside and 0 for outside."""

    onto: Description
    test: Membership
    rtol: float | None
    gives_entries: bool = False

    def _figures(self, points: Segments, where: Any) -> NDArray:
        """The test's, and last the number of entries that count."""
        points = points.unshared()
        v, omits = points.entries.d, self.onto.nan_policy == "omit"
        stand_in = (
            np.where(np.isnan(v), np.nan, 0.0) if self.onto.nan_policy != "raise" else np.zeros(v.size, bool)
        )
        refuse_bad_entries(points.entries._replace(d=stand_in), points.center, self.onto, False, where)
        wide = v.astype(np.result_type(v, np.float64), copy=False)
        points = points._replace(entries=points.entries._replace(d=wide))
        if omits:
            points = points.select(np.ones(points.rows, bool), ~np.isnan(v))
        return np.vstack([self.test.measure(points), np.diff(points.edges)])

    def _merge(self, a: NDArray, b: NDArray) -> NDArray:
        return np.vstack([self.test.merge(a[:-1], b[:-1]), a[-1] + b[-1]])

    def _holds(self, figures: NDArray, radius: NDArray | float, dtype: np.dtype) -> NDArray:
        limits = np.finfo(dtype)
        rtol = _DEFAULT_RTOL[limits.bits] if self.rtol is None else self.rtol
        return self.test.holds(figures[:-1], radius, rtol, limits) | (figures[-1] == 0)

    def on_batch(self, batch: Batch) -> tuple[NDArray, None]:
        points = batch.segments
        return self._holds(self._figures(points, batch.where), points.radii, points.entries.d.dtype), None

    def on_block(self, block: Block, radius: float, team: Team) -> tuple[float, None]:
        def work(start: int, stop: int, thread: int) -> NDArray:
            point = Segments.one(block.read(start, stop), radius, block.center_at(start, stop - start))
            return self._figures(point, lambda k: f"index {block.offset + start + k}")

        figures = functools.reduce(self._merge, block.buffered().sweep(team, work), work(0, 0, 0))
        figures = team.combine(figures, self._merge)
        return team.decide(lambda: float(self._holds(figures, radius, block.dtype)[0])), None


@np.errstate(all="ignore")
def contains(call: Call, rtol: float | None, team: Team) -> Any:
    """`ConvexSet.contains`. Collective."""
    onto = call.onto
    task = _Containment(
        onto, onto.steps or _BoxAndSum(onto), None if rtol is None else arguments.number(rtol, "rtol")
    )
    if call.is_many:
        return on_each_vector(call, task, {"call": "contains"}, team).per_vector.astype(bool)[()]
    return bool(task.on_block(*block_of(call.d, onto, team, "contains"), team)[0])
