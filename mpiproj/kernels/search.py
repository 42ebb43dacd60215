"""Kernels of the search back to back, for unweighted entries that are held whole, with room for every candidate.

`solve.rounds` explains the steps. Each is called by a link, so these run the same machine code as any other search.
`filter_into_packet` is a rank's work in a round. In one process nothing travels, and `search_vector` is all of it.
"""

import math
from typing import Any

import numpy as np
from numba import types
from numpy.typing import NDArray

from mpiproj.kernels import answering, bracket, candidates, learn, rebuild, sample, sift, warm
from mpiproj.kernels import lanes as ln
from mpiproj.kernels import state as st
from mpiproj.kernels.bracket import WORK
from mpiproj.kernels.compiler import jit
from mpiproj.kernels.indexing import radius_of, row_of, span
from mpiproj.kernels.limits import LARGEST_SAFE_RADIUS
from mpiproj.kernels.linking import linked, read_only

_begin_search = linked(learn.begin_search)
_pack = linked(sample.pack)
_choose_bracket = linked(bracket.choose_bracket)
_recall_bracket = linked(warm.recall_bracket)
_remember = linked(warm.remember)
_begin_pass = linked(candidates.begin_pass)
_sift = linked(sift.sift)
_add_candidates = linked(candidates.add_candidates)
_raise_floor = linked(candidates.raise_floor)
_learn = linked(learn.learn)
_answer_exactly = linked(answering.answer_exactly)
_rebuild = linked(rebuild.rebuild)

_one_place = ln.on_the_stack(1, types.int64)


@jit
def begin(
    radius: float,
    magnitudes: bool,
    at_most: bool,
    memory: NDArray | None,
    open_from: float,
    known: NDArray,
    ends: NDArray,
) -> bool:
    """Write down the problem. Returns whether a projector's `memory` has given a bracket its ends; see `warm`."""
    weighted = bounded = False
    _begin_search(radius, magnitudes, at_most, weighted, bounded, known)
    if memory is None:
        return False
    return _recall_bracket(memory, open_from, known, ends)


@jit
def end(answer: NDArray, known: NDArray, memory: NDArray | None) -> float:
    """Give an answer two terms, and return tau."""
    if answer[st.TERM_COUNT] == 1:
        answer[st.TERMS + 1] = 0.0
    tau = answer[st.TERMS + 1] + answer[st.TERMS] + 0.0  # the last turns -0 into 0
    if memory is not None:
        _remember(memory, known, tau)
    return tau


_begin = linked(begin)
_end = linked(end)


@jit
def filter_into_packet(
    d: NDArray,
    known: NDArray,
    ends: NDArray,
    most_unraised: int,
    places: NDArray,
    x: NDArray,
    work: NDArray,
    packet: NDArray,
) -> int:
    """Filter d against a bracket with these ends. Returns the number of candidates, which x gets, or `BAD_ENTRY`.

    If the bracket is open above, more candidates than `most_unraised` raise its floor, which takes the other buffers.
    """
    totals = packet[: st.TOTALS_LENGTH]
    _begin_pass(ends, totals)
    totals[st.ENTRIES] = d.size
    done, _ = _sift(read_only(d), None, 0, known, ends, totals, d.size, places[:0], x, None)
    if done == sift.BAD_ENTRY:
        return done
    if ends[st.STOP] == np.inf and totals[st.STORED] > most_unraised:
        _raise_floor(places, x, None, known, totals, work)
    _add_candidates(x, None, None, None, known, ends, totals)

    stored: Any = np.int64(totals[st.STORED])
    if stored <= packet.size - st.TOTALS_LENGTH:
        for k in range(stored):
            packet[st.TOTALS_LENGTH + k] = x[k]
    return stored


def scratch_for(length: int, sample_size: int) -> int:
    """The floats that `search_vector` needs: for the sample, for the work on it, and for the candidates."""
    return (1 + WORK) * sample_size + length


@jit
def search_vector(
    d: NDArray,
    magnitudes: bool,
    at_most: bool,
    radius: float,
    places: NDArray,
    memory: NDArray | None,
    scratch: NDArray,
    out: NDArray,
) -> float:
    """As `rows.project_vector`, by a sample at `places`. A projector gives its `memory`; see `warm`.

    It leaves the two terms of tau at the start of `scratch`.
    """
    if radius > LARGEST_SAFE_RADIUS:
        return np.nan
    entries = read_only(d)
    known = ln.small_floats()
    ends = ln.small_floats()  # the bracket
    totals = ln.small_floats()
    merged_totals = ln.small_floats()
    answer = ln.small_floats()
    drawn = scratch[: places.size]
    work = scratch[places.size :]
    x = scratch[(1 + WORK) * places.size :]
    no_places = _one_place()[:0]
    scale = d.size / places.size

    has_bracket = _begin(radius, magnitudes, at_most, memory, np.inf, known, ends)
    has_sample = False
    outcome = st.MISS
    while outcome == st.MISS:  # at most two brackets miss
        if not has_bracket:
            if not has_sample:
                _pack(entries, None, None, None, magnitudes, places, drawn)
                has_sample = True
            _choose_bracket(drawn, None, None, None, sample.SAMPLE_RUN, scale, known, work, ends)
        has_bracket = False
        _begin_pass(ends, totals)
        totals[st.ENTRIES] = d.size
        done, _ = _sift(entries, None, 0, known, ends, totals, d.size, no_places, x, None)
        if done == sift.BAD_ENTRY:
            return np.nan
        _add_candidates(x, None, None, None, known, ends, totals)
        outcome = _learn(known, ends, totals.reshape(1, ln.SMALL), merged_totals)

    if outcome == st.SOLVED:
        answer[st.TERM_COUNT] = 1
        answer[st.TERMS] = known[st.LOW]
    elif outcome == st.HIT or outcome == st.ALL_ON_THE_LINE:
        count: Any = np.int64(totals[st.STORED]) if outcome == st.HIT else 0
        _answer_exactly(x[:count], known, answer)
        if answer[st.TERM_COUNT] < 1:
            return np.nan
    else:
        return np.nan
    tau = _end(answer, known, memory)
    terms = scratch[:2]
    terms[0] = answer[st.TERMS]
    terms[1] = answer[st.TERMS + 1]
    if out.size:
        _rebuild(entries, magnitudes, terms, out)
    return tau if abs(tau) < np.inf else np.nan


_search_vector = linked(search_vector)


@jit
def search_rows(
    d: NDArray,
    starts: NDArray,
    magnitudes: bool,
    at_most: bool,
    radii: NDArray,
    places: NDArray,
    scratch: NDArray,
    taus: NDArray,
    out: NDArray,
) -> int:
    """`search_vector` for each of some vectors of one length, as in `rows`."""
    unsolved = 0
    for row in range(taus.size):
        start, stop = span(starts, row)
        v = row_of(out, start, stop, d.size)
        radius = radius_of(radii, row)
        taus[row] = _search_vector(d[start:stop], magnitudes, at_most, radius, places, None, scratch, v)
        unsolved += math.isnan(taus[row])
    return unsolved
