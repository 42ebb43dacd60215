"""The optimality conditions of a projection, checked with NumPy and none of the methods' code.

v is the projection if it is feasible and one tau explains all of ``d - v``. An entry over its lower bound
caps tau at ``(d - v) / w``, and one under its upper bound floors it there; so the check is that the highest
floor is not over the lowest cap. Both are taken relative to the recorded tau, which keeps their digits.

Everything is done for the rows of matrices. One long vector is one row, which comes a piece at a time.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.blocks import Block
from mpiproj.parallel.team import Team
from mpiproj.sets.description import Description
from mpiproj.sets.parity import Reflection

_EPS = 2.0**-52
_NOWHERE = 2**63 - 1


class Piece(NamedTuple):
    """Columns from `start` on of the inputs and of the claimed result. A parameter may have one row for all."""

    start: int
    v: Any
    d: Any
    w: Any = None
    lower: Any = None
    upper: Any = None
    center: Any = None


class _Findings(NamedTuple):
    """For each row: the first entry that is wrong by itself; some maxima, with their entries; some sums."""

    wrong: NDArray
    peaks: NDArray
    places: NDArray
    sums: NDArray

    def merge(self, other: "_Findings") -> "_Findings":
        higher = other.peaks > self.peaks
        peaks, places = np.maximum(self.peaks, other.peaks), np.where(higher, other.places, self.places)
        return _Findings(np.minimum(self.wrong, other.wrong), peaks, places, self.sums + other.sums)


Sweep = Callable[[Callable[[Piece], _Findings]], _Findings]
"""Examines all pieces."""

_Condition = tuple[NDArray, Callable[[int], str]]
"""The rows that break it, and words for one of them."""


def first_broken(conditions: Sequence[_Condition]) -> tuple[int, str] | None:
    """The first row that breaks a condition, and the words of the first that it breaks."""
    broken = [(int(rows.argmax()), k) for k, (rows, _) in enumerate(conditions) if rows.any()]
    row, which = min(broken, default=(-1, -1))
    return (row, conditions[which][1](row)) if broken else None


def _halves(x: NDArray) -> tuple[NDArray, NDArray]:
    head = (x.view(np.int64) & -(1 << 27)).view(np.float64)
    return head, x - head


def _less(d: NDArray, tau: NDArray, w: NDArray) -> NDArray:
    """``d - tau * w`` without the product's rounding, which would swamp v when d is large."""
    (a, b), (c, e) = _halves(tau), _halves(w)
    product = tau * w
    error = (((a * c - product) + a * e) + b * c) + b * e
    return (d - product) - np.where(np.isfinite(product), error, 0)


def _found(wrong: NDArray, peaks: list[NDArray], terms: list[Any], places: NDArray) -> _Findings:
    """The findings in matrices whose columns are at these places."""
    first = np.where(wrong.any(axis=1), places[wrong.argmax(axis=1)], _NOWHERE)
    sums = np.array([np.broadcast_to(term, wrong.shape).sum(axis=1, dtype=np.float64) for term in terms])
    return _Findings(
        first,
        np.array([each.max(axis=1) for each in peaks]),
        np.array([places[each.argmax(axis=1)] for each in peaks]),
        sums,
    )


def _places(piece: Piece) -> NDArray:
    return piece.start + np.arange(piece.d.shape[1])


class Claim(NamedTuple):
    """What a result says of each row, and the row's radius."""

    taus: NDArray
    radii: NDArray
    stored: NDArray
    """About how many entries share the radius."""
    dtype: np.dtype
    blank: float = np.nan
    """What stands for NaN: 0 in a sparse result."""


