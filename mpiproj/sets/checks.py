"""The one place that checks a set's parameters against d, for a vector, for many and for a file."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpiproj.arguments import number, real_array
from mpiproj.arrays.boxes import Shape
from mpiproj.arrays.columns import FLOAT64, Column, filled, without_repeats
from mpiproj.arrays.dimensions import Pairing, fits_along
from mpiproj.arrays.parameters import PER_ENTRY, Parameters, Value
from mpiproj.arrays.segments import Namer, row_namer
from mpiproj.errors import InputError
from mpiproj.kernels.limits import HEAVIEST, LIGHTEST
from mpiproj.sets.description import Description
from mpiproj.sets.entries import metric_flaws, weight_flaws
from mpiproj.sets.pairing import lay_out_like_d, positions_of
from mpiproj.storage.stored import Stored


def resolve_parameters(
    onto: Description,
    shape: Shape,
    axes: Sequence[int] | None = None,
    vectors: Shape | None = None,
    name: Namer | None = None,
) -> Parameters:
    """Check all but the entries of arrays, which the kernels check as they read them.

    d has this `shape`. If it holds many vectors, `vectors` is the shape that they are laid out in, `axes` are those
    of one vector unless offsets cut them, and `name` words one for an error.
    """
    radius: Any
    if vectors is None:
        radius = _check_radius(onto.radius, onto)
    else:
        radius = _check_radii(onto, vectors, name or row_namer(vectors))

    masked_as: float | None = onto.masked_as
    if onto.nan_policy != "raise":
        masked_as = math.nan
    elif onto.centered:
        masked_as = None

    if len(onto.per_entry) <= 1 and onto.per_entry.get("weights") is None:
        return Parameters(radius, masked_as)
    values = {key: _check_per_entry(onto, key, shape, axes) for key in PER_ENTRY}
    if onto.centered and not onto.bounded:  # mirroring about the centre needs a box
        values["lower"] = -math.inf
        values["upper"] = math.inf
    return Parameters(radius, masked_as, **values)


def _check_radius(given: Any, onto: Description) -> float:
    """One number. Under a policy for missing entries it may be NaN, which `sets.entries` then holds against d."""
    if isinstance(given, Stored):
        if given.shape:
            raise InputError(
                f"radius must be one number, not an array of shape {given.shape}; is an axis missing?"
            )
        given = given.column.load()
    if onto.nan_policy != "raise":
        array = real_array(given, "radius")
        if not array.ndim and np.isnan(filled(array, FLOAT64)):
            return math.nan
    return number(given, "radius", signed=onto.takes_any_radius)


def _check_radii(onto: Description, vectors: Shape, name: Namer) -> NDArray | Column | float:
    """One radius for all vectors, or an array with one for each. Very many in a file stay there, and are not read."""
    given: Any = onto.radius
    if type(given) is not float and not isinstance(given, Stored):
        given = real_array(given, "radius")
    if type(given) is float or not given.shape:
        return _check_radius(given, onto)

    last_axes = tuple(range(len(vectors) - len(given.shape), len(vectors)))  # as NumPy broadcasts
    if len(given.shape) > len(vectors) or not fits_along(given.shape, last_axes, vectors):
        raise InputError(f"radius has shape {given.shape}, which does not fit the vectors, {vectors}")
    if isinstance(given, Stored):
        column = lay_out_like_d(given, "radius", Pairing(last_axes, orders=()), vectors).column
        if column.on_disk and column.dtype.kind != "c":
            return column
        given = real_array(column.read(0, 1) if column.on_disk else column.load(), "radius")

    # An array that the caller has broadcast is converted without its repeats, which could be very many.
    radii = np.broadcast_to(filled(without_repeats(given), FLOAT64), vectors)
    refuse_bad_radii(radii, onto, name)
    return radii


def refuse_bad_radii(radii: NDArray, onto: Description, name: Namer) -> None:
    """Raise for the first that is bad, if any."""
    signed = onto.takes_any_radius
    is_good = np.isfinite(radii) & (signed | (radii >= 0))
    if onto.nan_policy != "raise":
        is_good = is_good | np.isnan(radii)
    if not is_good.all():
        row = int(np.argmin(is_good))
        words = f"the radius of {name(row)}" if name(row) else "radius"
        number(float(radii.flat[row]), words, signed=signed)  # raises, in the words for any bad number


def _check_per_entry(onto: Description, name: str, shape: Shape, axes: Sequence[int] | None) -> Value:
    """A parameter as a number, or as an array or column with a value for each entry of d."""
    given = onto.per_entry.get(name)
    if given is None:
        if name in onto.per_entry and name != "weights":
            raise InputError(f"{name} must be a number or an array; use an infinity for no bound")
        return None
    if type(given) is float:
        return _check_scalar(given, name)

    value: Any = given if isinstance(given, Stored) else real_array(given, name)
    is_stored = isinstance(value, Stored)
    if is_stored and value.column.dtype.kind == "c":
        raise InputError(f"{name} must be real, not complex")
    if not value.shape:
        only_entry = value.column.read(0, 1) if is_stored else value
        return _check_scalar(filled(only_entry, FLOAT64).item(), name)

    if axes is not None:
        value = _broadcast(value, name, shape, axes)
    elif value.shape != shape:
        _check_shape(value.shape, shape, name)
    return value.column if is_stored else value


def _check_scalar(value: float, name: str) -> float:
    if name == "weights" and not LIGHTEST <= value <= HEAVIEST:
        for flaw in weight_flaws(value):
            if flaw.where:
                raise InputError(f"the weight {value} is {flaw.words}{flaw.advice}")
    if name == "metric":
        for flaw in metric_flaws(value):
            if flaw.where:
                raise InputError(f"the metric {value} is {flaw.words}{flaw.advice}")
    return value


def _broadcast(value: Any, name: str, shape: Shape, axes: Sequence[int]) -> Any:
    """The parameter of many vectors, in d's shape."""
    positions = positions_of(len(value.shape), len(shape), axes)
    if positions is None:
        raise InputError(
            f"{name} has shape {value.shape} and d has shape {shape}; it must broadcast to d, and with several axes "
            "it cannot be 1-D"
        )
    return lay_out_like_d(value, name, Pairing(positions, orders=()), shape)


def _check_shape(shape: Shape, wanted: Shape, name: str) -> None:
    """The parameter of one vector has d's own shape, or else one of the two is flat. Axes of length 1 do not count."""
    sides = [length for length in shape if length != 1]
    wanted_sides = [length for length in wanted if length != 1]
    is_either_flat = len(sides) <= 1 or len(wanted_sides) <= 1
    if math.prod(shape) != math.prod(wanted) or not (sides == wanted_sides or is_either_flat):
        raise InputError(
            f"{name} has shape {shape} and d has shape {wanted}; give one value for each entry of d"
        )
