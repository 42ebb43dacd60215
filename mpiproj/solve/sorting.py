"""Sort and scan, with a sample sort across the ranks."""

import math

import numpy as np

from mpiproj.kernels import sorting as sorting_kernels
from mpiproj.kernels.sorting import merge_pairs
from mpiproj.parallel.team import Team
from mpiproj.solve.classic import Values

_RUN = 1 << 17


def _merged(keys: Values) -> Values:
    """Sort keys that are made of a few ascending runs."""
    edges = np.concatenate([[0], np.flatnonzero(keys.r[1:] < keys.r[:-1]) + 1, [keys.r.size]])
    spare = Values(*map(np.empty_like, keys.arrays))
    while edges.size > 2:
        merge_pairs(*keys, edges, *spare)
        keys, spare, edges = spare, keys, np.append(edges[:-1:2], edges[-1])
    return keys


def _sorted_keys(values: Values) -> Values:
    """The negated values in ascending order. With masses, sort runs that fit the cache, and merge them."""
    r = -values.r
    if values.m is None:
        r.sort()
        return Values(r)
    m = np.empty(r.size)
    for start in range(0, r.size, _RUN):
        run = slice(start, start + _RUN)
        order = np.argsort(r[run])
        r[run], m[run] = r[run][order], values.m[run][order]
    return _merged(Values(r, m))


def _counts(keys: np.ndarray, team: Team) -> np.ndarray:
    """How many of this rank's sorted keys go to each rank.

    Equal keys are ordered by rank and then position, so that they too are shared out evenly. With samples
    `stride` apart on each rank, a splitter is off by under ``stride * ranks`` entries: half a share.
    """
    stride = max(1, team.combine(keys.size) // (2 * team.size**2))
    places = np.arange(stride - 1, keys.size, stride)
    sample = team.gather([keys[places], np.full(places.size, team.rank), places])

    def choose() -> list[tuple[float, int, int]]:
        order = np.argsort(sample[0], kind="stable")
        chosen = order[np.arange(1, team.size) * order.size // team.size] if order.size else order
        return list(zip(*(array[chosen].tolist() for array in sample), strict=True))

    cuts = [
        place
        if rank == team.rank
        else int(np.searchsorted(keys, key, "right" if team.rank < rank else "left"))
        for key, rank, place in team.decide(choose)
    ]
    return np.diff([0, *cuts, *[keys.size] * (team.size - len(cuts))])


def sample_sort(values: Values, team: Team) -> Values:
    """The values in descending order across the ranks, with at most twice its share on each."""
    keys = _sorted_keys(values)
    if team.size > 1:
        keys = Values(*team.exchange(keys.arrays, _counts(keys.r, team)))
        keys = _merged(keys)
    np.negative(keys.r, out=keys.r)
    return keys


def _sums_before(values: Values, team: Team) -> list[float]:
    if team.size == 1:
        return [0.0, 0.0]
    r, m = values
    with np.errstate(all="ignore"):
        sums = [r.sum(), r.size] if m is None else [np.einsum("i,i->", r, m), m.sum()]
    return team.sum_before(np.array(sums, np.float64)).tolist()


def _last_found(found: tuple[bool, float], values: Values, team: Team) -> float:
    """The pivot of the last rank that has one. If rounding left none, the largest value is as good."""
    mine = (*found, float(values.r[0]) if values.r.size else -math.inf)
    passed, tau, top = team.combine(mine, lambda a, b: (*(b if b[0] else a)[:2], max(a[2], b[2])))
    return tau if passed else top


def sort_scan(values: Values, radius: float, team: Team) -> float:
    """Sort, then test every prefix."""
    values = sample_sort(values, team)
    moment, weight = _sums_before(values, team)
    return _last_found(sorting_kernels.full_scan(*values, moment, weight, radius), values, team)


def sort_partial_scan(values: Values, radius: float, team: Team) -> float:
    """Sort, then sum only as far as prefixes pass. A rank whose first prefix fails does no scan at all."""
    values = sample_sort(values, team)
    moment, weight = _sums_before(values, team)
    found = False, 0.0
    if sorting_kernels.full_scan(*values.pick(slice(1)), moment, weight, radius)[0]:
        found = sorting_kernels.partial_scan(*values, moment, weight, radius, np.empty(values.r.size))
    return _last_found(found, values, team)
