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
from mpiproj.errors import InputError, OutOfStepError, empty_input
from mpiproj.parallel.agreement import compare_calls, digest_of, refuse_disagreement
from mpiproj.parallel.team import Team
from mpiproj.sets.checks import resolve_parameters
from mpiproj.sets.description import Description
from mpiproj.sets.pairing import pair_parameters
from mpiproj.storage.foreign import as_array, dimensions_of

# Ranks tell each other of their type and their weights as numbers, which need no pickling.
_TYPES = [np.dtype(kind) for kind in (np.float64, np.float32, np.complex128, np.complex64)]
_NO_WEIGHTS, _UNIT_WEIGHTS, _WEIGHTED = range(3)
_NO_SAY = math.nan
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
        raise InputError(f"{name} is complex, which only the l1 ball takes, with no centre, box or metric")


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


def block_of(d: NDArray, onto: Description, team: Team, call: str) -> tuple[Block, float]:
    """This rank's block of one vector and the radius, once all ranks are known to have the same problem. Collective."""
    parameters = resolve_parameters(onto, d.shape)
    dtype = working_type(d.dtype)
    if team.size == 1:
        return own_block(d, dtype, parameters), parameters.radius

    facts = _facts_of_one_vector(call, onto, parameters, method=None)
    try:  # as a rule even empty blocks are alike, and one meeting does
        team.assume(digest_of((*facts.values(), dtype, weighting(parameters))))
        block = own_block(d, dtype, parameters)
        block.locate(team)
        return block, parameters.radius
    except OutOfStepError:
        return reconciled_block(d, onto, team, call, method=None)


def _facts_of_one_vector(
    call: str, onto: Description, parameters: Parameters, method: str | None
) -> dict[str, Any]:
    return {"call": call, "set": onto.title, "radius": parameters.radius, "method": method}


def reconciled_block(
    d: NDArray, onto: Description, team: Team, call: str, method: str | None
) -> tuple[Block, float]:
    """`block_of` after `OutOfStepError`. It says how the ranks disagree, unless that is harmless. Collective."""
    parameters = resolve_parameters(onto, d.shape)
    votes = [_vote_on_type(d), weighting(parameters) if d.size else _NO_SAY]
    types, (least, largest) = compare_calls(team, _facts_of_one_vector(call, onto, parameters, method), votes)
    dtype = _common_type(d, types, team)
    if least == _NO_WEIGHTS and largest != _NO_WEIGHTS:
        weights = "none" if parameters.weights is None else "some"
        refuse_disagreement(team, {"weights": weights} if d.size else {})

    # Candidates travel with their weights, so a rank whose weights are all 1 cannot leave them out alone.
    if largest == _WEIGHTED and not parameters.weighted:
        parameters = parameters._replace(weights=Constant(1.0, d.size))
    elif largest != _WEIGHTED and parameters.weighted:
        parameters = parameters._replace(weights=None)
    return own_block(d, dtype, parameters), parameters.radius


def own_block(d: NDArray, dtype: np.dtype, parameters: Parameters) -> Block:
    """This rank's block of one vector."""
    return as_block(InMemory(d if d.size else np.empty(0, dtype)), dtype, parameters)


def weighting(parameters: Parameters) -> int:
    if parameters.weights is None:
        return _NO_WEIGHTS
    return _WEIGHTED if parameters.weighted else _UNIT_WEIGHTS


def _vote_on_type(d: NDArray) -> float:
    return _TYPES.index(working_type(d.dtype)) if d.size else _NO_SAY


def _common_type(d: NDArray, votes: tuple[int, int], team: Team) -> np.dtype:
    """The type of all ranks' entries, from the range of their votes. Collective."""
    least, largest = votes
    if least != largest:
        refuse_disagreement(team, {"type of d": working_type(d.dtype).name} if d.size else {})
    return _TYPES[largest]


class _Stack(NamedTuple):
    """The ranks' blocks, one after the other along axis 0."""

    first_row: int
    """Of this rank's block."""
    rows: int
    first_vector: int
    """Of this rank's, where offsets cut the blocks."""
    dtype: np.dtype


def _stack_blocks(d: NDArray, facts: dict[str, Any], team: Team, vector_count: int = 0) -> _Stack:
    """Check that the ranks' blocks can be stacked. Collective."""
    dtype = working_type(d.dtype)
    if team.size == 1:
        return _Stack(0, len(d) if d.ndim else 1, 0, dtype)
    facts = facts | {"shape of d after its first axis": d.shape[1:]}
    try:  # as a rule even empty blocks have the same type, and one meeting does
        team.assume(digest_of((*facts.values(), dtype)))
        places = team.locate_each(len(d), vector_count)
    except OutOfStepError:
        [types] = compare_calls(team, facts, [_vote_on_type(d)])
        dtype = _common_type(d, types, team)
        places = team.locate_each(len(d), vector_count)
    (first_row, rows), (first_vector, _) = places
    return _Stack(first_row, rows, first_vector, dtype)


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
    name = row_namer((count,), origin=(stack.first_vector,))
    parameters = resolve_parameters(call.onto, d.shape, vectors=(count,), name=name)
    batch = as_batch(d, stack.dtype, parameters.shaped(d.shape), Axes(inner=(0,), outer=()), name, starts)
    values, v = task.on_batch(batch)
    return Outcome(values, v, offset=stack.first_row, whole_shape=(stack.rows,))


def _along_axes(call: Call, task: Task, facts: dict[str, Any], team: Team) -> Outcome:
    """If axis 0 counts the vectors, each rank has whole ones. If they lie along it, each is spread over all ranks.

    Collective.
    """
    d = call.d
    is_lone = call.axes is None
    axes = Axes.of(tuple(range(d.ndim)) if call.axes is None else call.axes, d.ndim)
    stack = _stack_blocks(d, facts | {"axis": axes.inner}, team)
    first_row = stack.first_row
    whole_shape = (stack.rows, *d.shape[1:]) if d.ndim else ()
    if not math.prod(whole_shape):
        raise empty_input()
    if not d.size:
        d = np.empty(d.shape, stack.dtype)

    vectors = axes.across(d.shape)
    name = row_namer(vectors, origin=(first_row,) if 0 in axes.outer else ())
    parameters = resolve_parameters(call.onto, d.shape, call.axes, None if is_lone else vectors, name)
    if team.size > 1 and 0 in axes.inner:
        length = math.prod(axes.along(whole_shape))
        values, v = on_spread_vectors(d, stack.dtype, parameters, axes, length, task, team)
    else:
        batch = as_batch(d, stack.dtype, parameters.shaped(d.shape), axes, name)
        values, flat = task.on_batch(batch._replace(is_lone=is_lone))
        v = None if flat is None else axes.restore(flat, d.shape)
    return Outcome(values.reshape(vectors), v, first_row * math.prod(d.shape[1:]), whole_shape)
