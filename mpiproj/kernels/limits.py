"""The range of floats and of valid weights, and the tests of entries against them that the kernels share."""

import numpy as np

from mpiproj.kernels.compiler import inline
from mpiproj.kernels.lanes import Bits, Lanes

LARGEST = float(np.finfo(np.float64).max)
TINY = float(np.finfo(np.float64).tiny)

UNDERFLOW = 2.0**-1070
"""A few of the smallest float: what rounding can leave of a subnormal result."""

# The square of a weight in this range is a normal float.
LIGHTEST = float(np.sqrt(TINY))
HEAVIEST = float(np.sqrt(LARGEST))


@inline
def counted(weights: Lanes) -> Bits:
    """The lanes whose weight is valid and not zero."""
    return (weights >= LIGHTEST) & (weights <= HEAVIEST)


@inline
def valid(values: Lanes, weights: Lanes) -> Bits:
    """The lanes whose value is neither NaN nor +inf, and whose weight is valid."""
    return (values < np.inf) & (counted(weights) | (weights == 0.0))
