"""A call on an array in memory: d and its set are checked, agreed among the ranks, and handed to a task."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.arguments import axes_of, offsets_of
from mpiproj.arrays.blocks import Block
from mpiproj.arrays.boxes import Axes, Shape
from mpiproj.arrays.columns import Constant, InMemory, working_type
from mpiproj.arrays.parameters import Parameters, as_batch, as_block
from mpiproj.arrays.segments import Task, row_namer
from mpiproj.arrays.spread import on_spread_vectors
from mpiproj.errors import InputError
from mpiproj.parallel.agreement import agree, refuse_disagreement
from mpiproj.parallel.team import Team
from mpiproj.sets.checks import resolve_parameters
from mpiproj.sets.description import Description
from mpiproj.sets.pairing import pair_parameters
from mpiproj.storage.foreign import as_array, dimensions_of

_EMPTY = "d is empty; there is nothing to project"

# Ranks tell each other of their type and their weights as numbers, which need no pickling.
_TYPES = [np.dtype(kind) for kind in (np.float64, np.float32, np.complex128, np.complex64)]
_NO_WEIGHTS, _UNIT_WEIGHTS, _WEIGHTED = range(3)
_NO_SAY = -1
"""What a rank without entries tells: its empty array may have any type, and need not come with weights."""


class Call(NamedTuple):
    """An array of a type that the set takes, the set with its parameters laid out like that, and how to cut it."""

    d: NDArray
    onto: Description
    axes: tuple[int, ...] | None
    offsets: Any

    @property
    def is_many(self) -> bool:
        return self.axes is not None or self.offsets is not None


class Outcome(NamedTuple):
    """What a task gave on this rank, and where its block lies in the whole array."""

    per_vector: NDArray
    per_entry: NDArray | None
    offset: int
    whole_shape: Shape


def check_type(dtype: np.dtype, onto: Description, name: str) -> None:
    if dtype.kind == "c" and not onto.takes_complex:
        raise InputError(f"{name} is complex, which only the l1 ball takes, with no centre or box")


def check_input(d: Any, onto: Description, axis: Any = None, offsets: Any = None, name: str = "d") -> Call:
    """Make d an array, find its axes, and pair the set's parameters with it by their labels."""
    if axis is not None and offsets is not None:
        raise InputError("give axis or offsets, not both")
    array = as_array(d, name)
    dimensions = dimensions_of(d)
    if array.size:
        check_type(array.dtype, onto, name)
    axes = None
    if axis is not None:
        axes = axes_of(axis, array.ndim, [dimension.name for dimension in dimensions])
    return Call(array, pair_parameters(onto, dimensions, array.shape, axes), axes, offsets)


def block_of(
    d: NDArray, onto: Description, team: Team, call: str, method: str | None = None
) -> tuple[Block, float]:
    """This rank's block of one vector and the radius, once all ranks are known to have the same problem. Collective."""
    parameters = resolve_parameters(onto, d.shape)
    dtype = working_type(d.dtype)
    lengths: tuple[int, ...] = (d.size,)
    if team.size > 1:
        facts = {"call": call, "set": onto.title, "radius": parameters.radius, "method": method}
        lengths, dtype, parameters = _agree_on_blocks(d.size, dtype, parameters, facts, team)
    if not any(lengths):
        raise InputError(_EMPTY)
    column = InMemory(d if d.size else np.empty(0, dtype))
    return as_block(column, dtype, parameters, lengths, team.rank), parameters.radius


def _weighting(parameters: Parameters) -> int:
    if parameters.weights is None:
        return _NO_WEIGHTS
    return _WEIGHTED if parameters.weighted else _UNIT_WEIGHTS


def _agree_on_blocks(
    length: int, dtype: np.dtype, parameters: Parameters, facts: dict[str, Any], team: Team
) -> tuple[tuple[int, ...], np.dtype, Parameters]:
    """All ranks' lengths, their type, and parameters that have weights on all ranks or on none. Collective."""
    own_type = _TYPES.index(dtype) if length else _NO_SAY
    own_weighting = _weighting(parameters) if length else _NO_SAY
    lengths, all_types, all_weightings = agree(team, facts, length, own_type, own_weighting)
    types = set(all_types) - {_NO_SAY}
    weightings = set(all_weightings) - {_NO_SAY}
    if len(types) > 1 or (len(weightings) > 1 and _NO_WEIGHTS in weightings):
        traits = {"type of d": dtype.name, "weights": "none" if parameters.weights is None else "some"}
        refuse_disagreement(team, traits if length else {})

    # Candidates travel with their weights, so a rank whose weights are all 1 cannot leave them out alone.
    if _WEIGHTED in weightings and not parameters.weighted:
        parameters = parameters._replace(weights=Constant(1.0, length))
    elif _WEIGHTED not in weightings and parameters.weighted:
        parameters = parameters._replace(weights=None)
    return tuple(map(int, lengths)), _TYPES[int(max(all_types))], parameters


