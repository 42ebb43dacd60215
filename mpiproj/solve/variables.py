"""A ball about a centre and in a box, seen as a capped simplex.

An entry of the result lies on the same side of the centre as d does. Mirror those that lie under it, and the centre is
a lower bound, the box gives an upper one, and the radius limits the sum of the heights over the lower bounds. Mirroring
rounds nothing, where ``d - center`` would lose the centre's digits beside a large d.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.blocks import Chunk
from mpiproj.sets.description import Description


def folded_set(onto: Description) -> Description:
    return onto._replace(magnitudes=False, above_lower=True)


@np.errstate(all="ignore")
def fold(chunk: Any, center: Any) -> tuple[Chunk, NDArray]:
    """The mirrored entries, and the signs that mirror the result back. A bad centre gives a bound of NaN."""
    d, w, lower, upper = chunk
    signs = np.copysign(1.0, d - center)
    ceiling = np.maximum(signs * lower, signs * upper)
    if not (good := (lower <= center) & (center <= upper) & np.isfinite(center)).all():
        ceiling[~good] = np.nan
    own_signs = signs.astype(d.dtype, copy=False)
    return Chunk(own_signs * d, w, signs * center, ceiling).frozen(), own_signs


def unfold(signs: NDArray, out: NDArray) -> None:
    out *= signs
    out += 0.0  # turns -0 into 0
