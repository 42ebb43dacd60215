"""The range of floats and of valid weights, and the tests of entries against them that the kernels share."""

import numpy as np
from numpy.typing import NDArray

from mpiproj.kernels.compiler import inline
from mpiproj.kernels.lanes import Bits, Lanes

LARGEST = float(np.finfo(np.float64).max)
TINY = float(np.finfo(np.float64).tiny)

_LARGEST_FLOAT32 = float(np.finfo(np.float32).max)

LARGEST_SAFE_RADIUS = 1e38
"""Up to this radius, no entry of an unweighted result overflows even a float32."""

UNDERFLOW = 2.0**-1070
"""A few of the smallest float: what rounding can leave of a subnormal result."""

# The square of a weight in this range is a normal float.
LIGHTEST = float(np.sqrt(TINY))
HEAVIEST = float(np.sqrt(LARGEST))


@inline
def largest_in(array: NDArray) -> float:
    """The largest number of an array's type."""
    return _LARGEST_FLOAT32 if array.itemsize == 4 else LARGEST


def bounds_slack(itemsize: int) -> float:
    """By how much, relatively, rounding may leave the bounds short of the radius, as ``upper=1 / n`` does."""
    epsilon = 2.0**-23 if itemsize == 4 else 2.0**-52
    return 4 * epsilon


compiled_bounds_slack = inline(bounds_slack)


@inline
def counted(weights: Lanes) -> Bits:
    """The lanes whose weight is valid and not zero."""
    return (weights >= LIGHTEST) & (weights <= HEAVIEST)


@inline
def valid(values: Lanes, weights: Lanes) -> Bits:
    """The lanes whose value is neither NaN nor +inf, and whose weight is valid."""
    return (values < np.inf) & (counted(weights) | (weights == 0.0))
