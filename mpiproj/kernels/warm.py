"""The first bracket of a projector's search, from the thresholds of its last calls. Only the speed depends on it.

The small array `warm` holds what it remembers. That comes from rank 0's broadcasts, so all ranks choose alike.

A bracket that misses or is crowded costs up to a second pass. So after each such call in a row the projector *rests*
for longer: its searches sample, as those of plain calls do.
"""

import math

import numpy as np
from numpy.typing import NDArray

from mpiproj.kernels import bracket
from mpiproj.kernels import state as st
from mpiproj.kernels.compiler import jit
from mpiproj.kernels.linking import linked

_TAU = 0
_MOVE = 1  # by how much tau differed from the one before it
_REACH = 2  # of the next bracket, to each side; NaN until there have been two calls
_REST = 3  # the calls that are still to do without a bracket
_NEXT_REST = 4
_ENTRIES_IF_SPARSE = 5  # the length of d if few entries were active, and else 0

_MOVES = 4.0
"""A bracket reaches so many times tau's last move to each side."""

_FADING = 0.9
"""What is left of its reach after a call in which tau has moved less."""

_LEAST_REACH = 1e-9
"""Of tau's size."""

_CROWDED = 1 / 64
"""A bracket that holds over this share of d, and over `_ALWAYS_FEW` entries, has cost more than a sample's."""

_ALWAYS_FEW = 1024.0

_LONGEST_REST = 255.0

_set_bracket = linked(bracket.set_bracket)


def before_any_call() -> NDArray:
    """A `warm` that remembers nothing."""
    warm = np.zeros(_ENTRIES_IF_SPARSE + 1)
    warm[[_TAU, _MOVE, _REACH]] = math.nan
    return warm


@jit
def recall_bracket(warm: NDArray, open_from: float, known: NDArray, ends: NDArray) -> bool:
    """Write the ends of a bracket, if there is one, and return whether there is.

    If d has over `open_from` entries and few are active, it is open above. A result then needs no pass of its own.
    """
    if warm[_REST] or math.isnan(warm[_REACH]):
        return False
    tau = warm[_TAU]
    stop = np.inf if warm[_ENTRIES_IF_SPARSE] > open_from else tau + warm[_REACH]
    _set_bracket(known, tau - warm[_REACH], stop, np.nan, tau, ends)
    return True


@jit
def remember(warm: NDArray, known: NDArray, tau: float) -> None:
    """Note the result of a search that has called `recall_bracket`."""
    move = abs(tau - warm[_TAU])
    few = max(_CROWDED * known[st.FIRST_ENTRIES], _ALWAYS_FEW)
    reach = _MOVES * move
    if not math.isnan(warm[_REACH]):
        if warm[_REST]:
            warm[_REST] -= 1
        elif move > warm[_REACH] or known[st.FIRST_CANDIDATES] > few:
            warm[_REST] = warm[_NEXT_REST]
            warm[_NEXT_REST] = min(4 * warm[_NEXT_REST] + 3, _LONGEST_REST)
        else:
            warm[_NEXT_REST] = np.floor(warm[_NEXT_REST] / 2)
        # One jump says little of the moves to come, so the reach grows freely only after two.
        reach = min(reach, _MOVES * max(warm[_REACH], warm[_MOVE]))
        reach = max(reach, _FADING * warm[_REACH])

    warm[_REACH] = max(reach, _LEAST_REACH * abs(tau)) if reach < np.inf else np.nan
    warm[_TAU] = tau
    warm[_MOVE] = move
    is_sparse = known[st.FIRST_CANDIDATES] + known[st.FIRST_OVER] <= few / 2
    warm[_ENTRIES_IF_SPARSE] = known[st.FIRST_ENTRIES] if is_sparse else 0.0
