"""From a sample of d to a bracket that probably holds tau. Only the speed depends on this, never the result."""

import dataclasses
import functools
import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.kernels import newton
from mpiproj.kernels.limits import HEAVIEST, LIGHTEST
from mpiproj.kernels.rebuild import rebuild
from mpiproj.methods.auto.sums import Bracket
from mpiproj.methods.problem import Line, Problem, rounded
from mpiproj.parallel.team import Team
from mpiproj.vectors.blocks import Block, Chunk

_SIGMAS = 3.5
_LARGEST = 1 << 20
_MARGIN = 12
"""A bracket reaches this many sample entries further on each side, for what the noise estimate cannot see."""


class Anchor(NamedTuple):
    """A point at which a pass has measured by how much the sum exceeds the radius."""

    t: float
    excess: Fraction


def sample_sizes(block: Block) -> list[int]:
    """The sizes of sample to try in turn. From a file the cost is in the number of runs, not their length."""
    least = 1 << 16 if block.on_disk else 1 << 14
    first = min(max(block.size >> 12, min(block.size >> 3, least)), _LARGEST)
    return [first] if block.grain > 1 else sorted({min(first << k, _LARGEST) for k in (0, 2, 4)})


def _plan(block: Block, wanted: int) -> tuple[NDArray, int]:
    """Global positions to sample, in equal groups of neighbours, and the size of a group."""
    size, grain = block.size, block.grain
    if grain > 1:  # whole compressed pieces, at most one in sixteen
        groups = min(size // grain // 16, 256)
        group = min(wanted // max(groups, 1), grain)
        within = np.arange(group) * grain // max(group, 1)
    else:
        group = max(wanted >> 12, 16) if block.on_disk else 4
        groups, within = wanted // group, np.arange(group)
    if groups < 8:
        return np.empty(0, np.int64), 1
    span = grain if grain > 1 else group
    cells = size // span / groups
    first = (np.arange(groups) * cells).astype(np.int64)
    first += np.random.default_rng(0).integers(0, int(cells), groups)
    return (first[:, None] * span + within).ravel(), group


class Sample:
    """Entries of which each stands for `scale` entries of a problem, beside a line for those already summed."""

    def __init__(
        self, chunk: Chunk, problem: Problem, line: Line, scale: float = 1.0, group: int = 1
    ) -> None:
        self.problem, self.line, self.scale, self.group = problem, line, scale, group
        d, w, lower, upper = (None if array is None else array.astype(np.float64) for array in chunk)
        assert d is not None
        if problem.magnitudes:
            np.abs(d, out=d)
        unusable = ~np.isfinite(d)
        if w is not None:
            unusable |= ~((w >= LIGHTEST) & (w <= HEAVIEST))
            w[unusable] = 1.0
        d[unusable] = -np.inf
        self.chunk = Chunk(d, w, lower, upper).frozen()

    @classmethod
    def draw(
        cls, block: Block, problem: Problem, line: Line, team: Team, scale: float = 1.0, size: int = 0
    ) -> "Sample":
        """Gather a sample of a block on rank 0. Collective."""
        places, group = _plan(block, size or sample_sizes(block)[0])
        mine = places[slice(*np.searchsorted(places, [block.offset, block.offset + block.length]))]
        chunk = block.take(mine - block.offset).gather(team)
        return cls(chunk, problem, line, scale * max(block.size / max(places.size, 1), 2), group)

    @functools.cached_property
    def kinks(self) -> NDArray:
        """The values of t at which an entry meets a bound, in ascending order."""
        d, w, lower, upper = self.chunk
        with np.errstate(all="ignore"):
            gaps = [d] if lower is None or upper is None else [d - lower, d - upper]
            kinks = np.sort(np.concatenate([gap if w is None else gap / w for gap in gaps]))
        return kinks[np.searchsorted(kinks, -np.inf, "right") : np.searchsorted(kinks, np.inf)]

    def _terms(self, t: float) -> NDArray:
        """What each entry adds to the sum at t."""
        d, w, lower, upper = self.chunk
        v = np.empty(d.size)
        rebuild(d, w, lower, upper, False, np.array([t]), v)
        return v if w is None else v * w

    def _root(self, target: float, origin: float, start: float) -> float:
        """The t at which the sample's sum, with its share of the line's change from `origin`, is `target`."""
        d, w, lower, upper = self.chunk
        line_slope = rounded(self.line.slope) / self.scale
        if not math.isfinite(target) or (target <= 0 and not line_slope and lower is None):
            return -math.inf if target > 0 else math.inf
        terms = np.empty(newton.MOST_TERMS)
        newton.solve(d.copy(), w, lower, upper, target, start, False, line_slope, origin, terms)
        return float(terms[0])

    def _estimate(
        self, low: float, high: float, anchor: Anchor | None, trim: bool = True
    ) -> tuple[float, float]:
        """The range of t in which the sample puts tau."""
        origin = anchor.t if anchor else next((end for end in (high, low) if math.isfinite(end)), 0.0)
        if anchor:
            known = self._terms(origin)
            target = float(known.sum()) - rounded(anchor.excess) / self.scale
        else:
            target = rounded(Fraction(self.problem.radius) - self.line.at(origin)) / self.scale
        guess = self._root(target, origin, float(self.kinks[self.kinks.size // 2]))
        if self.scale == 1 or not math.isfinite(guess):
            return guess, guess
        terms = self._terms(guess) - known if anchor else self._terms(guess)
        sums = sum(terms[k :: self.group] for k in range(self.group)) if self.group <= 4 else None
        steps = np.diff(terms.reshape(-1, self.group).sum(axis=1) if sums is None else sums)
        unit = float(np.abs(steps).max(initial=0))
        noise = _SIGMAS * unit * math.sqrt(np.square(steps / unit).sum() / 2) if unit else 0.0
        first, last = self._root(target + noise, origin, guess), self._root(target - noise, origin, guess)
        if (
            trim
            and noise > target / 4 > 0
            and not (anchor or self.problem.bounded)
            and self.kinks.size > 4 * _MARGIN
        ):
            # Heavy tails. Cutting them off lowers the sum, and with it tau, but lowers the noise far more.
            d, w, _, _ = self.chunk
            cut = Chunk(np.minimum(d, self.kinks[-_MARGIN] * (1.0 if w is None else w)), w)
            tame = Sample(
                cut, dataclasses.replace(self.problem, magnitudes=False), self.line, self.scale, self.group
            )
            first = max(first, tame._estimate(low, high, None, trim=False)[0])
        return first, last

    def bracket(self, low: float, high: float, anchor: Anchor | None) -> Bracket:
        """A likely bracket within the certain one. It ends on sample values, so that ties stay outside."""
        kinks = self.kinks[np.searchsorted(self.kinks, low, "right") : np.searchsorted(self.kinks, high)]
        if not kinks.size:
            return Bracket(low, high)
        with np.errstate(all="ignore"):
            first, last = sorted(self._estimate(low, high, anchor))
        margin = 1 if self.scale == 1 else _MARGIN
        below = int(np.searchsorted(kinks, first)) - margin
        above = int(np.searchsorted(kinks, last)) + margin - 1
        tie = math.nan
        if self.scale > 1 and not self.problem.bounded:
            few = max(self.chunk.d.size >> 8, 2 * margin)
            inner = _between(kinks, below, above)
            tie, count = _commonest(kinks[inner])
            if (
                count < few
                and above < kinks.size
                and _commonest(kinks[inner.stop :][: 2 * few])[1] >= 2 * few
            ):
                # Counting a common value is cheaper than summing it, and unseen entries may push tau past it.
                tie, end = float(kinks[above]), int(np.searchsorted(kinks, kinks[above], "right"))
                count, above = end - inner.stop, end + margin
            tie, count = (tie, count) if count >= few else (math.nan, 0)
            if kinks.size - inner.start - count <= few:
                above = kinks.size  # few enough are active to keep them all
        ends = float(kinks[below]) if below >= 0 else low, float(kinks[above]) if above < kinks.size else high
        if self.scale == 1 and not self.problem.is_exact:  # these kinks are rounded: stay clear of them
            inner_ends = tuple(
                end + side * 2 * math.ulp(end) for end, side in zip(ends, (1, -1), strict=True)
            )
            ends = (inner_ends[0], inner_ends[1]) if inner_ends[0] < inner_ends[1] else ends
        if self.problem.bounded:  # sums taken at the kinks of huge bounds would be all rounding
            far = 1e6 * (self._largest_ratio() + abs(first) + abs(last)) or math.inf
            ends = (
                max(ends[0], -far) if below >= 0 else low,
                min(ends[1], far) if above < kinks.size else high,
            )
        return Bracket(*ends, tie)

    @np.errstate(all="ignore")
    def _largest_ratio(self) -> float:
        d, w, _, _ = self.chunk
        return float(np.abs(d if w is None else d / w).max(initial=0, where=d > -np.inf))

    def inside(self, bracket: Bracket) -> float:
        """About how many entries a pass with this bracket would keep."""
        low, tie = np.searchsorted(self.kinks, [bracket.low, bracket.tie], "right")
        before_tie, before_high = np.searchsorted(self.kinks, [bracket.tie, bracket.high])
        return float(before_high - low - (tie - before_tie)) * self.scale

    def median(self, low: float, high: float) -> float:
        """A pivot with about half of a range's kinks on each side."""
        near = self.kinks[(self.kinks >= low - 4 * math.ulp(low)) & (self.kinks <= high + 4 * math.ulp(high))]
        return float(near[near.size // 2]) if near.size else newton.middle_float(low, high)


def _between(kinks: NDArray, below: int, above: int) -> slice:
    """The kinks strictly between two of them; a position off the array stands for no limit."""
    start = int(np.searchsorted(kinks, kinks[below], "right")) if below >= 0 else 0
    return slice(start, int(np.searchsorted(kinks, kinks[above])) if above < kinks.size else kinks.size)


def _commonest(ascending: NDArray) -> tuple[float, int]:
    """The commonest value of a sorted array, and its count."""
    if not ascending.size:
        return math.nan, 0
    edges = np.concatenate([[0], np.flatnonzero(ascending[1:] != ascending[:-1]) + 1, [ascending.size]])
    longest = np.diff(edges).argmax()
    return float(ascending[edges[longest]]), int(edges[longest + 1] - edges[longest])
