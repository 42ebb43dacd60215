"""The loops of the named methods that do not sort: pivot and partition, Michelot's, Condat's, and buckets.

They take `ratios` ``d / w`` and `masses` ``w * w``, which is None when all are 1. Each looks for the tau with
``sum(masses * max(ratios - tau, 0)) == radius``. A set of entries has a *moment* ``sum(masses * ratios)``, a *mass*
``sum(masses)`` and a *pivot* ``(moment - radius) / mass``. No set's pivot is over tau, and that of the active entries
is tau. So an entry that is not over some set's pivot can be dropped.

All is in plain floating point. The loops end whatever rounding does; an estimate that it has spoiled is put right by
the finish.
"""

import numpy as np
from numpy.typing import NDArray

from mpiproj.kernels import lanes as ln
from mpiproj.kernels.compiler import inline, jit
from mpiproj.kernels.lanes import BLOCK
from mpiproj.kernels.sample import next_random

_PATIENCE = 4
"""The poor random pivots that the median rule puts up with in one selection."""

BUCKETS = 256
"""Their table of 8 KB stays in the fastest cache."""

# The table has a row for each bucket, with these columns.
_MOMENT, _MASS, _LOWEST, _HIGHEST, BUCKET_COLUMNS = range(5)


# Entries


@inline
def mass_at(masses: NDArray | None, i: int) -> float:
    """The mass of an entry."""
    return 1.0 if masses is None else masses[i]


@inline
def copy_entry(
    ratios: NDArray, masses: NDArray | None, i: int, to_ratios: NDArray, to_masses: NDArray | None, j: int
) -> None:
    """Copy entry i to position j of the same arrays, or of others."""
    to_ratios[j] = ratios[i]
    if to_masses is not None:
        to_masses[j] = mass_at(masses, i)


@inline
def _swap(ratios: NDArray, masses: NDArray | None, i: int, j: int) -> None:
    ratios[i], ratios[j] = ratios[j], ratios[i]
    if masses is not None:
        masses[i], masses[j] = masses[j], masses[i]


# Pivot and partition


@inline
def _partition(
    ratios: NDArray, masses: NDArray | None, start: int, stop: int, pivot: float
) -> tuple[int, int]:
    """Order a range as less, equal, greater, and return where the equal entries start and stop."""
    equal_start = start
    for i in range(start, stop):  # swapping every entry costs less than a branch that cannot be predicted
        is_less = ratios[i] < pivot
        _swap(ratios, masses, i, equal_start)
        equal_start += is_less
    equal_stop = equal_start
    for i in range(equal_start, stop):
        if not ratios[i] > pivot:
            _swap(ratios, masses, i, equal_stop)
            equal_stop += 1
    return equal_start, equal_stop


@inline
def _move_medians_to_front(ratios: NDArray, masses: NDArray | None, start: int, groups: int) -> None:
    """Sort so many groups of five from `start` on, by insertion, and put their medians first."""
    for group in range(groups):
        first = start + 5 * group
        for i in range(first + 1, first + 5):
            for j in range(i, first, -1):
                if ratios[j] < ratios[j - 1]:
                    _swap(ratios, masses, j, j - 1)
        _swap(ratios, masses, start + group, first + 2)


