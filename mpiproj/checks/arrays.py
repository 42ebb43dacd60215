"""From an array in memory and a set to a checked call, and to a block."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.checks.agreement import agree, refuse_disagreement
from mpiproj.checks.arguments import axes_of
from mpiproj.checks.foreign import as_array, dimensions_of
from mpiproj.checks.parameters import pair_parameters, resolve_parameters
from mpiproj.errors import InputError
from mpiproj.parallel.team import Team
from mpiproj.vectors.blocks import Block
from mpiproj.vectors.columns import Constant, InMemory, working, working_type

if TYPE_CHECKING:
    from mpiproj.sets import Description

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
    column = working(InMemory(d if d.size else np.empty(0, dtype)), dtype, onto.fill(columns[3]))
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
