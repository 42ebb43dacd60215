"""A bracket among the many candidates of a hit, from the sums alone. Only the speed depends on it."""

import numpy as np
from numpy.typing import NDArray

from mpiproj.kernels import bracket
from mpiproj.kernels import state as st
from mpiproj.kernels.compiler import jit
from mpiproj.kernels.linking import linked

_STEPS = 4
"""Of Newton's method, which is then far closer to the model's root than that is to tau."""

_set_bracket = linked(bracket.set_bracket)


def doubt_of_the_sums(candidates: float, known: NDArray) -> float:
    """Among how many of an unweighted hit's candidates the sums place tau, with room to spare."""
    # tau lies between the roots of the tangent and the chord, and so among about this share of them.
    share = candidates / (candidates + known.item(st.OUTSIDE + st.SLOPE))
    # The model finds it within that, the better the more of the slope comes from the line.
    return candidates * share * max(1 / 256, share**4 / 2)


@jit
def narrow_by_the_sums(known: NDArray, to_keep: float, ends: NDArray) -> bool:
    """Replace the ends of the last bracket by those of one that holds about so many of its candidates.

    Returns False, and changes nothing, unless the excess is known at both ends and the search is getting on.
    """
    start = ends[st.START]
    stop = ends[st.STOP]
    if known[st.BELOW] != start or known[st.ABOVE] != stop or known[st.STALLED]:
        return False

    # So many candidates make the sum nearly smooth. With u running from 0 at the stop to 1 at the start, model the
    # excess as ``at_stop + linear * u + curved * u**power``. That meets the measured excess at both ends.
    width = stop - start
    at_stop = known[st.ABOVE + st.EXCESS]
    linear = known[st.OUTSIDE + st.SLOPE] * width
    curved = known[st.BELOW + st.EXCESS] - at_stop - linear
    power = 1.0 if known[st.BOUNDED] else 2.0  # as if their kinks were evenly spread
    if known[st.EXACT]:  # their number is their slope at the start, which the model can then meet too
        power = known[st.IN_DOUBT] * width / curved

    u = 1.0
    for _ in range(_STEPS):
        bend = curved * u ** (power - 1)
        u -= (at_stop + (linear + bend) * u) / (linear + power * bend)
    guess = stop - u * width
    reach = width * to_keep / known[st.IN_DOUBT] / 2
    if known[st.BOUNDED]:
        # Upper bounds bend the sum the other way, so the model is only its chord. This is how far off that can be.
        reach = max(reach, width * curved / (linear + curved) / 4)
    _set_bracket(known, guess - reach, guess + reach, np.nan, guess, ends)
    return True
