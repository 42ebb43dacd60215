"""Vectors that are each spread over all ranks.

Short ones change hands: in each round every rank gets some whole, works on them, and sends the pieces back. That
takes a few collectives for thousands of vectors, where a search takes as many for each one. Long ones stay where
they are and are searched one by one.
"""

import itertools
import math
import zlib
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.axes import Axes, batch_along
from mpiproj.arrays.blocks import Block, share_edges
from mpiproj.arrays.columns import FLOAT64, InMemory, filled, is_masked
from mpiproj.arrays.segments import Task, row_namer
from mpiproj.errors import InputError, NotConvergedError, add_location
from mpiproj.parallel.agreement import agree, refuse_disagreement
from mpiproj.parallel.team import Team
from mpiproj.sets.checks import Parameters

if TYPE_CHECKING:
    from mpiproj.sets.description import Description

A_ROUND = 1 << 17
"""The entries that a rank gets in one round, or else one vector. The copies of so many stay in the cache."""

LONGEST = 1 << 20
"""A longer vector stays where it is, as the search's fixed cost is then small beside moving it."""

_DOWN = Axes((0,), (1,))


def _in_common(parameters: Parameters, has_entries: bool, team: Team) -> list[Any]:
    """For each parameter with a value an entry: None, the number that all ranks have, or True. Collective."""
    radius = parameters.radius
    radius = radius if np.isscalar(radius) else f"an array of checksum {zlib.crc32(radius.tobytes())}"
    agree(team, {"radius": radius})
    mine = [{value if value is None or np.isscalar(value) else "array"} for value in parameters[1:]]
    kinds: list[set] = team.combine(
        mine if has_entries else [set() for _ in mine],
        lambda a, b: [x | y for x, y in zip(a, b, strict=True)],
    )
    if None in kinds[0] and len(kinds[0]) > 1:
        refuse_disagreement(team, {"weights": "none" if None in mine[0] else "some"} if has_entries else {})
    return [True if len(each) > 1 or "array" in each else next(iter(each)) for each in kinds]


def on_spread_vectors(
    d: NDArray,
    dtype: np.dtype,
    onto: "Description",
    parameters: Parameters,
    axes: Axes,
    blocks: list[int],
    task: Task,
    team: Team,
) -> tuple[NDArray, NDArray | None]:
    """A number for each vector, on all ranks, and this rank's entries. `blocks` are the lengths along axis 0."""
    vectors, sides = axes.across(d.shape), axes.along(d.shape)
    count, lengths, name = (
        math.prod(vectors),
        [each * math.prod(sides[1:]) for each in blocks],
        row_namer(vectors),
    )
    length, mine = sum(lengths), lengths[team.rank]

    def columns(array: Any, kind: np.dtype, fill: Any = np.nan) -> NDArray:
        """This rank's part of each vector, as a column."""
        array = np.broadcast_to(filled(array, kind, fill) if is_masked(array) else array, d.shape)
        return array.transpose(axes.inner + axes.outer).reshape(mine, count)

    common = _in_common(parameters, bool(d.size), team)
    given = [
        columns(np.nan if value is None else value, FLOAT64) if kind is True else kind
        for value, kind in zip(parameters[1:], common, strict=True)
    ]
    matrix, radii = (
        columns(d, dtype, onto.fill(parameters.center)),
        np.broadcast_to(parameters.radius, vectors).ravel(),
    )
    has_masks = team.combine(is_masked(d), max)
    values, v = np.zeros(count), np.empty((mine, count), dtype) if task.gives_entries else None

    def searched(k: int) -> None:
        own = Parameters(0.0, *(each[:, k] if np.ndim(each) else each for each in given))
        block = Block((InMemory(filled(matrix[:, k], dtype)), *own.columns(mine)), tuple(lengths), team.rank)
        try:
            values[k], piece = task.on_block(block, float(radii[k]), team)
        except (InputError, NotConvergedError) as error:
            raise add_location(error, name(k)) from None
        if v is not None:
            v[:, k] = piece

    def exchanged(edges: list[int]) -> None:
        (first, last), widths = edges[team.rank : team.rank + 2], np.diff(edges)
        pieces = [
            (slice(a, b), slice(mine * (a - edges[0]), mine * (b - edges[0])))
            for a, b in itertools.pairwise(edges)
        ]

        def fetch(array: NDArray, kind: np.dtype) -> NDArray:
            outbox = np.empty(mine * (edges[-1] - edges[0]), kind)
            for some, place in pieces:
                outbox[place].reshape(array[:, some].shape)[...] = array[:, some]
            return team.exchange([outbox], mine * widths)[0].reshape(length, last - first)

        own = Parameters(
            radii[first:last], *(fetch(each, FLOAT64) if np.ndim(each) else each for each in given)
        )
        batch = batch_along(fetch(matrix, dtype), dtype, onto, own, _DOWN, lambda row: name(first + row))
        values[first:last], flat = task.on_batch(batch._replace(has_masks=has_masks))
        if v is not None and flat is not None:
            [inbox] = team.exchange([flat.reshape(-1, length).T.ravel()], np.array(lengths) * (last - first))
            for some, place in pieces:
                v[:, some] = inbox[place].reshape(v[:, some].shape)

    if length > LONGEST:
        for k in range(count):
            searched(k)
    else:
        step = team.size * max(A_ROUND // length, 1)
        for start in range(0, count, step):
            width = min(step, count - start)
            exchanged([start + edge for edge in share_edges(width, team.size)])
        values = team.sum(values)
    return values, None if v is None else Axes(axes.outer, axes.inner).restore(v, d.shape)
