"""A task on many vectors that are each spread over all ranks.

Short ones change hands: in each round every rank gets some whole, works on them, and sends the pieces back. That
takes a few collectives for thousands of vectors, where a search takes as many for each one. Long ones stay where
they are and are searched one by one.
"""

import itertools
import math
import zlib
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.blocks import share_edges
from mpiproj.arrays.boxes import Axes
from mpiproj.arrays.columns import FLOAT64, InMemory, filled, is_masked
from mpiproj.arrays.parameters import PER_ENTRY, Parameters, as_batch, as_block
from mpiproj.arrays.segments import Namer, Task, row_namer
from mpiproj.errors import InputError, NotConvergedError, add_location
from mpiproj.parallel.agreement import agreeing, refuse_disagreement
from mpiproj.parallel.team import Team

A_ROUND = 1 << 17
"""The entries that a rank gets in one round, or else one vector. The copies of so many stay in the cache."""

LONGEST = 1 << 20
"""A longer vector stays where it is, as the search's fixed cost is then small beside moving it."""

_DOWN_THE_COLUMNS = Axes(inner=(0,), outer=(1,))

_VARIES = "varies"
"""Stands for a parameter that is not the same number in all entries of all ranks."""


class _Spread(NamedTuple):
    """This rank's part of every vector. d and the arrays among the parameters have a column for each vector."""

    d: NDArray
    dtype: np.dtype
    parameters: Parameters
    has_masks: bool
    name: Namer


def _agree_on_parameters(parameters: Parameters, has_entries: bool, team: Team) -> dict[str, Any]:
    """For each of `PER_ENTRY`: None, the one number that all ranks have, or `_VARIES`. Collective."""
    radius = parameters.radius
    if not np.isscalar(radius):
        radius = f"an array of checksum {zlib.crc32(radius.tobytes())}"

    own = {name: getattr(parameters, name) for name in PER_ENTRY} | dict.fromkeys(parameters.arrays, _VARIES)
    # A rank without entries has no say.
    votes = {name: {value} if has_entries else set() for name, value in own.items()}
    with agreeing(team, {"radius": radius}):
        votes = team.combine(votes, lambda a, b: {name: a[name] | b[name] for name in PER_ENTRY})
    if None in votes["weights"] and len(votes["weights"]) > 1:
        weights = "none" if parameters.weights is None else "some"
        refuse_disagreement(team, {"weights": weights} if has_entries else {})
    return {name: values.pop() if len(values) == 1 else _VARIES for name, values in votes.items()}


def _as_matrices(d: NDArray, dtype: np.dtype, parameters: Parameters, axes: Axes, team: Team) -> _Spread:
    """Lay d and its parameters out with a column for each vector, in the same way on all ranks. Collective."""
    vectors = axes.across(d.shape)

    def as_matrix(array: Any, dtype: np.dtype, fill: Any = np.nan) -> NDArray:
        if is_masked(array):  # a mask cannot be sent
            array = filled(array, dtype, fill)
        by_entry = np.broadcast_to(array, d.shape).transpose(axes.inner + axes.outer)
        return by_entry.reshape(math.prod(axes.along(d.shape)), math.prod(vectors))

    # What varies on any rank is sent by all, so it has to be a matrix on all.
    per_entry = _agree_on_parameters(parameters, has_entries=d.size > 0, team=team)
    for name, value in per_entry.items():
        if value == _VARIES:
            own = getattr(parameters, name)
            per_entry[name] = as_matrix(np.nan if own is None else own, FLOAT64)
    radii = np.broadcast_to(parameters.radius, vectors).ravel()
    fill = parameters.center if parameters.masked_as is None else parameters.masked_as
    return _Spread(
        d=as_matrix(d, dtype, fill),
        dtype=dtype,
        parameters=Parameters(radii, parameters.masked_as, **per_entry),
        has_masks=any(team.maxima(is_masked(d))),
        name=row_namer(vectors),
    )