@jit
def select(ratios: NDArray, masses: NDArray | None, start: int, stop: int, k: int, patience: int) -> float:
    """The ratio that sorting the range would put at position k, in linear time even in the worst case.

    Pivots are medians of three random entries until `patience` of them have left over three quarters of the
    range; from then on each is the median of the medians of five. The range is reordered.
    """
    random_state = 1
    while True:
        size = stop - start
        if patience > 0 or size < 10:
            random_state, first = next_random(random_state, size)
            random_state, second = next_random(random_state, size)
            random_state, third = next_random(random_state, size)
            low = min(ratios[start + first], ratios[start + second])
            high = max(ratios[start + first], ratios[start + second])
            pivot = max(low, min(high, ratios[start + third]))
        else:
            groups = size // 5
            _move_medians_to_front(ratios, masses, start, groups)
            pivot = select(ratios, masses, start, start + groups, start + groups // 2, patience)
        equal_start, equal_stop = _partition(ratios, masses, start, stop, pivot)
        if equal_start <= k < equal_stop:
            return pivot
        if k < equal_start:
            stop = equal_start
        else:
            start = equal_stop
        if 4 * (stop - start) > 3 * size:
            patience -= 1


@jit
def pivot_and_partition(ratios: NDArray, masses: NDArray | None, radius: float, median: bool) -> float:
    """Split the undecided entries at a random one, or at their `median`, and settle one side. Returns tau."""
    # The entries from `stop` on are active, and have this moment and mass. Those before `start` are not.
    start: int = np.int64(0)  # type: ignore[assignment]  # numba would compile the callees anew for a literal
    stop = ratios.size
    moment = mass = 0.0
    random_state = 1
    split = np.nan
    while start < stop:
        if median:
            middle = (start + stop) // 2
            split = select(ratios, masses, start, stop, middle, np.int64(_PATIENCE))  # type: ignore[arg-type]
        else:
            random_state, place = next_random(random_state, stop - start)
            split = ratios[start + place]
        equal_start, equal_stop = _partition(ratios, masses, start, stop, split)
        new_moment = moment
        new_mass = mass
        for i in range(equal_start, stop):
            new_moment += mass_at(masses, i) * ratios[i]
            new_mass += mass_at(masses, i)
        # The entries that equal the split are settled either way, so the range always shrinks.
        if (new_moment - radius) / new_mass < split:  # so is tau: all from the split on are active
            moment = new_moment
            mass = new_mass
            stop = equal_start
        else:
            start = equal_stop
    return (
        (moment - radius) / mass if mass else split
    )  # if none is active, the last split is the largest ratio


# Michelot's method


@jit
def michelot_pass(ratios: NDArray, masses: NDArray | None, size: int, radius: float) -> tuple[float, int]:
    """The pivot of the first `size` entries, and the number over it, which are moved to the front."""
    moment = mass = 0.0
    for i in range(size):
        moment += mass_at(masses, i) * ratios[i]
        mass += mass_at(masses, i)
    pivot = (moment - radius) / mass
    kept = 0
    for i in range(size):  # with no branch: an entry that is not kept is overwritten by the next
        is_over = ratios[i] > pivot
        copy_entry(ratios, masses, i, ratios, masses, kept)
        kept += is_over
    return pivot, kept


@jit
def michelot(ratios: NDArray, masses: NDArray | None, radius: float) -> float:
    """Drop what is not over the pivot of all that remains, until nothing drops or nothing is left. Returns tau."""
    size = ratios.size
    while True:
        pivot, kept = michelot_pass(ratios, masses, size, radius)
        if kept in (0, size):
            return pivot
        size = kept


# Condat's method. Its running `net_moment` is a moment less the radius.


@jit
def condat_filter(
    ratios: NDArray, masses: NDArray | None, radius: float, to_ratios: NDArray, to_masses: NDArray | None
) -> int:
    """Read the entries once, write a superset of the active ones to `to_ratios` and `to_masses`, and return its size.

    The waiting list lies before the current set in the same arrays, so setting the set aside costs nothing.
    """
    copy_entry(ratios, masses, 0, to_ratios, to_masses, 0)
    waiting = 0
    size = 1
    net_moment = mass_at(masses, 0) * ratios[0] - radius
    mass = mass_at(masses, 0)
    pivot = net_moment / mass
    for start in range(0, ratios.size, BLOCK):
        ln.prefetch_block(ratios, start)
        lanes_over = ln.load_block(ratios, start, pivot) > pivot
        if not lanes_over:
            continue
        for i in range(max(start, 1), min(start + BLOCK, ratios.size)):
            if ratios[i] > pivot:
                own_mass = mass_at(masses, i)
                net_moment += own_mass * ratios[i]
                mass += own_mass
                # If this entry alone has as high a pivot, the set waits, and a new one starts with this entry.
                if not net_moment / mass > ratios[i] - radius / own_mass:
                    waiting = size
                    net_moment = own_mass * ratios[i] - radius
                    mass = own_mass
                pivot = net_moment / mass
                copy_entry(ratios, masses, i, to_ratios, to_masses, size)
                size += 1

    # The waiting entries that are over the pivot join the set.
    kept = 0
    for i in range(size):
        if i >= waiting or to_ratios[i] > pivot:
            if i < waiting:
                net_moment += mass_at(to_masses, i) * to_ratios[i]
                mass += mass_at(to_masses, i)
                pivot = net_moment / mass
            copy_entry(to_ratios, to_masses, i, to_ratios, to_masses, kept)
            kept += 1
    return kept


@jit
def condat_sweeps(
    ratios: NDArray, masses: NDArray | None, radius: float, most_sweeps: int
) -> tuple[float, int]:
    """Drop the entries that are not over the pivot, and raise it at each removal, until a sweep drops nothing.

    Returns the pivot and the number of entries that are left, which are moved to the front.
    """
    size = ratios.size
    pivot = -np.inf
    for _ in range(most_sweeps):
        net_moment = -radius
        mass = 0.0
        for i in range(size):  # summed afresh, so that one sweep's drift does not pass to the next
            net_moment += mass_at(masses, i) * ratios[i]
            mass += mass_at(masses, i)
        pivot = net_moment / mass
        kept = 0
        for i in range(size):
            # Whatever rounding does, the set keeps an entry and a positive mass.
            if ratios[i] <= pivot and (kept or i + 1 < size) and mass > mass_at(masses, i):
                net_moment -= mass_at(masses, i) * ratios[i]
                mass -= mass_at(masses, i)
                pivot = net_moment / mass
            else:
                copy_entry(ratios, masses, i, ratios, masses, kept)
                kept += 1
        if kept == size:
            break
        size = kept
    return pivot, size


# Buckets


@inline
def _fill_buckets(
    ratios: NDArray, masses: NDArray | None, size: int, high: float, width: float, table: NDArray
) -> None:
    """Sum up the first `size` entries by bucket, from `high` down over `width`. If that is inf, all share the first."""
    for k in range(BUCKETS):
        table[k, _MOMENT] = 0.0
        table[k, _MASS] = 0.0
        table[k, _LOWEST] = np.inf
        table[k, _HIGHEST] = -np.inf
    for i in range(size):
        k = 0
        if width < np.inf:
            k = min(BUCKETS - 1, int(BUCKETS * ((high - ratios[i]) / width)))
        table[k, _MOMENT] += mass_at(masses, i) * ratios[i]
        table[k, _MASS] += mass_at(masses, i)
        lowest = min(table[k, _LOWEST], ratios[i])
        highest = max(table[k, _HIGHEST], ratios[i])
        table[k, _LOWEST] = lowest
        table[k, _HIGHEST] = highest


@jit
def bucket(ratios: NDArray, masses: NDArray | None, radius: float, table: NDArray) -> float:
    """Spread the undecided entries over buckets of equal width, and go on in the one that holds tau. Returns tau.

    `table` is scratch, with `BUCKETS` rows and `BUCKET_COLUMNS` columns.
    """
    size = ratios.size
    moment = mass = 0.0  # of the entries that are known to be active
    low = high = ratios[0]
    for i in range(size):
        low = min(low, ratios[i])
        high = max(high, ratios[i])
    while True:
        width = high - low
        if not 0 < width < np.inf:  # all are equal, or their range overflows: a single bucket
            width = np.inf
        _fill_buckets(ratios, masses, size, high, width, table)

        # Take whole buckets as active, from the top down.
        for k in range(BUCKETS):
            own_moment = table[k, _MOMENT]
            own_mass = table[k, _MASS]
            low = table[k, _LOWEST]
            high = table[k, _HIGHEST]
            if own_mass == 0:
                continue
            if mass and (moment - radius) / mass >= high:  # nothing is active from this bucket on
                return (moment - radius) / mass
            if width < np.inf and not (moment + own_moment - radius) / (mass + own_mass) < low:
                break  # tau lies in this bucket
            moment += own_moment
            mass += own_mass
        else:  # all are active
            return (moment - radius) / mass

        kept = 0
        for i in range(size):
            is_inside = (ratios[i] >= low) & (ratios[i] <= high)
            copy_entry(ratios, masses, i, ratios, masses, kept)
            kept += is_inside
        size = kept
