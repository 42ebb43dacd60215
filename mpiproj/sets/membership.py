"""Whether points lie in a set.

A test first *measures* some figures of each point, such as its sum. The figures of a point's chunks, or of its
blocks on several ranks, can be *merged*. From the figures of the whole point the test says whether it *holds*.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj import arguments
from mpiproj.arrays.blocks import Block
from mpiproj.arrays.segments import Batch, Segments
from mpiproj.errors import InputError
from mpiproj.parallel.team import Team
from mpiproj.sets.call import Call, block_of, on_each_vector
from mpiproj.sets.description import Description
from mpiproj.sets.entries import radius_of_block, refuse_bad_entries, without_nan_radii

_DEFAULT_RTOL = {32: 1e-5, 64: 1e-12}
"""By the bits of a float: ten times the promised accuracy."""

_FLOAT32_ROUNDING = 1e-7
"""An entry of weight 0 is outside the sums, and may pass its bound by this much of itself."""


class _BoxAndSumTest(NamedTuple):
    """For every set but the parity polytope."""

    onto: Description

    def measure(self, points: Segments) -> NDArray:
        """A row for each figure that `holds` names, and a column for each point."""
        v, w, lower, upper, center, _ = points.entries
        w = np.broadcast_to(1.0 if w is None else w, v.shape)
        if center is None:
            v = np.abs(v) if self.onto.magnitudes else v
            terms = v
            sizes = np.abs(v)
        else:
            terms = np.abs(v - center)
            sizes = np.abs(v) + np.abs(center)
        past_bounds = np.abs(v - np.clip(v, 0.0 if lower is None else lower, upper))
        # The weighted distance to the bounds would not see an entry of weight 0.
        rules_out = ~np.isfinite(v) | ((w == 0) & (past_bounds > _FLOAT32_ROUNDING * np.abs(v)))
        summands = (w * terms, w * sizes, w * past_bounds, rules_out.astype(float), w)
        return np.array([points.reduce(np.add, summand, initial=0.0) for summand in summands])

    def merge(self, a: NDArray, b: NDArray) -> NDArray:
        return a + b

    def holds(self, figures: NDArray, radius: NDArray | float, rtol: float, limits: np.finfo) -> NDArray:
        total, size, past_bounds, ruling_out, total_weight = figures
        miss = np.maximum(total - radius, 0) if self.onto.at_most else np.abs(total - radius)
        slack = rtol * np.maximum(size, np.abs(radius)) + total_weight * float(limits.tiny)
        return (ruling_out == 0) & np.isfinite(total) & (miss + past_bounds <= slack)


class _ParityTest(NamedTuple):
    """A point of the cube is in the polytope if its l1 distance from the nearest odd vertex is at least 1."""

    base: float

    def measure(self, points: Segments) -> NDArray:
        """A row for each figure that `holds` names, and a column for each point: three sums, then two maxima."""
        v = points.entries.d - self.base
        depth = np.minimum(v, 1 - v)  # from the nearer face of the cube, and negative outside it
        summands = ((v >= 0.5).astype(float), np.maximum(depth, 0), np.abs(points.entries.d))
        sums = [points.reduce(np.add, summand, initial=0.0) for summand in summands]
        maxima = [points.reduce(np.maximum, values, initial=0.0) for values in (depth, -depth)]
        return np.array(sums + maxima)

    def merge(self, a: NDArray, b: NDArray) -> NDArray:
        return np.concatenate([a[:3] + b[:3], np.maximum(a[3:], b[3:])])

    def holds(self, figures: NDArray, radius: NDArray | float, rtol: float, limits: np.finfo) -> NDArray:
        ones, depths, size, deepest, past_cube = figures
        # If the nearest vertex is even, the nearest odd one has the deepest entry on the other face.
        distance = np.where(ones % 2, depths, depths + 1 - 2 * deepest)
        return (past_cube <= rtol) & (distance >= 1 - rtol - float(limits.eps) * size)


class _Measured(NamedTuple):
    """A test's figures of some points, and how many entries of each went into them."""

    figures: NDArray
    lengths: NDArray


class _Containment(NamedTuple):
    """The task of testing each vector. It gives 1 for inside and 0 for outside."""

    onto: Description
    test: _BoxAndSumTest | _ParityTest
    rtol: float | None
    gives_entries: bool = False

    def _refuse_bad_parameters(self, points: Segments, where: Callable[[int], str]) -> None:
        """A bad entry of the point only puts it outside, so zeros stand in for all but the missing ones."""
        v = points.entries.d
        if self.onto.nan_policy == "raise":
            stand_in: NDArray = np.zeros(v.size, bool)
        else:
            stand_in = np.where(np.isnan(v), np.nan, 0.0)
        refuse_bad_entries(points.entries._replace(d=stand_in), self.onto, where, has_masks=False)

    def _measure(self, points: Segments, where: Callable[[int], str]) -> _Measured:
        points = points.widened().unshared()
        self._refuse_bad_parameters(points, where)
        v = points.entries.d
        in_double = v.astype(np.result_type(v, np.float64), copy=False)
        points = points._replace(entries=points.entries._replace(d=in_double))
        if self.onto.nan_policy == "omit":
            points = points.select(rows=np.ones(points.rows, bool), entries=~np.isnan(v))
        return _Measured(self.test.measure(points), np.diff(points.edges))

    def _merge(self, a: _Measured, b: _Measured) -> _Measured:
        return _Measured(self.test.merge(a.figures, b.figures), a.lengths + b.lengths)

    def _holds(self, measured: _Measured, radius: NDArray | float, dtype: np.dtype) -> NDArray:
        limits = np.finfo(dtype)
        rtol = _DEFAULT_RTOL[limits.bits] if self.rtol is None else self.rtol
        return self.test.holds(measured.figures, radius, rtol, limits) | (measured.lengths == 0)

    def on_batch(self, batch: Batch) -> tuple[NDArray, None]:
        points = without_nan_radii(batch, self.onto).segments
        return self._holds(self._measure(points, batch.where), points.radii, points.entries.d.dtype), None

    def on_block(self, block: Block, radius: float, team: Team) -> tuple[float, None]:
        """Collective."""
        offset = block.locate(team).start

        def measure(start: int, stop: int, thread: int) -> _Measured:
            point = Segments.one(block.read(start, stop), radius)
            return self._measure(point, lambda index: f"index {offset + start + index}")

        radius = radius_of_block(block, radius, self.onto, team)
        by_chunk = block.buffered().sweep(team, measure)
        of_no_entries = measure(0, 0, 0)
        measured = team.combine(functools.reduce(self._merge, by_chunk, of_no_entries), self._merge)
        # Rank 0 decides, so that no difference in rounding can give the ranks different answers.
        return team.decide(lambda: float(self._holds(measured, radius, block.dtype)[0])), None


@np.errstate(all="ignore")
def contains(call: Call, rtol: float | None, team: Team) -> Any:
    """`ConvexSet.contains`. Collective."""
    onto = call.onto
    if onto.own_radius:
        raise InputError("contains needs a radius, as every vector has its own sum")
    test = _BoxAndSumTest(onto) if onto.parity_base is None else _ParityTest(onto.parity_base)
    task = _Containment(onto, test, None if rtol is None else arguments.number(rtol, "rtol"))
    if call.is_many:
        inside = on_each_vector(call, task, {"call": "contains"}, team).per_vector
        return inside.astype(bool)[()]
    block, radius = block_of(call.d, onto, team, "contains")
    is_inside, _ = task.on_block(block, radius, team)
    return bool(is_inside)
