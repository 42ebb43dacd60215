"""Projections to call inside your own ``numba.njit`` functions, also in ``prange`` and with ``cache=True``."""

from numpy.typing import NDArray as _NDArray

from mpiproj.kernels import embedded as _embedded
from mpiproj.kernels.embedded import shrink as _shrink

__all__ = ["project_l1_ball", "project_simplex"]


@_embedded.callable_from_numba
def project_simplex(d: _NDArray, radius: float, out: _NDArray) -> float:
    """Project d onto the simplex of a radius, with the same bits as `mpiproj.project` without an axis.

    Parameters
    ----------
    d : ndarray
        Real numbers, as one vector. An entry of ``-inf`` gives 0.
    radius : float
        Not negative, and at most 1e301.
    out : ndarray
        Floats in d's shape, which receive the result. It may be d.

    Returns
    -------
    float
        tau; or NaN for bad input, and `out` is then untouched.

    Examples
    --------
    >>> import numba, numpy as np
    >>> from mpiproj.numba import project_simplex
    >>> @numba.njit
    ... def descend(x, gradient):
    ...     return project_simplex(x - gradient, 1.0, x)
    >>> x = np.array([0.5, 0.5])
    >>> descend(x, np.array([0.5, 0.0]))
    -0.25
    >>> x
    array([0.25, 0.75])
    """
    return _shrink(d, magnitudes=False, radius=radius, out=out)


@_embedded.callable_from_numba
def project_l1_ball(d: _NDArray, radius: float, out: _NDArray) -> float:
    """Project d onto the l1 ball of a radius, with the same bits as `mpiproj.project` without an axis.

    Parameters
    ----------
    d, radius, out
        As for `project_simplex`, but d must be finite.

    Returns
    -------
    float
        tau, which is 0 inside the ball; or NaN for bad input, and `out` is then untouched.

    Examples
    --------
    >>> import numpy as np
    >>> from mpiproj.numba import project_l1_ball
    >>> x = np.array([1.0, -0.5])
    >>> project_l1_ball(x, 1.0, x)
    0.25
    >>> x
    array([ 0.75, -0.25])
    """
    return _shrink(d, magnitudes=True, radius=radius, out=out)
