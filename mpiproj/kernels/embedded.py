"""The kernel of one vector, in a form that other people's compiled functions can call."""

from typing import Any

import numba
import numpy as np
from numba.extending import overload
from numpy.typing import NDArray

from mpiproj.kernels.rows import project_vector


def callable_from_numba(function: Any) -> Any:
    """Compile on first use, with none of the caller's licence to ignore NaN."""
    return numba.njit(function, nogil=True, fastmath=False)


def _as_floats(d: NDArray, out: NDArray) -> Any:
    """A flat copy of d in the working type. It does not compile if `out` could not hold the result."""


@overload(_as_floats, strict=False, jit_options={"fastmath": False})
def _typed_as_floats(d: Any, out: Any) -> Any:
    if not isinstance(d.dtype, numba.types.Float | numba.types.Integer | numba.types.Boolean):
        raise numba.TypingError(f"d must hold real numbers, not {d.dtype}")
    if not isinstance(out.dtype, numba.types.Float):
        raise numba.TypingError(f"out must hold floats, not {out.dtype}")
    dtype = np.float32 if d.dtype == numba.float32 else np.float64
    return lambda d, out: d.ravel().astype(dtype)


@callable_from_numba
def shrink(d: NDArray, magnitudes: bool, radius: float, out: NDArray) -> float:
    """Project into `out`, which is untouched if tau is NaN."""
    if d.shape != out.shape or not d.size or not 0 <= radius < np.inf:
        return np.nan
    v, is_ball = _as_floats(d, out), np.bool_(magnitudes)
    tau = project_vector(v, None, is_ball, is_ball, np.float64(radius), None, np.empty(d.size), v)  # type: ignore[arg-type]
    if tau == tau:
        out[...] = v.reshape(d.shape)
    return tau
