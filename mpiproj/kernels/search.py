"""The steps of the search back to back, for an unweighted vector that one process holds.

`solve.search` runs the same steps with collectives in between. Here there is room for every candidate,
so the first hit ends the search.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpiproj.kernels import lanes as ln
from mpiproj.kernels import sample
from mpiproj.kernels import state as st
from mpiproj.kernels.bracket import WORK, choose_bracket
from mpiproj.kernels.candidates import add_candidates, begin_pass
from mpiproj.kernels.compiler import inline
from mpiproj.kernels.finish import finish_exactly
from mpiproj.kernels.learn import begin_search, learn
from mpiproj.kernels.sift import sift


def scratch_for(length: int, sample_size: int) -> int:
    """The floats that `search` needs."""
    return length + (1 + WORK) * sample_size


@inline
def search(
    d: NDArray,
    magnitudes: bool,
    at_most: bool,
    radius: float,
    places: NDArray,
    scratch: NDArray,
    terms: NDArray,
) -> int:
    """Write tau's terms and return their number, or 0 if that fails. The sample is taken at `places`."""
    known, bracket, totals, spare = ln.small_floats(), ln.small_floats(), ln.small_floats(), ln.small_floats()
    chosen, work, x = scratch[: places.size], scratch[places.size :], scratch[(1 + WORK) * places.size :]
    no: Any = np.bool_(False)  # numba would compile anew for a literal
    run: Any = np.int64(sample.RUN)
    begin_search(radius, magnitudes, at_most, no, no, known)
    sample.pack(d, None, None, None, magnitudes, places, chosen)
    outcome = st.MISS
    while outcome == st.MISS:  # at most twice
        choose_bracket(chosen, None, None, None, run, d.size / places.size, known, work, bracket)
        begin_pass(bracket, totals)
        if sift(d, None, np.int64(0), known, bracket, totals, d.size, None, x, None)[0] < 0:  # type: ignore[arg-type]
            return 0
        add_candidates(x, None, None, None, known, bracket, totals)
        outcome = learn(known, bracket, totals.reshape(1, ln.SMALL), spare)
    if outcome == st.SOLVED:
        terms[0] = known[st.LOW]
        return 1
    if outcome != st.HIT and outcome != st.ALL_ON_THE_LINE:
        return 0
    finish_exactly(x[: np.int64(totals[st.STORED]) * (outcome == st.HIT)], known, spare)
    terms[0], terms[1] = spare[st.TERMS], spare[st.TERMS + 1]
    return max(np.int64(spare[st.COUNT]), 0)  # type: ignore[return-value]
