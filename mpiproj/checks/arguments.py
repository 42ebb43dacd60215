"""Checks of single arguments: numbers, switches, paths, an axis and `out`."""

import math
import operator
import os
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpiproj.checks.foreign import as_array
from mpiproj.errors import InputError
from mpiproj.vectors.columns import FLOAT64, filled


def real_array(value: Any, name: str) -> NDArray:
    array = as_array(value, name)
    if array.dtype.kind == "c":
        raise InputError(f"{name} must be real, not complex")
    return array


def number(value: Any, name: str) -> float:
    """A finite number that is not negative."""
    if type(value) is not float:
        array = real_array(value, name)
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


def switch(value: Any, name: str) -> bool:
    """True or False."""
    if not isinstance(value, int | np.integer | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def file_name(path: Any, name: str) -> str:
    """An argument as a file's name."""
    if not isinstance(path, str | bytes | os.PathLike):
        raise InputError(f"{name} must be a file's path, not {type(path).__name__}")
    return os.fsdecode(path)


def axis_of(axis: Any, dimensions: int) -> int:
    """An axis, counted from 0."""
    try:
        return range(dimensions)[operator.index(axis)]
    except (TypeError, IndexError):
        raise InputError(f"axis {axis!r} is not an axis of an array with {dimensions} dimensions") from None


def output(out: Any, shape: tuple[int, ...], dtype: np.dtype | None) -> NDArray | None:
    """An array that can receive the result, or None."""
    if out is None:
        return None
    if not isinstance(out, np.ndarray) or not out.flags.writeable:
        raise InputError("out must be a writable NumPy array")
    if out.shape != shape or (dtype is not None and out.dtype != dtype):
        raise InputError(f"out must have shape {shape} and type {dtype}, not {out.shape} and {out.dtype}")
    return out
