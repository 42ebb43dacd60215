"""The named methods that sort and scan, with a sample sort across the ranks.

NumPy sorts upward and the scans go downward, so what is sorted is the negated ratios, called *keys*.
"""

import math

import numpy as np
from numpy.typing import NDArray

from mpiproj.kernels import sorting as kernels
from mpiproj.parallel.team import Team
from mpiproj.solve.classic import Values

_RUN = 1 << 17
"""Entries that are sorted at once when they have masses. Reordering so few stays in the cache."""

_Splitter = tuple[float, int, int]
"""The entry at which a rank's share starts: its key, the rank that has it before the exchange, and its place there."""

_Scan = tuple[bool, float, float]
"""Of some ranks: whether a prefix has passed on any, the pivot of the last that has, and the largest ratio."""


def sort_scan(values: Values, radius: float, team: Team) -> float:
    """Sort, then test every prefix. Returns tau. Collective."""
    values = sample_sort(values, team)
    moment, mass = _sums_of_lower_ranks(values, team)
    passed, pivot = kernels.full_scan(values.ratios, values.masses, moment, mass, radius)
    return _last_passing_pivot(passed, pivot, values, team)


def sort_partial_scan(values: Values, radius: float, team: Team) -> float:
    """Sort, then sum only as far as prefixes pass. Returns tau. Collective."""
    values = sample_sort(values, team)
    moment, mass = _sums_of_lower_ranks(values, team)
    # A rank whose first prefix fails does no scan at all.
    first = values.pick(slice(1))
    passed, pivot = kernels.full_scan(first.ratios, first.masses, moment, mass, radius)
    if passed:
        tree = np.empty(values.size)
        passed, pivot = kernels.partial_scan(values.ratios, values.masses, moment, mass, radius, tree)
    return _last_passing_pivot(passed, pivot, values, team)


# The sort


def sample_sort(values: Values, team: Team) -> Values:
    """A copy of the values in descending order across the ranks, with at most twice its share on each. Collective."""
    keys = _sorted_keys(values)
    if team.size > 1:
        counts = _count_for_each_rank(keys.ratios, team)
        keys = Values(*team.exchange(keys.arrays, counts))
        keys = _merge_runs(keys)
    np.negative(keys.ratios, out=keys.ratios)
    return keys


def _sorted_keys(values: Values) -> Values:
    """This rank's keys in ascending order, with their masses."""
    keys = -values.ratios
    if values.masses is None:
        keys.sort()
        return Values(keys)
    masses = np.empty(keys.size)
    for start in range(0, keys.size, _RUN):
        run = slice(start, start + _RUN)
        order = np.argsort(keys[run])
        keys[run] = keys[run][order]
        masses[run] = values.masses[run][order]
    return _merge_runs(Values(keys, masses))


def _merge_runs(keys: Values) -> Values:
    """Sort keys that are made of a few ascending runs. They are overwritten."""
    later_starts = np.flatnonzero(keys.ratios[1:] < keys.ratios[:-1]) + 1
    edges = np.concatenate([[0], later_starts, [keys.size]])
    spare = keys.empty_like()
    while edges.size > 2:
        kernels.merge_pairs(keys.ratios, keys.masses, edges, spare.ratios, spare.masses)
        keys, spare = spare, keys
        edges = np.append(edges[:-1:2], edges[-1])  # every other start, and the end
    return keys


def _choose_splitters(keys: NDArray, team: Team) -> list[_Splitter]:
    """A splitter for each rank but the first, from a sample of all ranks' sorted keys; or none if there are no keys.

    With samples `stride` apart on each rank, a splitter is off by under ``stride * ranks`` entries: half a share.
    Collective.
    """
    total = team.combine(keys.size)
    stride = max(1, total // (2 * team.size**2))
    places = np.arange(stride - 1, keys.size, stride)
    sample_keys, sample_ranks, sample_places = team.gather(
        [keys[places], np.full(places.size, team.rank), places]
    )

    def choose() -> list[_Splitter]:
        if not sample_keys.size:
            return []
        order = np.argsort(sample_keys, kind="stable")  # equal keys stay in order of rank and place
        chosen = order[np.arange(1, team.size) * order.size // team.size]
        return [(sample_keys.item(k), sample_ranks.item(k), sample_places.item(k)) for k in chosen]

    return team.decide(choose)


def _count_for_each_rank(keys: NDArray, team: Team) -> NDArray:
    """How many of this rank's sorted keys go to each rank. Collective."""
    edges = np.full(team.size + 1, keys.size)
    edges[0] = 0
    # Equal keys are ordered by rank and then by place, so that they too are shared out evenly.
    for receiver, (key, owner, place) in enumerate(_choose_splitters(keys, team), start=1):
        if team.rank < owner:
            edges[receiver] = np.searchsorted(keys, key, side="right")
        elif team.rank == owner:
            edges[receiver] = place
        else:
            edges[receiver] = np.searchsorted(keys, key, side="left")
    return np.diff(edges)


# The scan across ranks


def _sums_of_lower_ranks(values: Values, team: Team) -> tuple[float, float]:
    """The moment and the mass of the values that come before this rank's. Collective."""
    if team.size == 1:
        return 0.0, 0.0
    ratios, masses = values
    with np.errstate(all="ignore"):
        own_moment = ratios.sum() if masses is None else np.einsum("i,i->", ratios, masses)
        own_mass = ratios.size if masses is None else masses.sum()
    moment, mass = team.sum_before(np.array([own_moment, own_mass], np.float64)).tolist()
    return moment, mass


def _join_scans(earlier: _Scan, later: _Scan) -> _Scan:
    earlier_passed, earlier_pivot, earlier_largest = earlier
    later_passed, later_pivot, later_largest = later
    pivot = later_pivot if later_passed else earlier_pivot
    return earlier_passed or later_passed, pivot, max(earlier_largest, later_largest)


def _last_passing_pivot(passed: bool, pivot: float, values: Values, team: Team) -> float:
    """The pivot of the last rank on which a prefix has passed, given this rank's scan. Collective."""
    own_largest = float(values.ratios[0]) if values.size else -math.inf
    any_passed, tau, largest = team.combine((passed, pivot, own_largest), _join_scans)
    return tau if any_passed else largest  # if rounding let none pass, the largest ratio is as good
