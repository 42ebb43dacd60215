"""Checks of single arguments: numbers, switches, paths, axes, offsets and `out`."""

import math
import operator
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.columns import FLOAT64, filled, is_masked
from mpiproj.errors import InputError
from mpiproj.storage.foreign import as_array


def real_array(value: Any, name: str) -> NDArray:
    array = as_array(value, name)
    if array.dtype.kind == "c":
        raise InputError(f"{name} must be real, not complex")
    return array


def number(value: Any, name: str, signed: bool = False) -> float:
    """A finite number, which only if `signed` may be negative."""
    if type(value) is not float:
        array = real_array(value, name)
        if array.ndim:
            raise InputError(f"{name} must be one number, not an array of shape {array.shape}")
        value = float(filled(array, FLOAT64))
    if signed and not math.isfinite(value):
        raise InputError(f"{name} must be finite, not {value}")
    if not signed and not 0 <= value < math.inf:
        raise InputError(f"{name} must be finite and not negative, not {value}")
    return value + 0.0  # turns -0 into 0


def count(value: Any, name: str) -> int:
    """A whole number of at least 1."""
    if not isinstance(value, int | np.integer) or isinstance(value, bool) or value < 1:
        raise InputError(f"{name} must be a whole number of at least 1, not {value!r}")
    return int(value)


def switch(value: Any, name: str) -> bool:
    """True or False."""
    if not isinstance(value, (int, np.integer, np.bool_)):  # older PyTorch cannot compile a union of types
        raise InputError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def file_name(path: Any, name: str) -> str:
    """An argument as a file's name."""
    if not isinstance(path, str | bytes | os.PathLike):
        raise InputError(f"{name} must be a file's path, not {type(path).__name__}")
    return os.fsdecode(path)


def _axis_number(axis: Any, dimensions: int, names: Sequence[Any]) -> int:
    if isinstance(axis, str):
        if names.count(axis) == 1:
            return names.index(axis)
        known = f"its dimensions are {', '.join(map(str, names))}" if any(names) else "its axes have no names"
        raise InputError(f"axis {axis!r} does not name one axis of the array; {known}")
    try:
        return range(dimensions)[operator.index(axis)]  # a negative one counts from the end
    except (TypeError, IndexError):
        raise InputError(f"axis {axis!r} is not an axis of an array with {dimensions} dimensions") from None


def axes_of(axis: Any, dimensions: int, names: Sequence[Any] = ()) -> tuple[int, ...]:
    """One axis or a tuple of them, by number or by name, as ascending numbers from 0."""
    given = axis if isinstance(axis, (tuple, list)) else [axis]
    numbers = [_axis_number(one, dimensions, names) for one in given]
    if not numbers or len(set(numbers)) < len(numbers):
        raise InputError(f"axis must give at least one axis, and none twice, not {axis!r}")
    return tuple(sorted(numbers))


def offsets_of(offsets: Any, shape: tuple[int, ...]) -> NDArray:
    """Where each vector starts in an array of this shape, and where the last one ends."""
    if len(shape) != 1:
        raise InputError(f"offsets cut a 1-D array into vectors, not one of shape {shape}")
    starts = as_array(offsets, "offsets")
    if starts.ndim != 1 or not starts.size or starts.dtype.kind not in "iu" or is_masked(starts):
        raise InputError(
            f"offsets must be a 1-D array of integers, [0] for no vectors, not {starts.dtype} of shape {starts.shape}"
        )
    if starts[0] != 0 or starts[-1] != shape[0]:
        raise InputError(
            f"offsets must run from 0 to the length, {shape[0]}, not from {starts[0]} to {starts[-1]}"
        )
    falls = starts[1:] < starts[:-1]
    if falls.any():
        k = int(falls.argmax())
        raise InputError(
            f"offsets must not fall, but go from {starts[k]} to {starts[k + 1]} at index {k + 1}"
        )
    return np.array(starts, np.int64)


def output(out: Any, shape: tuple[int, ...], dtype: np.dtype | None) -> NDArray | None:
    """An array that can receive the result, or None."""
    if out is None:
        return None
    if not isinstance(out, np.ndarray) or not out.flags.writeable:
        raise InputError("out must be a writable NumPy array")
    if out.shape != shape or (dtype is not None and out.dtype != dtype):
        raise InputError(f"out must have shape {shape} and type {dtype}, not {out.shape} and {out.dtype}")
    return out
