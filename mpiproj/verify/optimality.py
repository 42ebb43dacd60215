"""The optimality conditions of a projection, checked with NumPy and none of the methods' code.

v is the projection if it is feasible and one tau explains all of ``d - v``. An entry over its lower bound
allows tau to be at most ``(d - v) / rate``, where the rate is ``w / metric``, and one under its upper bound at least
that; so the check is that these limits leave room for one tau. They are taken relative to the recorded tau, which keeps
their digits.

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

_EPS = 2.0**-52
_NOWHERE = 2**63 - 1

_AT_ONCE = 1 << 16
"""Entries that are examined together, which takes a few dozen temporary arrays of their size."""


class Piece(NamedTuple):
    """Columns from `start` on of the claimed result and of the inputs. A parameter may have one row for all."""

    start: int
    v: Any
    d: Any
    w: Any = None
    lower: Any = None
    upper: Any = None
    center: Any = None
    metric: Any = None

    @property
    def places(self) -> NDArray:
        """The index of each column in the whole vector."""
        return self.start + np.arange(self.d.shape[1])

    def part(self, rows: slice, columns: slice) -> "Piece":
        def cut(array: Any) -> Any:
            if array is None:
                return None
            return array[:, columns] if len(array) == 1 else array[rows, columns]

        return Piece(self.start + columns.start, *map(cut, self[1:]))


class Claim(NamedTuple):
    """What a result says of each row, and the row's radius."""

    taus: NDArray
    radii: NDArray
    stored: NDArray
    """At least the number of the row's non-zeros. Each entry may be off by this part of the promised error."""
    dtype: np.dtype
    blank: float = np.nan
    """What stands for NaN: 0 in a sparse result."""


class _Findings(NamedTuple):
    """For each row: the first entry that is wrong by itself; some maxima, with their places; some sums."""

    first_wrong: NDArray
    maxima: NDArray
    places: NDArray
    sums: NDArray

    def merge(self, later: "_Findings") -> "_Findings":
        return _Findings(
            first_wrong=np.minimum(self.first_wrong, later.first_wrong),
            maxima=np.maximum(self.maxima, later.maxima),
            places=np.where(later.maxima > self.maxima, later.places, self.places),
            sums=self.sums + later.sums,
        )


def _findings(is_wrong: NDArray, maxima_of: list[NDArray], sums_of: list[Any], places: NDArray) -> _Findings:
    """The findings in matrices whose columns are at these places."""
    sums = [np.broadcast_to(terms, is_wrong.shape).sum(axis=1, dtype=np.float64) for terms in sums_of]
    return _Findings(
        first_wrong=np.where(is_wrong.any(axis=1), places[is_wrong.argmax(axis=1)], _NOWHERE),
        maxima=np.array([values.max(axis=1) for values in maxima_of]),
        places=np.array([places[values.argmax(axis=1)] for values in maxima_of]),
        sums=np.array(sums),
    )


_Examine = Callable[[Piece], _Findings]

Sweep = Callable[[_Examine], _Findings]
"""Examines all pieces, and merges the findings."""

Condition = tuple[NDArray, Callable[[int], str]]
"""True for the rows that break it, and words for one of them."""


def first_broken(conditions: Sequence[Condition]) -> tuple[int, str] | None:
    """The first row that breaks a condition, and the words of the first that it breaks."""
    broken = [(int(rows.argmax()), number) for number, (rows, _) in enumerate(conditions) if rows.any()]
    if not broken:
        return None
    row, number = min(broken)
    _, words_for = conditions[number]
    return row, words_for(row)


def _only_for(rows: NDArray, conditions: Sequence[Condition]) -> list[Condition]:
    return [(breaks & rows, words_for) for breaks, words_for in conditions]


def _halves(x: NDArray) -> tuple[NDArray, NDArray]:
    """The leading 26 bits of each float, and the rest. Products of such halves round little or not at all."""
    head = (x.view(np.int64) & -(1 << 27)).view(np.float64)
    return head, x - head


