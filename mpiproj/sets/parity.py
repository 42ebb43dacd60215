"""The parity polytope."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.arguments import switch
from mpiproj.arrays.blocks import Block, Chunk, Position
from mpiproj.arrays.segments import Segments
from mpiproj.errors import BadEntryError, no_allowed_entry
from mpiproj.kernels import reflect, rows
from mpiproj.kernels.reflect import Survey
from mpiproj.parallel.team import Team
from mpiproj.sets.base import ConvexSet
from mpiproj.sets.description import Description, FindThreshold, Solution
from mpiproj.solve.problem import Problem


def _together(surveys: Sequence[Sequence[float]]) -> Survey:
    """The survey of all entries, from those of their parts in order."""
    valid, ones, depths, deepest, places = zip((1, 0, 0.0, -math.inf, -1), *surveys, strict=True)
    first = deepest.index(max(deepest))
    return Survey(all(valid), int(sum(ones)), math.fsum(depths), deepest[first], int(places[first]))


class Reflection(NamedTuple):
    """The steps from the cube ``[base, base + 1]`` to depths from its nearest odd vertex, and back."""

    base: float

    def _survey(self, block: Block, team: Team) -> Survey:
        def work(start: int, stop: int, thread: int) -> Survey:
            survey = reflect.survey(block.read(start, stop).d, self.base)
            if not survey.valid:
                raise BadEntryError
            return survey._replace(place=block.offset + start + survey.place)

        mine = _together(block.sweep(team, work, "survey"))
        return _together(list(zip(*team.meet(*mine), strict=True)))

    def solve_block(self, block: Block, find: FindThreshold, team: Team) -> Solution:
        base, survey = self.base, self._survey(block, team)
        if survey.deepest == -math.inf:
            raise no_allowed_entry()
        flip, cut, offset = reflect.odd_vertex(survey.ones, survey.depths, survey.deepest)
        if not cut:
            return Solution(0.0, lambda chunk, start, out: reflect.clip(chunk.d, base, out))

        def flipped(start: Position) -> int:
            return survey.place - block.offset - start if flip and isinstance(start, int) else -1

        def depths(chunk: Chunk, start: Position) -> Chunk:
            reflect.reflect(chunk.d, base, flipped(start), offset, result := np.empty(chunk.d.size))
            return Chunk(result)

        threshold = find(Problem(block.through(depths), 1.0), team)
        terms = threshold.array

        def write(chunk: Chunk, start: int, out: NDArray) -> None:
            reflect.reflect_back(chunk.d, base, flipped(start), offset, terms, out)

        return Solution(offset + threshold.tau, write)

    def solve_segments(
        self, segments: Segments, longest: int, scratch: NDArray, taus: NDArray, out: NDArray
    ) -> int:
        return rows.reflect_rows(segments.entries.d, segments.starts, longest, self.base, scratch, taus, out)

    def measure(self, points: Segments) -> NDArray:
        v = points.entries.d - self.base
        depth = np.minimum(v, 1 - v)
        terms = 1.0 * (v >= 0.5), np.maximum(depth, 0), np.abs(points.entries.d)
        sums = [points.reduce(np.add, term, 0.0) for term in terms]
        return np.array([*sums, *(points.reduce(np.maximum, term, 0.0) for term in (depth, -depth))])

    def merge(self, a: NDArray, b: NDArray) -> NDArray:
        return np.concatenate([a[:3] + b[:3], np.maximum(a[3:], b[3:])])

    def holds(self, figures: NDArray, radius: NDArray | float, rtol: float, limits: np.finfo) -> NDArray:
        ones, depths, size, deepest, outside = figures
        depths = np.where(ones % 2, depths, depths + 1 - 2 * deepest)
        return (outside <= rtol) & (depths >= 1 - rtol - float(limits.eps) * size)


@dataclasses.dataclass(frozen=True, eq=False)
class ParityPolytope(ConvexSet):
    """The convex hull of the vectors of 0 and 1 with an even number of ones.

    Clipping d to the unit cube either lands in the polytope, and tau is 0, or lands too near a vertex with
    an odd number of ones. Then the distances from that vertex, signed inward, are projected onto the unit
    simplex, and tau is that projection's threshold. An entry of ``-inf`` pads a short row and gives 0.

    Parameters
    ----------
    centered : bool, default False
        Move the polytope by -1/2, so that its vertices are made of -1/2 and 1/2.

    Examples
    --------
    >>> from mpiproj import ParityPolytope, project
    >>> project([1.0, 0.5, 0.0], ParityPolytope())
    array([0.83333333, 0.66666667, 0.16666667])
    >>> project([2.0, 1.0, 1.0], ParityPolytope(centered=True))
    array([0.5, 0. , 0. ])
    """

    _: dataclasses.KW_ONLY
    centered: bool = False

    def _describe(self) -> Description:
        name, base = ("centered-parity", -0.5) if switch(self.centered, "centered") else ("parity", 0.0)
        return Description(name, 1.0, {}, takes_minus_infinity=True, steps=Reflection(base))
