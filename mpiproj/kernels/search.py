"""The steps of the search back to back, for an unweighted vector that one process holds.

`solve.search` explains the steps, and runs them with collectives in between. Here there is room for every
candidate, so the first hit ends the search.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpiproj.kernels import lanes as ln
from mpiproj.kernels import state as st
from mpiproj.kernels.answering import answer_exactly
from mpiproj.kernels.bracket import WORK, choose_bracket
from mpiproj.kernels.candidates import add_candidates, begin_pass
from mpiproj.kernels.compiler import inline
from mpiproj.kernels.learn import begin_search, learn
from mpiproj.kernels.sample import SAMPLE_RUN, pack
from mpiproj.kernels.sift import BAD_ENTRY, sift


def scratch_for(length: int, sample_size: int) -> int:
    """The floats that `search` needs: for the sample, for the work on it, and for the candidates."""
    return (1 + WORK) * sample_size + length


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
    known = ln.small_floats()
    bracket = ln.small_floats()
    totals = ln.small_floats()
    merged_totals = ln.small_floats()
    answer = ln.small_floats()
    sample = scratch[: places.size]
    work = scratch[places.size :]
    candidates = scratch[(1 + WORK) * places.size :]

    # These have NumPy's types, as numba would compile the steps anew for a literal.
    weighted: Any = np.bool_(False)
    bounded: Any = np.bool_(False)
    run: Any = np.int64(SAMPLE_RUN)
    first: Any = np.int64(0)

    begin_search(radius, magnitudes, at_most, weighted, bounded, known)
    pack(d, None, None, None, magnitudes, places, sample)
    outcome = st.MISS
    while outcome == st.MISS:  # at most two brackets miss
        choose_bracket(sample, None, None, None, run, d.size / places.size, known, work, bracket)
        begin_pass(bracket, totals)
        done, _ = sift(d, None, first, known, bracket, totals, d.size, None, candidates, None)
        if done == BAD_ENTRY:
            return 0
        add_candidates(candidates, None, None, None, known, bracket, totals)
        outcome = learn(known, bracket, totals.reshape(1, ln.SMALL), merged_totals)

    if outcome == st.SOLVED:
        terms[0] = known[st.LOW]
        return 1
    if outcome != st.HIT and outcome != st.ALL_ON_THE_LINE:
        return 0
    count = np.int64(totals[st.STORED]) if outcome == st.HIT else 0
    answer_exactly(candidates[:count], known, answer)
    terms[0] = answer[st.TERMS]
    terms[1] = answer[st.TERMS + 1]
    return max(np.int64(answer[st.TERM_COUNT]), 0)  # type: ignore[return-value]