def _shifted(d: NDArray, tau: NDArray, w: NDArray) -> NDArray:
    """``d - tau * w`` without the product's rounding, which would swamp v when d is large."""
    tau_head, tau_tail = _halves(tau)
    w_head, w_tail = _halves(w)
    product = tau * w
    error = (((tau_head * w_head - product) + tau_head * w_tail) + tau_tail * w_head) + tau_tail * w_tail
    return (d - product) - np.where(np.isfinite(product), error, 0)


def _doubtful_columns(piece: Piece, rates: Any, tau: float) -> NDArray:
    """Of one row without bounds. A zero whose d is well under the threshold is right, and adds to no sum."""
    safe = tau - 1e-9 * abs(tau)
    is_under = piece.d < safe if rates is None else (piece.d < safe * rates) & (rates > 0)
    is_doubtful = ~is_under[0] | (piece.v[0] != 0)
    is_doubtful[0] = True  # a maximum needs a column
    return is_doubtful


def _rates_of(piece: Piece) -> Any:
    """How fast each entry falls as tau rises, or None for 1. It is NaN where the metric is not valid."""
    if piece.metric is None:
        return piece.w
    metric = np.where((piece.metric > 0) & (piece.metric < np.inf), piece.metric, np.nan)
    return (1.0 if piece.w is None else piece.w) / metric


def _is_out_of_bounds(v: NDArray, lower: Any, upper: Any) -> NDArray:
    """By any amount, unless no float of v's type lies between the bounds."""
    is_under = v < lower
    is_over = v > upper
    if not (is_under | is_over).any():
        return is_under
    return (is_under & (np.nextafter(v, np.inf) <= upper)) | (is_over & (np.nextafter(v, -np.inf) >= lower))


def _sum_input(piece: Piece) -> _Findings:
    """The weighted sum of d, and that of its magnitudes, without the entries of -inf."""
    terms = np.where(
        piece.d == -np.inf, 0.0, piece.d.astype(np.float64) * (1.0 if piece.w is None else piece.w)
    )
    return _findings(np.zeros(terms.shape, bool), [], [terms, np.abs(terms)], piece.places)


