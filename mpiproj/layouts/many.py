"""A task on each vector of an array in memory: along axes, or between offsets."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpiproj.checks.agreement import agree, refuse_disagreement
from mpiproj.checks.arguments import offsets_of
from mpiproj.checks.arrays import EMPTY, TYPES, Call
from mpiproj.checks.parameters import resolve_parameters
from mpiproj.errors import InputError
from mpiproj.layouts.axes import Axes, batch_along
from mpiproj.layouts.spread import on_spread_vectors
from mpiproj.layouts.tasks import Outcome, Task
from mpiproj.parallel.team import Team
from mpiproj.vectors.blocks import Chunk
from mpiproj.vectors.columns import FLOAT64, filled, is_masked, working_type
from mpiproj.vectors.segments import Batch, Segments, namer


def _stack(d: NDArray, rows: int, facts: dict[str, Any], team: Team) -> tuple[list[int], list[int], np.dtype]:
    """Check that the ranks' blocks can be stacked. Returns their lengths, their numbers of rows, and the type."""
    dtype = working_type(d.dtype)
    if team.size == 1:
        return [len(d) if d.ndim else 1], [rows], dtype
    facts = facts | {"shape of d after its first axis": d.shape[1:]}
    lengths, counts, types = agree(team, facts, len(d), rows, TYPES.index(dtype) if d.size else -1)
    if len({*types} - {-1}) > 1:
        refuse_disagreement(team, {"type of d": dtype.name} if d.size else {})
    return list(map(int, lengths)), list(map(int, counts)), TYPES[max(int(max(types)), 0)]


def _between_offsets(call: Call, task: Task, facts: dict[str, Any], team: Team) -> Outcome:
    d, onto = call.d, call.onto
    starts = offsets_of(call.offsets, d.shape)
    lengths, counts, dtype = _stack(d, rows := starts.size - 1, facts | {"axis": "offsets"}, team)
    name = namer((rows,), (sum(counts[: team.rank]),))
    parameters = resolve_parameters(onto, d.shape, vectors=(rows,), name=name)
    longest = int(np.diff(starts).max(initial=0))
    w, lower, upper, center = (
        value
        if value is None
        else np.full(longest, value)
        if np.isscalar(value)
        else filled(value, FLOAT64).ravel()
        for value in parameters.in_effect
    )
    fill = onto.fill(center if isinstance(parameters.center, np.ndarray) else parameters.center)
    entries = Chunk(filled(d, dtype, fill), w, lower, upper).frozen()
    segments = Segments(entries, starts, rows, np.array(parameters.radius, FLOAT64).reshape(-1), center)
    return Outcome(
        *task.on_batch(Batch(segments, name, is_masked(d))), sum(lengths[: team.rank]), (sum(lengths),)
    )


def on_each_vector(call: Call, task: Task, facts: dict[str, Any], team: Team) -> Outcome:
    """Without axes or offsets all of d is one vector, in this process. The ranks must share `facts`. Collective."""
    facts = facts | {"set": call.onto.title}
    if call.offsets is not None:
        return _between_offsets(call, task, facts, team)
    d, onto = call.d, call.onto
    axes = Axes.of(tuple(range(d.ndim)) if call.axes is None else call.axes, d.ndim)
    lengths, _, dtype = _stack(d, 0, facts | {"axis": axes.inner}, team)
    first, shape = sum(lengths[: team.rank]), (sum(lengths), *d.shape[1:])[: d.ndim]
    if not math.prod(shape):
        raise InputError(EMPTY)
    d, vectors = d if d.size else np.empty(d.shape, dtype), axes.across(d.shape)
    name = namer(vectors, (first,) if 0 in axes.outer else ())
    parameters = resolve_parameters(onto, d.shape, call.axes, None if call.axes is None else vectors, name)
    if team.size > 1 and 0 in axes.inner:
        values, v = on_spread_vectors(d, dtype, onto, parameters, axes, lengths, task, team)
    else:
        batch = batch_along(d, dtype, onto, parameters.shaped(d.shape), axes, name)
        values, flat = task.on_batch(batch._replace(is_lone=call.axes is None))
        v = None if flat is None else axes.restore(flat, d.shape)
    return Outcome(values.reshape(vectors), v, first * math.prod(d.shape[1:]), shape)
