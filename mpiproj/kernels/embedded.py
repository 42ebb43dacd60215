"""The kernel of one vector, in a form that other people's compiled functions can call."""

import math
from typing import Any

import numba
import numpy as np
from numba.extending import overload
from numpy.typing import NDArray

from mpiproj.kernels.rows import project_vector


def callable_from_numba(function: Any) -> Any:
    """Compile on first use, with none of the caller's licence to ignore NaN."""
    return numba.njit(function, nogil=True, fastmath=False)


def _working_copy(d: NDArray, out: NDArray) -> Any:
    """A flat copy of d in the working type. It does not compile if `out` could not hold the result."""


@overload(_working_copy, strict=False, jit_options={"fastmath": False})
def _choose_working_copy(d: Any, out: Any) -> Any:
    """Runs at compile time, with the types of the arguments."""
    if not isinstance(d.dtype, numba.types.Float | numba.types.Integer | numba.types.Boolean):
        raise numba.TypingError(f"d must hold real numbers, not {d.dtype}")
    if not isinstance(out.dtype, numba.types.Float):
        raise numba.TypingError(f"out must hold floats, not {out.dtype}")
    dtype = np.float32 if d.dtype == numba.float32 else np.float64

    def working_copy(d: NDArray, out: NDArray) -> NDArray:
        return d.ravel().astype(dtype)

    return working_copy


@callable_from_numba
def shrink(d: NDArray, magnitudes: bool, radius: float, out: NDArray) -> float:
    """Project onto a simplex, or with `magnitudes` a ball, and return tau. If that is NaN, `out` is untouched."""
    if d.shape != out.shape or not d.size or not 0 <= radius < np.inf:
        return np.nan
    v = _working_copy(d, out)
    # With the types that `project` passes, and no literal, the kernel comes from the cache.
    is_ball: Any = np.bool_(magnitudes)
    tau = project_vector(
        v,
        magnitudes=is_ball,
        at_most=is_ball,
        radius=np.float64(radius),
        scratch=np.empty(d.size),
        out=v,
    )
    if not math.isnan(tau):
        out[...] = v.reshape(d.shape)
    return tau