class Checker:
    """Holds the rows of a result to the conditions."""

    def __init__(self, onto: Description, claim: Claim, sweep: Sweep) -> None:
        self.onto = onto
        self.claim = claim
        self._sweep = sweep
        self.limits = np.finfo(claim.dtype)
        self.rtol = 1e-6 if self.limits.bits == 32 else 1e-13
        self.is_skipped = np.isnan(claim.taus)
        self.taus = np.where(self.is_skipped, 0.0, claim.taus)
        self.radii = np.broadcast_to(claim.radii, claim.taus.shape)
        self.is_inside = (self.taus == 0) & onto.at_most
        self.error_from_d: Any = 0.0
        """What the error of each row may gain where its radius is a sum of d, whose terms may cancel."""

    @property
    def error_an_entry(self) -> NDArray:
        """The entries share the promised error. A radius that does not bind says nothing of the result's size."""
        binding_radii = np.where(self.is_inside, 0, np.abs(self.radii))
        return (self.rtol * binding_radii + self.error_from_d) / np.maximum(self.claim.stored, 1)

    @np.errstate(all="ignore")
    def objection(self) -> tuple[int, str] | None:
        """The first row that is not the projection, and why. Collective if the sweep is."""
        onto = self.onto
        if onto.own_radius:
            self.radii, sizes = self._sweep_present(_sum_input).sums
            self.error_from_d = self.rtol * sizes
        if onto.parity_base is not None:
            conditions = self._parity_conditions(onto.parity_base)
        else:
            conditions = [((self.taus < 0) & onto.at_most, lambda row: "tau is negative")]
            findings = self._sweep_present(self._examine_for_the_set)
            conditions += self._threshold_conditions(findings, tolerance=self.error_from_d)
        conditions = _only_for(~self.is_skipped, conditions)
        if onto.nan_policy == "raise":
            conditions.append((self.is_skipped, lambda row: "tau is NaN"))
        else:
            conditions += self._missing_conditions()
        return first_broken(conditions)

    def _sweep_present(self, examine: _Examine) -> _Findings:
        return self._sweep(lambda piece: examine(self._without_missing(piece)))

    def _without_missing(self, piece: Piece) -> Piece:
        """Missing entries become ones that can take no share, and that have none."""
        if self.onto.nan_policy == "raise":
            return piece
        is_missing = np.isnan(piece.d)
        if not is_missing.any():
            return piece

        def neutral(array: Any, value: float) -> Any:
            return None if array is None else np.where(is_missing, value, array)

        return Piece(
            piece.start,
            v=neutral(piece.v, self.onto.parity_base or 0.0),
            d=neutral(piece.d, -np.inf if self.onto.takes_minus_infinity else 0.0),
            w=neutral(piece.w, 1.0),
            lower=neutral(piece.lower, 0.0),
            upper=neutral(piece.upper, 0.0),
            center=neutral(piece.center, 0.0),
            metric=neutral(piece.metric, 1.0),
        )

    def _examine_for_the_set(self, piece: Piece) -> _Findings:
        """A ball is first turned into a box cut by one sum."""
        if self.onto.holds_bounds_exactly and (self.onto.bounded or not self.onto.magnitudes):
            bounds = (piece.lower, piece.upper) if self.onto.bounded else (0.0, np.inf)
            piece = piece._replace(v=np.where(_is_out_of_bounds(piece.v, *bounds), np.nan, piece.v))
        if self.onto.centered:
            # Mirrored so that d lies over the centre, which is then the lower bound.
            is_over = piece.d >= piece.center
            piece = piece._replace(
                v=np.where(is_over, piece.v, -piece.v),
                d=np.where(is_over, piece.d, -piece.d),
                lower=np.where(is_over, piece.center, -piece.center),
                upper=np.where(is_over, piece.upper, -piece.lower),
            )
        elif self.onto.magnitudes:
            # An entry that has not kept its sign or phase becomes NaN, which is wrong by itself.
            moduli = np.abs(piece.d)
            shrunk = np.abs(piece.v)
            turn = np.abs(piece.v / shrunk - piece.d / moduli)
            is_turned = (turn > 8 * self.limits.eps) & (shrunk > self.limits.tiny)
            piece = piece._replace(v=np.where(is_turned, np.nan, shrunk), d=moduli)
        return self._examine(piece)

    def _examine(self, piece: Piece, tolerance: Any = 0.0) -> _Findings:
        """The findings that `_threshold_conditions` needs. `tolerance` is by how much more an entry may be off."""
        _, v, d, w, lower, upper, center, _ = piece
        rates = _rates_of(piece)
        places = piece.places
        # Of a long, sparse result only very few entries need a closer look.
        if len(d) == 1 and lower is None and np.ndim(tolerance) == 0:
            keep = _doubtful_columns(piece, rates, self.taus[0])
            places = places[keep]
            v = v[:, keep]
            d = d[:, keep]
            w = None if w is None else w[:, keep]
            rates = None if rates is None else rates[:, keep]
        d = d.astype(np.float64)
        v = v.astype(np.float64)
        if w is None:
            w = np.ones((1, 1))
        if rates is None:
            rates = w
        if lower is None:
            lower = 0.0
            upper = np.inf

        tolerance = tolerance + self.rtol * np.abs(v) + float(self.limits.tiny)
        is_valid = (
            (v >= lower - tolerance) & (v <= upper + tolerance) & np.isfinite(v) & (d < np.inf) & (rates >= 0)
        )
        is_wrong = ~is_valid
        is_wrong |= (w == 0) & (np.abs(v - np.clip(d, lower, upper)) > tolerance)
        is_wrong |= (d == -np.inf) & (v != 0)

        unclipped = _shifted(d, self.taus[:, None], rates)
        # By how much an entry may differ from d less tau.
        noise = (
            tolerance  # its own rounding
            + self.error_an_entry[:, None] / w  # its part of the error that the whole result may have
            + 4 * _EPS * np.minimum(np.abs(unclipped), 1e308)  # the rounding of this check
            + 2.0**-100 * np.abs(d)  # what `_shifted` leaves of the product's rounding
        )
        if piece.metric is not None:  # the rates are rounded, and so may the entries have been
            noise = noise + 16 * _EPS * np.minimum(np.abs(d), 1e308)
        bears_on_tau = (w > 0) & (d > -np.inf)
        least = np.where(bears_on_tau & (v < upper - tolerance), (unclipped - v - noise) / rates, -np.inf)
        negated_most = np.where(
            bears_on_tau & (v > lower + tolerance), (v - unclipped - noise) / rates, -np.inf
        )

        heights = v if center is None else v - lower
        sizes = np.abs(v) if center is None else np.abs(v) + np.abs(lower)
        return _findings(is_wrong, [least, negated_most], [w * heights, w * sizes, w], places)

    def _threshold_conditions(self, findings: _Findings, tolerance: Any = 0.0) -> list[Condition]:
        """v is feasible, and the recorded tau explains it. `tolerance` is by how much more the sum may be off."""
        total, size, total_weight = findings.sums
        least_tau, negated_most_tau = findings.maxima
        most_tau = -negated_most_tau
        least_at, most_at = findings.places
        taus = self.taus
        radii = self.radii
        miss = np.where(self.is_inside, total - radii, np.abs(total - radii))
        allowed = (
            tolerance + self.rtol * np.maximum(size, np.abs(radii)) + total_weight * float(self.limits.tiny)
        )
        rounding = 2 * np.abs(np.spacing(taus))
        # Each test is the negation of what should hold, so that NaN breaks it.
        return [
            (
                findings.first_wrong != _NOWHERE,
                lambda row: (
                    f"the entry at index {findings.first_wrong[row]} is not one that this input and set allow"
                ),
            ),
            (
                ~(miss <= allowed),
                lambda row: f"the weighted sum is {total[row]:.16g}, not the radius {radii[row]:.16g}",
            ),
            (
                ~(least_tau <= most_tau),
                lambda row: (
                    f"no one threshold explains the entries at indices {least_at[row]} and {most_at[row]}"
                ),
            ),
            (
                ~((least_tau <= rounding) & (most_tau >= -rounding)),
                lambda row: f"the recorded tau, {taus[row]:.16g}, is not the threshold of these entries",
            ),
        ]

    def _parity_conditions(self, base: float) -> list[Condition]:
        """Either v is d clipped and that lies in the polytope, or v lies on the facet that the clipped d violates."""
        eps = float(self.limits.eps)
        is_clipped = self.taus == 0

        def examine_cube(piece: Piece) -> _Findings:
            d = piece.d.astype(np.float64)
            depth = np.minimum(d - base, base + 1 - d)
            is_wrong = ~(np.abs(piece.v - np.clip(d, base, base + 1)) <= eps)
            sums_of = [d >= base + 0.5, np.maximum(depth, 0), np.abs(piece.v)]
            return _findings(is_wrong, [depth], sums_of, piece.places)

        cube = self._sweep_present(examine_cube)
        ones, depths, size = cube.sums
        [deepest] = cube.maxima
        [deepest_at] = cube.places
        # If the nearest vertex is even, the nearest odd one has the deepest entry on the other face.
        is_odd = ones % 2 == 1
        flipped_at = np.where(is_odd, -1, deepest_at)[:, None]
        distance = depths + np.where(is_odd, 0, np.minimum(1 - deepest, 1) - np.maximum(deepest, 0))

        def examine_facet(piece: Piece) -> _Findings:
            """Seen from the odd vertex, v is the projection of d onto the unit simplex."""
            d = piece.d.astype(np.float64)
            v = piece.v.astype(np.float64)
            is_at_top = (d >= base + 0.5) ^ (piece.places == flipped_at)
            d_depth = np.where(is_at_top, base + 1 - d, d - base)
            v_depth = np.where(is_at_top, base + 1 - v, v - base)
            is_rounded = np.isfinite(d_depth) & (d_depth < -(2.0**51))
            tolerance = eps + np.where(is_rounded, -_EPS * d_depth, 0)
            return self._examine(Piece(piece.start, v_depth, d_depth), tolerance)

        conditions: list[Condition] = [
            (
                is_clipped & (cube.first_wrong != _NOWHERE),
                lambda row: f"the entry at index {cube.first_wrong[row]} is not d clipped to the cube",
            ),
            (
                is_clipped & ~(distance >= 1 - self.rtol),
                lambda row: "d clipped to the cube lies outside the polytope",
            ),
            (self.taus > self.rtol, lambda row: "tau is positive"),
        ]
        if not is_clipped.all():
            on_facet = self._threshold_conditions(self._sweep_present(examine_facet), tolerance=eps * size)
            conditions += _only_for(~is_clipped, on_facet)
        return conditions

    def _examine_missing(self, piece: Piece) -> _Findings:
        is_missing = np.isnan(piece.d)
        is_blank = np.isnan(piece.v) if np.isnan(self.claim.blank) else piece.v == 0
        is_wrong = (is_missing | self.is_skipped[:, None]) & ~is_blank

        w = 1.0 if piece.w is None else piece.w
        takes_a_share = ~is_missing & (w > 0) & (piece.d.real > -np.inf)
        least = np.where(takes_a_share, w * (0.0 if piece.lower is None else piece.lower), 0)
        most = np.where(takes_a_share, w * (np.inf if piece.upper is None else piece.upper), 0)
        sizes = [np.where(np.isfinite(terms), np.abs(terms), 0) for terms in (least, most)]
        return _findings(is_wrong, [], [is_missing, ~is_missing, least, most, *sizes], piece.places)

    def _missing_conditions(self) -> list[Condition]:
        """NaN must stand just where the policy puts it. Within rounding of the bounds' reach, either is right."""
        onto = self.onto
        findings = self._sweep(self._examine_missing)
        missing, present, least, most, least_size, most_size = findings.sums
        must_skip = (present == 0) | ((missing > 0) & (onto.nan_policy == "propagate"))
        may_skip = must_skip.copy()
        if not onto.magnitudes:  # a ball always holds its centre
            may_skip |= least + self.rtol * least_size + self.error_from_d > self.radii
            if not onto.at_most:
                may_skip |= most - self.rtol * most_size - self.error_from_d <= self.radii
        return [
            (
                findings.first_wrong != _NOWHERE,
                lambda row: f"the entry at index {findings.first_wrong[row]} should have been left out",
            ),
            (must_skip & ~self.is_skipped, lambda row: "the vector should have been left out"),
            (self.is_skipped & ~may_skip, lambda row: "the vector was left out, but has a projection"),
        ]


