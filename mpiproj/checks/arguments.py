"""Checks of a call's arguments, and their conversion to a block or to rows."""

import math
import operator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.errors import InputError
from mpiproj.kernels.limits import HEAVIEST, LIGHTEST
from mpiproj.parallel.team import Team
from mpiproj.vectors.blocks import Block, Chunk
from mpiproj.vectors.columns import (
    FLOAT64,
    Column,
    Constant,
    InMemory,
    as_array,
    filled,
    working,
    working_type,
)

VECTORS = ("weights", "lower", "upper")


class Rules(NamedTuple):
    """Which input a set takes."""

    name: str
    masked: float = math.nan
    """What a masked entry counts as."""
    minus_infinity: bool = False
    complex: bool = False
    bounded: bool = False


class Parameters(NamedTuple):
    """A set's arguments as the user gave them; None where it has none."""

    radius: Any
    weights: Any
    lower: Any
    upper: Any


def _real(value: Any, name: str) -> NDArray:
    array = as_array(value, name)
    if array.dtype.kind == "c":
        raise InputError(f"{name} must be real, not complex")
    return array


def number(value: Any, name: str) -> float:
    """A finite number that is not negative."""
    if type(value) is not float:
        array = _real(value, name)
        if array.ndim:
            raise InputError(f"{name} must be one number, not an array of shape {array.shape}")
        value = float(filled(array, FLOAT64))
    if not 0 <= value < math.inf:
        raise InputError(f"{name} must be finite and not negative, not {value}")
    return value + 0.0


def count(value: Any, name: str) -> int:
    """A whole number of at least 1."""
    if not isinstance(value, int | np.integer) or isinstance(value, bool) or value < 1:
        raise InputError(f"{name} must be a whole number of at least 1, not {value!r}")
    return int(value)


def weight_flaws(w: Any) -> list[tuple[Any, str, str]]:
    """Each way in which weights can be bad: where, what they are, and advice."""
    extreme = (w > HEAVIEST) | ((w > 0) & (w < LIGHTEST))
    return [
        (w != w, "masked or NaN", ""),
        (abs(w) == np.inf, "infinite", ""),
        (w < 0, "negative", ""),
        (
            extreme,
            "out of range",
            f"; its square must fit a float, so keep it within {LIGHTEST:.2g} to {HEAVIEST:.2g}",
        ),
    ]


def check_type(dtype: np.dtype, rules: Rules, name: str = "d") -> None:
    if dtype.kind == "c" and not rules.complex:
        raise InputError(f"{name} is complex, which only the l1 ball takes")


def entries(d: Any, rules: Rules, name: str = "d") -> NDArray:
    """The vector to project, as an array."""
    array = as_array(d, name)
    if array.size:
        check_type(array.dtype, rules, name)
    return array


def vector(value: Any, name: str, rules: Rules) -> NDArray | float | None:
    """Weights or a bound: absent, one number, or an array."""
    if value is None:
        if rules.bounded and name != "weights":
            raise InputError(f"{name} must be a number or an array; use an infinity for no bound")
        return None
    array = _real(value, name)
    if array.ndim:
        return array
    scalar = float(filled(array, FLOAT64))
    for bad, what, advice in weight_flaws(scalar) if name == "weights" else ():
        if bad:
            raise InputError(f"the weight {scalar} is {what}{advice}")
    return scalar


def check_shape(shape: tuple[int, ...], wanted: tuple[int, ...], name: str) -> None:
    """One value an entry: d's own shape, or a vector of its length."""
    sides = [[length for length in each if length != 1] for each in (shape, wanted)]
    if math.prod(shape) != math.prod(wanted) or (sides[0] != sides[1] and min(map(len, sides)) > 1):
        raise InputError(
            f"{name} has shape {shape} and d has shape {wanted}; give one value for each entry of d"
        )


def column_of(value: NDArray | float | None, shape: tuple[int, ...], name: str) -> Column | None:
    """The column of a `vector`."""
    if value is None or isinstance(value, float):
        return None if value is None else Constant(value, math.prod(shape))
    check_shape(value.shape, shape, name)
    return working(InMemory(value), FLOAT64)


def agree(team: Team, length: int, facts: dict[str, Any]) -> tuple[int, dict[str, Any]]:
    """The total length, and the facts that all ranks must share. None is no opinion. Collective."""

    def merge(a: tuple[int, dict], b: tuple[int, dict]) -> tuple[int, dict]:
        """For each fact, up to two of its values, each with a rank that has it."""
        views = {key: b[1].get(key, {}) | a[1].get(key, {}) for key in a[1].keys() | b[1].keys()}
        return a[0] + b[0], {key: dict(list(view.items())[-2:]) for key, view in views.items()}

    mine = {key: {value: team.rank} for key, value in facts.items() if value is not None}
    total, opinions = team.combine((length, mine), merge)
    for key in sorted(opinions):
        if len(opinions[key]) > 1:
            views = (
                f"rank {rank} has {value}"
                for value, rank in sorted(opinions[key].items(), key=lambda o: o[1])
            )
            raise InputError(f"the ranks disagree on the {key}: {' and '.join(views)}")
    return total, {key: next(iter(opinion)) for key, opinion in opinions.items()}