class Checker:
    """Holds the rows of a result to the conditions."""

    def __init__(self, onto: Description, claim: Claim, sweep: Sweep) -> None:
        self.onto, self.claim, self._all_pieces, self.limits = onto, claim, sweep, np.finfo(claim.dtype)
        self.skipped, self.rtol = np.isnan(claim.taus), 1e-6 if self.limits.bits == 32 else 1e-13
        self.taus, self.radii = (
            np.where(self.skipped, 0.0, claim.taus),
            np.broadcast_to(claim.radii, claim.taus.shape),
        )
        self.is_slack = (self.taus == 0) & onto.at_most
        # A radius that does not bind says nothing of the result's size.
        self.shared_error = (
            self.rtol * np.where(self.is_slack, 0, np.abs(self.radii)) / np.maximum(claim.stored, 1)
        )

    def _without_missing(self, piece: Piece) -> Piece:
        """Missing entries become ones that can take no share, and that have none."""
        if self.onto.nan_policy == "raise" or not (missing := np.isnan(piece.d)).any():
            return piece
        base = self.onto.steps.base if isinstance(self.onto.steps, Reflection) else 0.0
        neutral = base, -np.inf if self.onto.takes_minus_infinity else 0.0, 1.0, 0.0, 0.0, 0.0
        arrays = (
            each if each is None else np.where(missing, x, each)
            for each, x in zip(piece[1:], neutral, strict=True)
        )
        return Piece(piece.start, *arrays)

    def _sweep(self, examine: Callable[[Piece], _Findings]) -> _Findings:
        return self._all_pieces(lambda piece: examine(self._without_missing(piece)))

    def _examine(self, piece: Piece, slack: Any = 0.0) -> _Findings:
        places, tau = _places(piece), self.taus[:, None]
        _, v, d, w, lower, upper, center = piece
        if (
            len(d) == 1 and lower is None and np.ndim(slack) == 0
        ):  # a zero whose d is well under the threshold is right
            safe = tau - 1e-9 * np.abs(tau)
            doubtful = ~(d < safe if w is None else (d < safe * w) & (w > 0))[0] | (v[0] != 0)
            doubtful[0] = True
            places, v, d, w = (
                places[doubtful],
                v[:, doubtful],
                d[:, doubtful],
                w if w is None else w[:, doubtful],
            )
        d, v, w = d.astype(np.float64), v.astype(np.float64), np.ones((1, 1)) if w is None else w
        lower, upper = (0.0, np.inf) if lower is None else (lower, upper)
        slack = slack + self.rtol * np.abs(v) + float(self.limits.tiny)
        wrong = ~((v >= lower - slack) & (v <= upper + slack) & np.isfinite(v) & (d < np.inf) & (w >= 0))
        wrong |= (w == 0) & (np.abs(v - np.clip(d, lower, upper)) > slack)
        wrong |= (d == -np.inf) & (v != 0)
        x, live = _less(d, tau, w), (w > 0) & (d > -np.inf)
        noise = (
            slack
            + self.shared_error[:, None] / w
            + 4 * _EPS * np.minimum(np.abs(x), 1e308)
            + 2.0**-100 * np.abs(d)
        )
        floors = np.where(live & (v < upper - slack), (x - v - noise) / w, -np.inf)
        caps = np.where(live & (v > lower + slack), (v - x - noise) / w, -np.inf)
        heights, sizes = (v, np.abs(v)) if center is None else (v - lower, np.abs(v) + np.abs(lower))
        return _found(wrong, [floors, caps], [w * heights, w * sizes, w], places)

    def _examine_magnitudes(self, piece: Piece) -> _Findings:
        moduli, shrunk = np.abs(piece.d), np.abs(piece.v)
        turned = (np.abs(piece.v / shrunk - piece.d / moduli) > 8 * self.limits.eps) & (
            shrunk > self.limits.tiny
        )
        return self._examine(piece._replace(v=np.where(turned, np.nan, shrunk), d=moduli))

    def _examine_about_a_center(self, piece: Piece) -> _Findings:
        """Mirrored so that d lies over the centre, which is then the lower bound."""
        over = piece.d >= piece.center
        v, d, lower = (np.where(over, each, -each) for each in (piece.v, piece.d, piece.center))
        return self._examine(
            piece._replace(v=v, d=d, lower=lower, upper=np.where(over, piece.upper, -piece.lower))
        )

    def _conditions(self, findings: _Findings, slack: Any = 0.0) -> list[_Condition]:
        (total, size, weight), (floor, cap), places = (
            findings.sums,
            findings.peaks * [[1], [-1]],
            findings.places,
        )
        taus, radii = self.taus, self.radii
        miss = np.where(self.is_slack, total - radii, np.abs(total - radii))
        allowed = slack + self.rtol * np.maximum(size, np.abs(radii)) + weight * float(self.limits.tiny)
        rounding = 2 * np.abs(np.spacing(taus))
        return [
            (
                findings.wrong != _NOWHERE,
                lambda k: f"the entry at index {findings.wrong[k]} is not one that this input and set allow",
            ),
            (
                ~(miss <= allowed),
                lambda k: f"the weighted sum is {total[k]:.16g}, not the radius {radii[k]:.16g}",
            ),
            (
                ~(floor <= cap),
                lambda k: (
                    f"no one threshold explains the entries at indices {places[0, k]} and {places[1, k]}"
                ),
            ),
            (
                ~((floor <= rounding) & (cap >= -rounding)),
                lambda k: f"the recorded tau, {taus[k]:.16g}, is not the threshold of these entries",
            ),
        ]

    def _parity(self, base: float) -> list[_Condition]:
        """Either v is d clipped and that lies in the polytope, or v lies on the facet that the clipped d violates."""
        eps, clipped = float(self.limits.eps), self.taus == 0

        def survey(piece: Piece) -> _Findings:
            d = piece.d.astype(np.float64)
            depth = np.minimum(d - base, base + 1 - d)
            wrong = ~(np.abs(piece.v - np.clip(d, base, base + 1)) <= eps)
            return _found(
                wrong, [depth], [d >= base + 0.5, np.maximum(depth, 0), np.abs(piece.v)], _places(piece)
            )

        cube = self._sweep(survey)
        (ones, depths, size), deepest = cube.sums, cube.peaks[0]
        flip = np.where(ones % 2, -1, cube.places[0])[:, None]
        depths = depths + np.where(ones % 2, 0, np.minimum(1 - deepest, 1) - np.maximum(deepest, 0))

        def facet(piece: Piece) -> _Findings:
            d = piece.d.astype(np.float64)
            top = (d >= base + 0.5) ^ (_places(piece) == flip)
            y, u = (np.where(top, base + 1 - x, x - base) for x in (d, piece.v.astype(np.float64)))
            return self._examine(
                Piece(piece.start, u, y), eps + np.where(np.isfinite(y) & (y < -(2.0**51)), -_EPS * y, 0)
            )

        on_facet = [] if clipped.all() else self._conditions(self._sweep(facet), eps * size)
        return [
            (
                clipped & (cube.wrong != _NOWHERE),
                lambda k: f"the entry at index {cube.wrong[k]} is not d clipped to the cube",
            ),
            (
                clipped & ~(depths >= 1 - self.rtol),
                lambda k: "d clipped to the cube lies outside the polytope",
            ),
            (self.taus > self.rtol, lambda k: "tau is positive"),
            *((rows > clipped, words) for rows, words in on_facet),
        ]

    def _missing(self) -> list[_Condition]:
        """NaN must stand just where the policy puts it. Within rounding of the bounds' reach, either is right."""
        onto, radii = self.onto, self.radii

        def survey(piece: Piece) -> _Findings:
            missing, w = np.isnan(piece.d), 1.0 if piece.w is None else piece.w
            is_blank = np.isnan(piece.v) if np.isnan(self.claim.blank) else piece.v == 0
            counts = ~missing & (w > 0)
            bounds = (0.0, np.inf) if piece.lower is None else (piece.lower, piece.upper)
            reach = [np.where(counts & (piece.d.real > -np.inf), w * bound, 0) for bound in bounds]
            sizes = [np.where(np.isfinite(each), np.abs(each), 0) for each in reach]
            wrong = (missing | self.skipped[:, None]) > is_blank
            return _found(wrong, [], [missing, ~missing, *reach, *sizes], _places(piece))

        found = self._all_pieces(survey)
        missing, present, least, most, least_size, most_size = found.sums
        must = (present == 0) | ((missing > 0) & (onto.nan_policy == "propagate"))
        is_empty = (least + self.rtol * least_size > radii) | (
            (most - self.rtol * most_size <= radii) & (not onto.at_most)
        )
        return [
            (
                found.wrong != _NOWHERE,
                lambda k: f"the entry at index {found.wrong[k]} should have been left out",
            ),
            (must > self.skipped, lambda k: "the vector should have been left out"),
            (
                self.skipped > (must | (is_empty & (not onto.magnitudes))),
                lambda k: "the vector was left out, but has a projection",
            ),
        ]

    @np.errstate(all="ignore")
    def objection(self) -> tuple[int, str] | None:
        """The first row that is not the projection, and why."""
        onto = self.onto
        if isinstance(onto.steps, Reflection):
            conditions = self._parity(onto.steps.base)
        else:
            examine = (
                self._examine_about_a_center
                if onto.centered
                else self._examine_magnitudes
                if onto.magnitudes
                else self._examine
            )
            conditions = [
                ((self.taus < 0) & onto.at_most, lambda k: "tau is negative"),
                *self._conditions(self._sweep(examine)),
            ]
        conditions = [(rows > self.skipped, words) for rows, words in conditions]
        conditions += (
            [(self.skipped, lambda k: "tau is NaN")] if onto.nan_policy == "raise" else self._missing()
        )
        return first_broken(conditions)


def check_block(
    onto: Description, block: Block, claim: Claim, read: Callable[[int, int], NDArray], team: Team
) -> str | None:
    """Why one vector is not the projection, or None. `read` gives a range of the whole result. Collective."""

    def sweep(examine: Callable[[Piece], _Findings]) -> _Findings:
        @np.errstate(all="ignore")
        def work(start: int, stop: int, thread: int) -> _Findings:
            arrays = (*block.read(start, stop), block.center_at(start, stop - start))
            v = read(block.offset + start, block.offset + stop)
            return examine(
                Piece(block.offset + start, *(each if each is None else each[None] for each in (v, *arrays)))
            )

        mine = block.buffered().sweep(team, work, "verify")
        merged = functools.reduce(_Findings.merge, mine) if mine else None
        return team.combine(merged, lambda a, b: a.merge(b) if a and b else a or b)  # type: ignore[return-value]

    found = Checker(onto, claim, sweep).objection()
    return found and found[1]
