"""The one kernel for very short vectors, of any set. It solves them side by side, by `lane_solver`.

It gathers vectors of about one length into a group, transposes that, makes the set's change of variables, solves,
and transposes the result back. A vector's bits depend on no other, nor on the lane that it gets.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numpy.typing import NDArray

from mpiproj.kernels import entry_lanes as en
from mpiproj.kernels import lane_solver, reflect
from mpiproj.kernels import lanes as ln
from mpiproj.kernels.compiler import inline, jit
from mpiproj.kernels.entry_lanes import METRIC, Parameters
from mpiproj.kernels.indexing import radius_of, span
from mpiproj.kernels.lanes import QUAD, WIDE, Lanes
from mpiproj.kernels.limits import LARGEST, TINY, largest_in
from mpiproj.kernels.linking import read_only

LONGEST = 128
"""Up to this length a plain sum is accurate enough, and a group stays in a fast cache."""

_QUEUES = LONGEST // QUAD
"""Vectors whose lengths round up to the same multiple of `QUAD` share a queue."""

_CLEARLY = 2.0**-36
"""An `at_most` sum that is over the radius by this share binds beyond doubt."""

_new_queues = ln.on_the_stack(_QUEUES * WIDE, types.int64)
_new_queue_sizes = ln.on_the_stack(_QUEUES, types.int64)
_new_integers = ln.on_the_stack(WIDE, types.int64)
_new_floats = ln.on_the_stack(WIDE, types.float64)


class _Group(NamedTuple):
    """Where a group's vectors lie in d, and room to transpose them. A lane without a vector has length 0."""

    starts: NDArray
    lengths: NDArray
    buffers: tuple[NDArray, ...]
    """Each has a multiple of `QUAD` entries for each lane."""


# Each parameter has the buffer of its own number, and the centre's is used again.
_X = 5
_SIGNS = en.CENTER


@inline
def _buffers(scratch: NDArray, columns: int) -> tuple[NDArray, ...]:
    size = columns * WIDE
    stride = size + WIDE  # the gaps spread them over the cache's sets
    return (
        ln.window(scratch, 0, size),
        ln.window(scratch, stride, size),
        ln.window(scratch, 2 * stride, size),
        ln.window(scratch, 3 * stride, size),
        ln.window(scratch, 4 * stride, size),
        ln.window(scratch, 5 * stride, size),
    )


@inline
def _four_rows(array: NDArray, group: _Group, lane: int, is_shared: bool) -> tuple[NDArray, ...]:
    """The parts of an array that four lanes have. One that `is_shared` has a single row for all."""
    starts, lengths, _ = group
    step = 0 if is_shared else 1
    return (
        ln.window(array, step * starts[lane], lengths[lane]),
        ln.window(array, step * starts[lane + 1], lengths[lane + 1]),
        ln.window(array, step * starts[lane + 2], lengths[lane + 2]),
        ln.window(array, step * starts[lane + 3], lengths[lane + 3]),
    )