class _Stack(NamedTuple):
    """The ranks' blocks, one after the other along axis 0."""

    lengths: list[int]
    vector_counts: list[int]
    """Of each rank, where offsets cut the blocks."""
    dtype: np.dtype


def _stack_blocks(d: NDArray, facts: dict[str, Any], team: Team, vector_count: int = 0) -> _Stack:
    """Check that the ranks' blocks can be stacked. Collective."""
    dtype = working_type(d.dtype)
    if team.size == 1:
        return _Stack([len(d) if d.ndim else 1], [vector_count], dtype)
    facts = facts | {"shape of d after its first axis": d.shape[1:]}
    own_type = _TYPES.index(dtype) if d.size else _NO_SAY
    lengths, vector_counts, types = agree(team, facts, len(d), vector_count, own_type)
    if len(set(types) - {_NO_SAY}) > 1:
        refuse_disagreement(team, {"type of d": dtype.name} if d.size else {})
    shared_type = _TYPES[max(int(max(types)), 0)]  # float64 if no rank has entries
    return _Stack(list(map(int, lengths)), list(map(int, vector_counts)), shared_type)


def on_each_vector(call: Call, task: Task, facts: dict[str, Any], team: Team) -> Outcome:
    """Do a task on each vector of a call. The ranks must share `facts`. Collective.

    Without axes or offsets all of d is one vector, in this process.
    """
    facts = facts | {"set": call.onto.title}
    if call.offsets is not None:
        return _between_offsets(call, task, facts, team)
    return _along_axes(call, task, facts, team)


def _between_offsets(call: Call, task: Task, facts: dict[str, Any], team: Team) -> Outcome:
    """Each rank has whole vectors of its own. Collective."""
    d = call.d
    starts = offsets_of(call.offsets, d.shape)
    count = starts.size - 1
    stack = _stack_blocks(d, facts | {"axis": "offsets"}, team, count)
    name = row_namer((count,), origin=(sum(stack.vector_counts[: team.rank]),))
    parameters = resolve_parameters(call.onto, d.shape, vectors=(count,), name=name)
    batch = as_batch(d, stack.dtype, parameters.shaped(d.shape), Axes(inner=(0,), outer=()), name, starts)
    values, v = task.on_batch(batch)
    return Outcome(values, v, offset=sum(stack.lengths[: team.rank]), whole_shape=(sum(stack.lengths),))


def _along_axes(call: Call, task: Task, facts: dict[str, Any], team: Team) -> Outcome:
    """If axis 0 counts the vectors, each rank has whole ones. If they lie along it, each is spread over all ranks.

    Collective.
    """
    d = call.d
    is_lone = call.axes is None
    axes = Axes.of(tuple(range(d.ndim)) if call.axes is None else call.axes, d.ndim)
    stack = _stack_blocks(d, facts | {"axis": axes.inner}, team)
    first_row = sum(stack.lengths[: team.rank])
    whole_shape = (sum(stack.lengths), *d.shape[1:]) if d.ndim else ()
    if not math.prod(whole_shape):
        raise InputError(_EMPTY)
    if not d.size:
        d = np.empty(d.shape, stack.dtype)

    vectors = axes.across(d.shape)
    name = row_namer(vectors, origin=(first_row,) if 0 in axes.outer else ())
    parameters = resolve_parameters(call.onto, d.shape, call.axes, None if is_lone else vectors, name)
    if team.size > 1 and 0 in axes.inner:
        values, v = on_spread_vectors(d, stack.dtype, parameters, axes, stack.lengths, task, team)
    else:
        batch = as_batch(d, stack.dtype, parameters.shaped(d.shape), axes, name)
        values, flat = task.on_batch(batch._replace(is_lone=is_lone))
        v = None if flat is None else axes.restore(flat, d.shape)
    return Outcome(values.reshape(vectors), v, first_row * math.prod(d.shape[1:]), whole_shape)
