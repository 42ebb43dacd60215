"""The kernel of one vector, in a form that other people's compiled functions can call."""

from typing import Any

import numba
import numpy as np
from numba.extending import overload
from numpy.typing import NDArray

from mpiproj.kernels.rows import project_vector


def callable_from_numba(function: Any) -> Any:
    return numba.njit(function, nogil=True)


def _as_floats(array: NDArray) -> Any:
    """A flat copy in the working type."""


@overload(_as_floats, strict=False)
def _typed_as_floats(array: Any) -> Any:
    if not isinstance(array.dtype, numba.types.Float | numba.types.Integer | numba.types.Boolean):
        return None
    dtype = np.float32 if array.dtype == numba.float32 else np.float64
    return lambda array: array.ravel().astype(dtype)


@callable_from_numba
def shrink(d: NDArray, magnitudes: bool, radius: float, out: NDArray) -> float:
    """Project into `out`, which is untouched if tau is NaN."""
    if d.shape != out.shape or not d.size or not 0 <= radius < np.inf:
        return np.nan
    v, is_ball = _as_floats(d), np.bool_(magnitudes)
    tau = project_vector(v, None, is_ball, is_ball, np.float64(radius), None, np.empty(d.size), v)  # type: ignore[arg-type]
    if tau == tau:
        out[...] = v.reshape(d.shape)
    return tau
