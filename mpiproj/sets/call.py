"""A call on an array in memory: d and its set are checked, agreed among the ranks, and handed to a task."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.arguments import axes_of, offsets_of
from mpiproj.arrays.axes import Axes, batch_along
from mpiproj.arrays.blocks import Block, Chunk
from mpiproj.arrays.columns import (
    FLOAT64,
    Constant,
    InMemory,
    filled,
    is_masked,
    working_column,
    working_type,
)
from mpiproj.arrays.segments import Batch, Outcome, Segments, Task, row_namer
from mpiproj.arrays.spread import on_spread_vectors
from mpiproj.errors import InputError
from mpiproj.parallel.agreement import agree, refuse_disagreement
from mpiproj.parallel.team import Team
from mpiproj.sets.checks import pair_parameters, resolve_parameters
from mpiproj.storage.foreign import as_array, dimensions_of

if TYPE_CHECKING:
    from mpiproj.sets.description import Description

TYPES = [np.dtype(kind) for kind in (np.float64, np.float32, np.complex128, np.complex64)]
_NO_WEIGHTS, _UNIT_WEIGHTS, _WEIGHTED = range(3)
EMPTY = "d is empty; there is nothing to project"


def check_type(dtype: np.dtype, onto: "Description", name: str) -> None:
    if dtype.kind == "c" and not onto.takes_complex:
        raise InputError(f"{name} is complex, which only the l1 ball takes, with no centre or box")


class Call(NamedTuple):
    """An array of a type that the set takes, the set with its parameters laid out like that, and how to cut it."""

    d: NDArray
    onto: "Description"
    axes: tuple[int, ...] | None
    offsets: Any

    @property
    def is_many(self) -> bool:
        return self.axes is not None or self.offsets is not None


def check_input(d: Any, onto: "Description", axis: Any = None, offsets: Any = None, name: str = "d") -> Call:
    if axis is not None and offsets is not None:
        raise InputError("give axis or offsets, not both")
    array, dimensions = as_array(d, name), dimensions_of(d)
    if array.size:
        check_type(array.dtype, onto, name)
    axes = None if axis is None else axes_of(axis, array.ndim, [each.name for each in dimensions])
    if dimensions or len(onto.per_entry) > 1:
        onto = pair_parameters(onto, dimensions, array.shape, axes)
    return Call(array, onto, axes, offsets)


def block_of(
    d: NDArray, onto: "Description", team: Team, call: str, method: str | None = None
) -> tuple[Block, float]:
    """This rank's block and the radius, once all ranks are known to have the same problem. Collective."""
    parameters, dtype = resolve_parameters(onto, d.shape), working_type(d.dtype)
    columns, lengths = parameters.columns(d.size), (d.size,)
    if team.size > 1:
        facts = {"call": call, "set": onto.title, "radius": parameters.radius, "method": method}
        weighting = (
            _WEIGHTED if parameters.weighted else _NO_WEIGHTS if parameters.weights is None else _UNIT_WEIGHTS
        )
        lengths, dtype, weighted = _agree_on_blocks(team, facts, d.size, dtype, weighting)
        columns[0] = (columns[0] or Constant(1.0, d.size)) if weighted else None
    if not any(lengths):
        raise InputError(EMPTY)
    column = working_column(InMemory(d if d.size else np.empty(0, dtype)), dtype, onto.fill(columns[3]))
    return Block((column, *columns), lengths, team.rank), parameters.radius


def _agree_on_blocks(
    team: Team, facts: dict[str, Any], length: int, dtype: np.dtype, weighting: int
) -> tuple[Any, np.dtype, bool]:
    """All ranks' lengths, the type, and whether any has weights other than 1. An empty block has no say."""
    mine = (TYPES.index(dtype), weighting) if length else (-1, -1)
    lengths, types, weightings = agree(team, facts, length, *mine)
    kinds, weights = {*types} - {-1}, {*weightings} - {-1}
    if len(kinds) > 1 or (len(weights) > 1 and _NO_WEIGHTS in weights):
        traits = {"type of d": dtype.name, "weights": "none" if weighting == _NO_WEIGHTS else "some"}
        refuse_disagreement(team, traits if length else {})
    return tuple(map(int, lengths)), TYPES[int(max(types))], _WEIGHTED in weights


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
    name = row_namer((rows,), (sum(counts[: team.rank]),))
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
    name = row_namer(vectors, (first,) if 0 in axes.outer else ())
    parameters = resolve_parameters(onto, d.shape, call.axes, None if call.axes is None else vectors, name)
    if team.size > 1 and 0 in axes.inner:
        values, v = on_spread_vectors(d, dtype, onto, parameters, axes, lengths, task, team)
    else:
        batch = batch_along(d, dtype, onto, parameters.shaped(d.shape), axes, name)
        values, flat = task.on_batch(batch._replace(is_lone=call.axes is None))
        v = None if flat is None else axes.restore(flat, d.shape)
    return Outcome(values.reshape(vectors), v, first * math.prod(d.shape[1:]), shape)