@inline
def _into_lanes(array: NDArray, group: _Group, target: NDArray, is_shared: bool) -> None:
    """Transpose the group's part of an array, in squares of `QUAD`."""
    for lane in range(0, WIDE, QUAD):
        first, second, third, fourth = _four_rows(array, group, lane, is_shared)
        for column in range(0, target.size // WIDE, QUAD):
            ln.prefetch_wide(first, column * QUAD)
            square = ln.transpose(
                ln.load_quad(first, column, 0.0),
                ln.load_quad(second, column, 0.0),
                ln.load_quad(third, column, 0.0),
                ln.load_quad(fourth, column, 0.0),
            )
            for k in range(QUAD):
                ln.store(ln.window(target, (column + k) * WIDE + lane, QUAD), 0, square[k])


@inline
def _out_of_lanes(source: NDArray, group: _Group, out: NDArray) -> None:
    """The reverse of `_into_lanes`."""
    for lane in range(0, WIDE, QUAD):
        rows = _four_rows(out, group, lane, is_shared=False)
        for column in range(0, source.size // WIDE, QUAD):
            ln.prefetch_wide(rows[0], column * QUAD)
            at = column * WIDE + lane
            square = ln.transpose(
                ln.load_quad(ln.window(source, at, QUAD), 0, 0.0),
                ln.load_quad(ln.window(source, at + WIDE, QUAD), 0, 0.0),
                ln.load_quad(ln.window(source, at + 2 * WIDE, QUAD), 0, 0.0),
                ln.load_quad(ln.window(source, at + 3 * WIDE, QUAD), 0, 0.0),
            )
            for k in range(QUAD):
                ln.store(rows[k], column, square[k])


@inline
def _is_present(lengths: Lanes, at: int) -> ln.Bits:
    """The lanes that have an entry at a place in a transposed buffer."""
    return lengths > at // WIDE


@inline
def _start_from(lower_limit: Lanes, mass: Lanes, radius: Lanes, at_most: bool) -> Lanes:
    """Where to start on a sum without bounds. Unless it clearly binds, only its value at 0 can tell whether it does."""
    return ln.where(lower_limit * mass > radius * _CLEARLY, lower_limit, 0.0) if at_most else lower_limit


@inline
def _unmirror(x: NDArray, signs: NDArray) -> None:
    for at in range(0, x.size, WIDE):
        ln.store(x, at, ln.load_whole_wide(x, at) * ln.load_whole_wide(signs, at) + 0.0)  # -0 becomes 0


@inline
def _project_plain(
    group: _Group, lengths: Lanes, radius: Lanes, magnitudes: bool, at_most: bool, largest: float
) -> Lanes:
    """Project the transposed entries in place, onto a simplex or a ball with no parameters. Returns tau."""
    x = group.buffers[_X]
    signs = group.buffers[_SIGNS]
    good = lengths > 0.0
    top = ln.spread_wide(-np.inf)
    total = count = ln.spread_wide(0.0)
    for at in range(0, x.size, WIDE):
        values = ln.load_whole_wide(x, at)
        if magnitudes:
            ln.store(signs, at, ln.copysign(ln.spread_wide(1.0), values))
        values = ln.where(_is_present(lengths, at), ln.magnitude(values, magnitudes), -np.inf)
        ln.store(x, at, values)
        good &= values < np.inf
        top = ln.maximum(values, top)
        total = ln.where(values > -np.inf, total + values, total)
        count = ln.where(values > -np.inf, count + 1.0, count)

    # tau is at least what it would be if all entries were active, or if only the largest were.
    lower_limit = ln.maximum((total - radius) / count, top - radius)
    start = _start_from(lower_limit, count, radius, at_most)
    tau = lane_solver.solve(x, None, radius, at_most, start, good, largest)
    if magnitudes:
        _unmirror(x, signs)
    return tau


@inline
def _transposed(parameters: Parameters, group: _Group, size: int) -> Parameters:
    """The parameters of the transposed entries, for a d of this size. One value for all entries stays as it is."""
    buffers = group.buffers
    for number in range(len(parameters)):
        parameter = parameters[number]
        if parameter.size > 1:
            _into_lanes(parameter, group, buffers[number], is_shared=parameter.size != size)
    w, lower, upper, center, metric = parameters
    return (
        read_only(buffers[en.WEIGHTS]) if w.size > 1 else w,
        read_only(buffers[en.LOWER]) if lower.size > 1 else lower,
        read_only(buffers[en.UPPER]) if upper.size > 1 else upper,
        read_only(buffers[en.CENTER]) if center.size > 1 else center,
        read_only(buffers[METRIC]) if metric.size > 1 else metric,
    )


@inline
def _project_with_parameters(
    d: NDArray,
    parameters: Parameters,
    group: _Group,
    lengths: Lanes,
    radius: Lanes,
    magnitudes: bool,
    at_most: bool,
    own_radius: bool,
) -> Lanes:
    """As `_project_plain`, for any box cut by one sum."""
    in_lanes = _transposed(parameters, group, d.size)
    has_metric = parameters[METRIC].size > 0
    x = group.buffers[_X]
    signs = group.buffers[_SIGNS]
    rates = group.buffers[METRIC if has_metric else en.WEIGHTS]
    box = lane_solver.Box(group.buffers[en.WEIGHTS], rates, group.buffers[en.LOWER], group.buffers[en.UPPER])

    # Mirror and pad the entries. A metric only changes their rates here, which is quicker than scaling them.
    good = lengths > 0.0
    moment = mass = least = ln.spread_wide(0.0)
    for at in range(0, x.size, WIDE):
        entries = en.load(ln.load_whole_wide(x, at), in_lanes, at, magnitudes)
        is_present = _is_present(lengths, at)
        is_valid = entries.valid
        w = ln.where(is_present, entries.w, 0.0)
        lower = ln.where(is_present, entries.lower, 0.0)
        rate = w
        if has_metric:
            rate = ln.where(is_present, w / entries.metric, 0.0)
            is_valid &= ((w * rate >= TINY) & (w * rate <= LARGEST)) | (w == 0.0)
            ln.store(rates, at, rate)
        if magnitudes:
            least = ln.fma(w, lower, least)
            ln.store(signs, at, entries.signs)
        ln.store(x, at, ln.where(is_present, entries.x, -np.inf))
        ln.store(box.w, at, w)
        ln.store(box.lower, at, lower)
        ln.store(box.upper, at, ln.where(is_present, entries.upper, 0.0))
        good &= is_valid | ~is_present
        moment = ln.where(entries.x > -np.inf, ln.fma(w, entries.x, moment), moment)
        mass = ln.where(entries.x > -np.inf, ln.fma(w, rate, mass), mass)

    # These sums round as the solver's do. So a vector that is in its set already has an excess of just 0 at 0.
    radius = moment if own_radius else radius + least
    start = (moment - radius) / mass  # as if no entry met a bound
    if own_radius or (at_most and en.is_bounded(parameters)):
        start = ln.spread_wide(0.0)
    start = _start_from(start, mass, ln.absolute(radius), at_most)
    tau = lane_solver.solve(x, box, radius, at_most, start, good, largest_in(d))

    if d.itemsize == 4 and (has_metric or own_radius):
        for at in range(0, x.size, WIDE):
            lower = ln.load_whole_wide(box.lower, at)
            upper = ln.load_whole_wide(box.upper, at)
            ln.store(x, at, en.round_inward(ln.load_whole_wide(x, at), lower, upper, magnitudes))
    if magnitudes:
        _unmirror(x, signs)
    return tau


@inline
def _project_onto_parity(group: _Group, lengths: Lanes, base: float) -> Lanes:
    """As `_project_plain`, for the parity polytope. `reflect` has the words, and does this for one vector."""
    x = group.buffers[_X]
    depths = group.buffers[en.WEIGHTS]

    # Survey each vector from its nearest vertex.
    good = lengths > 0.0
    is_odd = np.uint64(0)
    total = place = ln.spread_wide(0.0)
    deepest = ln.spread_wide(-np.inf)
    for at in range(0, x.size, WIDE):
        values = ln.where(_is_present(lengths, at), ln.load_whole_wide(x, at), -np.inf)
        good &= values < np.inf
        is_upper = values >= base + 0.5
        is_odd ^= is_upper
        depth = reflect.depth_from(values, is_upper, base, 0.0)
        ln.store(depths, at, depth)
        total += ln.maximum(depth, 0.0)
        place = ln.where(depth > deepest, at, place)
        deepest = ln.maximum(depth, deepest)
    good &= deepest > reflect.FAR_OUTSIDE

    # If that vertex is even, the nearest odd one has the deepest entry on the other face.
    flipped_at = ln.where(is_odd, -1.0, place)
    total = ln.where(is_odd, total, total + (ln.minimum(1.0 - deepest, 1.0) - ln.maximum(deepest, 0.0)))
    is_too_near = good & (total < 1.0)
    for at in range(0, x.size, WIDE):
        ln.store(depths, at, ln.where(flipped_at == at, 1.0 - deepest, ln.load_whole_wide(depths, at)))
    # At 0 the sum is under 1, and Newton's first step goes to a lower limit on tau.
    start = ln.minimum(ln.where(is_odd, deepest, 1.0 - deepest), 0.0)
    at_most = False
    tau = lane_solver.solve(depths, None, ln.spread_wide(1.0), at_most, start, is_too_near, LARGEST)

    for at in range(0, x.size, WIDE):
        values = ln.load_whole_wide(x, at)
        is_upper = (values >= base + 0.5) ^ (flipped_at == at)
        on_the_facet = reflect.at_depth(ln.load_whole_wide(depths, at), is_upper, base)
        ln.store(x, at, ln.where(is_too_near, on_the_facet, reflect.in_the_cube(values, base)))
    return ln.where(good & ~is_too_near, 0.0, tau)


@jit
def project_rows(
    d: NDArray,
    parameters: Any,
    parity_base: Any,
    starts: NDArray,
    magnitudes: bool,
    at_most: bool,
    own_radius: bool,
    radii: NDArray,
    scratch: NDArray,
    taus: NDArray,
    out: NDArray,
) -> int:
    """As the kernels of `rows`, for all vectors of up to `LONGEST` entries.

    `parameters` is None for a set that has none, and `parity_base` for all but the parity polytope.
    """
    queues = _new_queues()
    queue_sizes = _new_queue_sizes()
    row_starts = _new_integers()
    row_lengths = _new_integers()
    lengths = _new_floats()
    per_lane = _new_floats()  # brings the radii, and takes the thresholds
    for queue in range(_QUEUES):
        queue_sizes[queue] = 0

    unsolved = 0
    for turn in range(taus.size + _QUEUES):
        # Find a group. Each vector has a turn to join the queue for its length, which is emptied once it is full.
        # After the last vector, each queue has a turn to be emptied as it is.
        queue = turn - taus.size
        if queue < 0:
            start, stop = span(starts, turn)
            if not 0 < stop - start <= LONGEST:
                taus[turn] = np.nan
                unsolved += start < stop  # an empty vector does not count
                continue
            queue = (stop - start - 1) // QUAD
            queues[queue * WIDE + queue_sizes[queue]] = turn
            queue_sizes[queue] += 1
            if queue_sizes[queue] < WIDE:
                continue
        rows = ln.window(queues, queue * WIDE, queue_sizes[queue])
        queue_sizes[queue] = 0
        if not rows.size:
            continue

        for lane in range(WIDE):
            row = rows[min(lane, rows.size - 1)]
            start, stop = span(starts, row)
            row_starts[lane] = start
            row_lengths[lane] = stop - start if lane < rows.size else 0
            lengths[lane] = row_lengths[lane]
            per_lane[lane] = radius_of(radii, row)
        group = _Group(row_starts, row_lengths, _buffers(scratch, (queue + 1) * QUAD))
        _into_lanes(d, group, group.buffers[_X], is_shared=False)

        length = ln.load_whole_wide(lengths, 0)
        radius = ln.load_whole_wide(per_lane, 0)
        if parameters is not None:
            tau = _project_with_parameters(
                d, parameters, group, length, radius, magnitudes, at_most, own_radius
            )
        elif parity_base is not None:
            tau = _project_onto_parity(group, length, parity_base)
        else:
            tau = _project_plain(group, length, radius, magnitudes, at_most, largest_in(d))

        if out.size == d.size:  # or else only the thresholds are wanted
            _out_of_lanes(group.buffers[_X], group, out)
        ln.store(per_lane, 0, tau)
        for lane in range(rows.size):
            taus[rows[lane]] = per_lane[lane]
            unsolved += math.isnan(per_lane[lane])
    return unsolved