def empty_error() -> InputError:
    return InputError("d is empty; there is nothing to project")


def block_of(
    d: NDArray, rules: Rules, parameters: Parameters, team: Team, call: str, method: str | None = None
) -> tuple[Block, float]:
    """This rank's block and the radius, once all ranks are known to have the same problem. Collective."""
    radius, dtype = number(parameters.radius, "radius"), working_type(d.dtype)
    values = [vector(value, name, rules) for name, value in zip(VECTORS, parameters[1:], strict=True)]
    columns = [column_of(value, d.shape, name) for name, value in zip(VECTORS, values, strict=True)]
    weighted = values[0] is not None and not (isinstance(values[0], float) and values[0] == 1.0)
    size, offset = d.size, 0
    if team.size > 1:
        facts: dict[str, Any] = {"call": call, "set": rules.name, "radius": radius, "method": method}
        if d.size:
            facts |= {"type of d": dtype.name, "weights": "none" if values[0] is None else "some"}
        size, facts = agree(team, d.size, facts | {"weighting": True if weighted and d.size else None})
        dtype, weighted = np.dtype(facts.get("type of d", dtype)), "weighting" in facts
        offset = int(team.sum_before(np.array([d.size], np.int64))[0])
    if not size:
        raise empty_error()
    columns[0] = (columns[0] or Constant(1.0, 0)) if weighted else None
    column = working(InMemory(d if d.size else np.empty(0, dtype)), dtype, rules.masked)
    return Block((column, *columns), d.size, offset, size), radius


class Batch(NamedTuple):
    """Vectors as the rows of matrices; weights and bounds may have one row for all."""

    rows: Chunk
    radii: NDArray
    shape: tuple[int, ...]
    """The shape of d without the axis."""
    axis: int | None

    def row_name(self, row: int) -> str:
        place = tuple(map(int, np.unravel_index(row, self.shape))) if self.shape else ()
        return f"row {place[0] if len(place) == 1 else place}" if place else ""

    def where(self, index: int) -> str:
        """Words for a position in the rows, counted in C order."""
        row, column = divmod(index, self.rows.d.shape[1])
        return f"index {column} of {self.row_name(row)}" if self.shape else f"index {column}"


def _broadcast(array: NDArray, shape: tuple[int, ...], name: str, what: str) -> NDArray:
    try:
        return np.broadcast_to(filled(array, FLOAT64), shape)
    except ValueError:
        raise InputError(f"{name} has shape {array.shape}, which does not fit {what}, {shape}") from None


def _matrix(
    value: NDArray | float | None, shape: tuple[int, ...], axis: int | None, name: str
) -> NDArray | None:
    length = math.prod(shape) if axis is None else shape[axis]
    if value is None or isinstance(value, float):
        return None if value is None or (name == "weights" and value == 1) else np.full((1, length), value)
    if axis is None:
        check_shape(value.shape, shape, name)
        return filled(value, FLOAT64).reshape(1, length)
    if value.ndim == 1:
        return np.array(_broadcast(value, (length,), name, "the axis"))[None]
    spread = np.moveaxis(_broadcast(value, shape, name, "d"), axis, -1)
    if not any(spread.strides[:-1]):
        spread = spread[(0,) * (len(shape) - 1)]
    return np.ascontiguousarray(spread).reshape(-1, length)


def rows_of(d: NDArray, rules: Rules, parameters: Parameters, axis: int | None, comm: Any = None) -> Batch:
    """The vectors along an axis, or all of d as one row."""
    if axis is not None:
        if comm is not None:
            raise InputError("axis cannot be used with comm; to project this rank's own rows, leave comm out")
        try:
            axis = range(d.ndim)[operator.index(axis)]
        except (TypeError, IndexError):
            raise InputError(f"axis {axis!r} is not an axis of an array with {d.ndim} dimensions") from None
    if not d.size:
        raise empty_error()
    moved = d if axis in (None, d.ndim - 1) else np.moveaxis(d, axis, -1)
    shape = () if axis is None else moved.shape[:-1]
    rows = filled(moved, working_type(d.dtype), rules.masked).reshape(math.prod(shape), -1)
    if axis is None or not _real(parameters.radius, "radius").ndim:
        radii = np.full(len(rows), number(parameters.radius, "radius"))
    else:
        radii = np.array(
            _broadcast(_real(parameters.radius, "radius"), shape, "radius", "d without the axis")
        ).ravel()
    values = zip(VECTORS, parameters[1:], strict=True)
    matrices = [_matrix(vector(value, name, rules), d.shape, axis, name) for name, value in values]
    batch = Batch(Chunk(rows, *matrices).frozen(), radii, shape, axis)
    if len(radii) > 1 and not 0 <= radii.min() <= radii.max() < np.inf:
        row = int(np.argmin((radii >= 0) & (radii < np.inf)))
        number(float(radii[row]), f"the radius of {batch.row_name(row)}")
    number(float(radii[0]), "radius")
    return batch