def _work_in_place(
    spread: _Spread, k: int, task: Task, team: Team, values: NDArray, v: NDArray | None
) -> None:
    """Do the task on vector k where it lies, and fill in its value and this rank's part of `v`. Collective."""
    d = InMemory(filled(spread.d[:, k], spread.dtype))
    parameters = spread.parameters.with_arrays(lambda name, matrix: matrix[:, k])
    block = as_block(d, spread.dtype, parameters)
    try:
        values[k], piece = task.on_block(block, float(parameters.radius[k]), team)
    except (InputError, NotConvergedError) as error:
        raise add_location(error, spread.name(k)) from None
    if v is not None:
        v[:, k] = piece


def _work_by_exchange(
    spread: _Spread,
    lengths: NDArray,
    edges: list[int],
    task: Task,
    team: Team,
    values: NDArray,
    v: NDArray | None,
) -> None:
    """One round, in which rank r does the vectors from ``edges[r]`` up to ``edges[r + 1]``. Collective.

    `lengths` are those of each rank's part of a vector. It fills in `values` for the vectors that it did, and its own
    part of `v` for all of the round.
    """
    first, last = edges[team.rank : team.rank + 2]
    length = int(lengths.sum())
    own_length = len(spread.d)
    # For each rank: its vectors, and where this rank's parts of them lie in the messages, both ways.
    routes = [
        (slice(start, stop), slice(own_length * (start - edges[0]), own_length * (stop - edges[0])))
        for start, stop in itertools.pairwise(edges)
    ]

    def fetch_whole(matrix: NDArray, dtype: np.dtype) -> NDArray:
        outbox = np.empty(own_length * (edges[-1] - edges[0]), dtype)
        for vectors, message in routes:
            parts = matrix[:, vectors]
            outbox[message].reshape(parts.shape)[...] = parts
        [inbox] = team.exchange([outbox], own_length * np.diff(edges))
        return inbox.reshape(
            length, last - first
        )  # the parts arrive in rank order, which is that of the entries

    parameters = spread.parameters.with_radii_of((slice(first, last),))
    parameters = parameters.with_arrays(lambda name, matrix: fetch_whole(matrix, FLOAT64))
    d = fetch_whole(spread.d, spread.dtype)
    batch = as_batch(d, spread.dtype, parameters, _DOWN_THE_COLUMNS, lambda row: spread.name(first + row))
    values[first:last], flat = task.on_batch(batch._replace(has_masks=spread.has_masks))
    if v is None or flat is None:
        return
    by_entry = flat.reshape(-1, length).T.ravel()
    [inbox] = team.exchange([by_entry], lengths * (last - first))
    for vectors, message in routes:
        v[:, vectors] = inbox[message].reshape(v[:, vectors].shape)


def on_spread_vectors(
    d: NDArray,
    dtype: np.dtype,
    parameters: Parameters,
    axes: Axes,
    length: int,
    task: Task,
    team: Team,
) -> tuple[NDArray, NDArray | None]:
    """A number for each vector, on all ranks, and this rank's entries. Collective.

    The ranks' blocks are stacked along axis 0, which is one of the vectors' own axes. Each has this whole `length`.
    """
    spread = _as_matrices(d, dtype, parameters, axes, team)
    count = spread.d.shape[1]
    values = np.zeros(count)
    v = np.empty(spread.d.shape, dtype) if task.gives_entries else None

    if length > LONGEST:
        for k in range(count):
            _work_in_place(spread, k, task, team, values, v)
    else:
        lengths = team.all_lengths(len(spread.d))
        vectors_a_round = team.size * max(A_ROUND // length, 1)
        for start in range(0, count, vectors_a_round):
            edges = share_edges(min(vectors_a_round, count - start), team.size)
            _work_by_exchange(spread, lengths, [start + edge for edge in edges], task, team, values, v)
        values = team.sum(values)  # each value is 0 on all ranks but one

    if v is None:
        return values, None
    # v lies entry by entry, not vector by vector, so the axes swap their roles.
    return values, Axes(inner=axes.outer, outer=axes.inner).restore(v, d.shape)