def check_held(onto: Description, claim: Claim, whole: Piece) -> tuple[int, str] | None:
    """The first row of a piece of whole vectors that is not the projection, and why."""
    height, length = whole.d.shape
    rows_at_once = max(_AT_ONCE // length, 1)

    def sweep(rows: slice, examine: _Examine) -> _Findings:
        parts = (whole.part(rows, slice(start, start + _AT_ONCE)) for start in range(0, length, _AT_ONCE))
        return functools.reduce(_Findings.merge, map(examine, parts))

    for first in range(0, height, rows_at_once):
        rows = slice(first, first + rows_at_once)
        of_rows = claim._replace(taus=claim.taus[rows], radii=claim.radii[rows], stored=claim.stored[rows])
        objection = Checker(onto, of_rows, functools.partial(sweep, rows)).objection()
        if objection is not None:
            row, words = objection
            return first + row, words
    return None


def check_streamed(
    onto: Description, claim: Claim, block: Block, read: Callable[[int, int], Piece], team: Team
) -> str | None:
    """Why one long vector is not the projection, or None. Collective.

    `block` says which range of the vector is this rank's, and ``read(start, stop)`` gives a part of that range.
    """
    offset = block.locate(team).start

    def merge(earlier: _Findings | None, later: _Findings | None) -> Any:
        """A rank without entries has None."""
        if earlier is None or later is None:
            return earlier or later
        return earlier.merge(later)

    def sweep(examine: _Examine) -> _Findings:
        @np.errstate(all="ignore")
        def work(start: int, stop: int, thread: int) -> _Findings:
            return examine(read(offset + start, offset + stop))

        by_chunk = block.buffered().sweep(team, work, "verify")
        of_this_rank: Any = functools.reduce(merge, by_chunk, None)
        return team.combine(of_this_rank, merge)

    objection = Checker(onto, claim, sweep).objection()
    if objection is None:
        return None
    _, words = objection
    return words
