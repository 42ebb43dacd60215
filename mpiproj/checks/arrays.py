"""From an array in memory and a set to a checked block, or to rows."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from mpiproj.checks.agreement import agree, refuse_disagreement
from mpiproj.checks.arguments import axis_of
from mpiproj.checks.foreign import as_array, dimensions_of
from mpiproj.checks.parameters import pair_parameters, resolve_parameters
from mpiproj.errors import InputError
from mpiproj.parallel.team import Team
from mpiproj.vectors.blocks import Block, Chunk
from mpiproj.vectors.columns import Constant, InMemory, filled, is_masked, working, working_type
from mpiproj.vectors.rows import Rows

if TYPE_CHECKING:
    from mpiproj.sets import Description

_TYPES = [np.dtype(kind) for kind in (np.float64, np.float32, np.complex128, np.complex64)]
_NO_WEIGHTS, _UNIT_WEIGHTS, _WEIGHTED = range(3)
_EMPTY = "d is empty; there is nothing to project"


def check_type(dtype: np.dtype, onto: "Description", name: str) -> None:
    if dtype.kind == "c" and not onto.takes_complex:
        raise InputError(f"{name} is complex, which only the l1 ball takes")


def array_of(d: Any, onto: "Description", axis: Any = None, name: str = "d") -> tuple[NDArray, "Description"]:
    """The input as an array of a type that the set takes, and the set with its parameters laid out like that."""
    array = as_array(d, name)
    if array.size:
        check_type(array.dtype, onto, name)
    if array is not d or onto.bounded:
        axis = None if axis is None else axis_of(axis, array.ndim)
        onto = pair_parameters(onto, dimensions_of(d), array.shape, axis)
    return array, onto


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
        raise InputError(_EMPTY)
    column = working(InMemory(d if d.size else np.empty(0, dtype)), dtype, onto.masked_as)
    return Block((column, *columns), lengths, team.rank), parameters.radius


def _agree_on_blocks(
    team: Team, facts: dict[str, Any], length: int, dtype: np.dtype, weighting: int
) -> tuple[Any, np.dtype, bool]:
    """All ranks' lengths, the type, and whether any has weights other than 1. An empty block has no say."""
    mine = (_TYPES.index(dtype), weighting) if length else (-1, -1)
    lengths, types, weightings = agree(team, facts, length, *mine)
    kinds, weights = {*types} - {-1}, {*weightings} - {-1}
    if len(kinds) > 1 or (len(weights) > 1 and _NO_WEIGHTS in weights):
        traits = {"type of d": dtype.name, "weights": "none" if weighting == _NO_WEIGHTS else "some"}
        refuse_disagreement(team, traits if length else {})
    return tuple(map(int, lengths)), _TYPES[int(max(types))], _WEIGHTED in weights


def rows_of(d: NDArray, onto: "Description", axis: int | None, comm: Any = None) -> Rows:
    """The vectors along an axis, or all of d as one row."""
    if axis is not None:
        if comm is not None:
            raise InputError("axis cannot be used with comm; to project this rank's own rows, leave comm out")
        axis = axis_of(axis, d.ndim)
    if not d.size:
        raise InputError(_EMPTY)
    parameters = resolve_parameters(onto, d.shape, axis)
    moved = d if axis is None or axis == d.ndim - 1 else np.moveaxis(d, axis, -1)
    shape = () if axis is None else moved.shape[:-1]
    matrix = filled(moved, working_type(d.dtype), onto.masked_as).reshape(math.prod(shape), -1)
    radii = np.array([parameters.radius]) if axis is None else parameters.radius
    return Rows(
        Chunk(matrix, *parameters.matrices(matrix.shape[1])).frozen(), radii, shape, axis, is_masked(d)
    )
