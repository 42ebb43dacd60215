"""Exact projections in fractions, which share nothing with the package, and the accuracy that it promises."""

import bisect
import functools
import itertools
import math

import numpy as np
from cases import piece_of
from quicktions import Fraction  # the standard library's class, compiled: over three times as fast here

from mpiproj import CappedSimplex, L1Ball, ParityPolytope


def fractions(values):
    return [Fraction(x) if math.isfinite(x) else x for x in np.ravel(values).astype(float).tolist()]


def _column(values, default, n):
    return fractions(np.broadcast_to(np.ravel(default if values is None else values), n))


@np.errstate(all="ignore")
def _guess_place(kinks, entries, w, radius):
    """That of the first kink at which the sum is within the radius, as far as floats can tell."""
    try:
        x, rates, lower, upper = np.array(entries, float).T
        weights = np.array(w, float)
        target = float(radius)
        return bisect.bisect(
            kinks, False, key=lambda t: weights @ np.clip(x - float(t) * rates, lower, upper) <= target
        )
    except OverflowError:
        return 0


def _to_256_bits(x):
    """The oracle's one rounding. Exact rates have no common denominator, and their sum would grow with each term."""
    unit = Fraction(2) ** (x.numerator.bit_length() - x.denominator.bit_length() - 256)
    return round(x / unit) * unit


def knapsack(d, w, lower, upper, radius, metric=None):
    """clip(d - tau * w / metric) with the weighted sum at the radius, and tau: bisection over the kinks."""
    rates = w if metric is None else [_to_256_bits(wi / m) for wi, m in zip(w, metric, strict=True)]
    entries = list(zip(d, rates, lower, upper, strict=True))

    def point(t):
        return [low if x == -math.inf else min(max(x - t * rate, low), up) for x, rate, low, up in entries]

    @functools.cache
    def total(t):
        return sum(wi * v for wi, v in zip(w, point(t), strict=True) if wi)

    live = [entry for entry in entries if entry[1] and entry[0] != -math.inf]
    kinks = sorted({(x - b) / rate for x, rate, *bounds in live for b in bounds if abs(b) != math.inf}) or [0]
    kinks = [kinks[0] - 1, *kinks, kinks[-1] + 1]

    # Floats only choose the first two kinks to be tried, which as a rule are the right ones.
    guess = _guess_place(kinks, entries, w, radius)
    first, last = 0, len(kinks) - 1
    while last - first > 1:
        likely = [place for place in (guess - 1, guess) if first < place < last]
        middle = likely[0] if likely else (first + last) // 2
        first, last = (middle, last) if total(kinks[middle]) > radius else (first, middle)
    a, b = Fraction(kinks[first]), Fraction(kinks[last])
    at_a, at_b = total(a), total(b)
    tau = a if at_a == at_b else a + (at_a - radius) * (b - a) / (at_a - at_b)
    return point(tau), tau


def simplex(d, w, radius):
    return knapsack(d, w, [0] * len(d), [math.inf] * len(d), radius)


def parity(d):
    """The projection in [0, 1]^n: the clipped point, or a point of the one facet that it violates."""
    clipped = [min(max(x, 0), 1) for x in d]
    top = [x >= Fraction(1, 2) for x in d]
    if sum(top) % 2 == 0:
        nearest = min(
            range(len(d)), key=lambda i: math.inf if d[i] == -math.inf else abs(d[i] - Fraction(1, 2))
        )
        top[nearest] = not top[nearest]
    if sum(1 - x if t else x for x, t in zip(clipped, top, strict=True)) >= 1:
        return clipped, Fraction(0)
    depths, tau = simplex([1 - x if t else x for x, t in zip(d, top, strict=True)], [1] * len(d), 1)
    return [1 - u if t else u for u, t in zip(depths, top, strict=True)], tau


def is_parity_projection(d, v):
    """The definition itself, on every vertex: v is in the hull, and d - v makes no acute angle with it."""
    corners = list(itertools.product((0, 1), repeat=len(d)))
    inside = all(0 <= x <= 1 for x in v) and all(
        sum(abs(x - c) for x, c in zip(v, corner, strict=True)) >= 1 for corner in corners if sum(corner) % 2
    )
    return inside and all(
        sum((a - x) * (c - x) for a, x, c in zip(d, v, corner, strict=True)) <= 0
        for corner in corners
        if sum(corner) % 2 == 0
    )


def radius_of(d, w, onto):
    """For d and its weights as fractions."""
    if isinstance(onto.radius, str):
        return sum(wi * x for wi, x in zip(w, d, strict=True) if x != -math.inf)
    return Fraction(float(onto.radius))


def exact(d, onto, metric=None):
    """The projection and tau, as fractions."""
    d = fractions(d)
    if isinstance(onto, ParityPolytope):
        half = Fraction(int(onto.centered), 2)
        v, tau = parity([x + half for x in d])
        return [x - half for x in v], tau
    w = _column(onto.weights, 1, len(d))
    radius = radius_of(d, w, onto)
    metric = None if metric is None else _column(metric, 1, len(d))
    if not isinstance(onto, L1Ball):
        capped = isinstance(onto, CappedSimplex)
        lower, upper = (
            _column(b, 0, len(d)) for b in ((onto.lower, onto.upper) if capped else (0, math.inf))
        )
        clipped = [min(max(x, low), up) for x, low, up in zip(d, lower, upper, strict=True)]
        if onto.at_most and sum(wi * x for wi, x in zip(w, clipped, strict=True)) <= radius:
            return clipped, Fraction(0)
        return knapsack(d, w, lower, upper, radius, metric)
    given = zip((onto.center, onto.lower, onto.upper), (0, -math.inf, math.inf), strict=True)
    entries = list(zip(d, *(_column(value, default, len(d)) for value, default in given), strict=True))
    sizes, room = (
        [abs(x - c) for x, c, _, _ in entries],
        [up - c if x >= c else c - low for x, c, low, up in entries],
    )
    v, tau = list(map(min, sizes, room)), Fraction(0)
    if sum(wi * u for wi, u in zip(w, v, strict=True)) > radius:
        v, tau = knapsack(sizes, w, [0] * len(d), room, radius, metric)
    return [c + u if x >= c else c - u for u, (x, c, _, _) in zip(v, entries, strict=True)], tau


def assert_accurate(v, d, onto, wanted=None, metric=None):
    """The promised accuracy. An entry of weight 0 is outside that measure, and must be right too."""
    wanted = exact(d, onto, metric)[0] if wanted is None else wanted
    w = _column(getattr(onto, "weights", None), 1, len(wanted))
    rows = list(zip(w, fractions(v), wanted, strict=True))
    rtol = Fraction(1e-6 if v.dtype == np.float32 else 1e-13)
    size = max(sum(wi * abs(x) for wi, _, x in rows), int(isinstance(onto, ParityPolytope)))
    size += sum(
        wi * abs(c) for wi, c in zip(w, _column(getattr(onto, "center", None), 0, len(w)), strict=True)
    )
    if metric is not None or isinstance(getattr(onto, "radius", None), str):
        size += sum(wi * abs(x) for wi, x in zip(w, fractions(d), strict=True) if x != -math.inf)
        assert_within_bounds(v, onto)
    error = sum(wi * abs(got - x) for wi, got, x in rows)
    subnormal = sum(w) * Fraction(float(np.finfo(v.dtype).tiny))
    assert error <= rtol * size + subnormal, f"off by {float(error / (size or 1)):.3g}"
    assert all(abs(got - x) <= rtol * abs(x) for wi, got, x in rows if not wi)


def assert_within_bounds(v, onto):
    """To the last bit, wherever a float of v's type lies between them."""
    lower = getattr(onto, "lower", 0.0)
    upper = getattr(onto, "upper", None)
    lower = np.broadcast_to(-np.inf if lower is None else lower, v.shape).astype(float)
    upper = np.broadcast_to(np.inf if upper is None else upper, v.shape).astype(float)
    with np.errstate(over="ignore"):
        rounded = lower.astype(v.dtype)
    least = np.where(rounded < lower, np.nextafter(rounded, np.inf), rounded)
    assert (((lower <= v) & (v <= upper)) | (least > upper)).all()


def exact_long(d, radius):
    """The unweighted simplex projection of a long vector, exact up to the last two roundings of each entry."""
    d = np.ravel(d).astype(np.float64)
    descending = -np.sort(-d[d >= d.max() - radius])

    def pivot(count):
        entries, total = descending[:count].tolist(), Fraction(0)
        while rest := math.fsum(entries):
            total += Fraction(rest)
            entries.append(-rest)
        return (total - Fraction(radius)) / count

    count = int(
        np.count_nonzero(
            np.cumsum(descending - descending[0]) - radius
            < (descending - descending[0]) * np.arange(1, descending.size + 1)
        )
    )
    tau = pivot(max(count, 1))
    while True:  # Michelot's passes, exactly, from a lower bound that is very near
        head = float(tau)
        v = np.maximum((d - head) - float(tau - Fraction(head)), 0)
        if (new := pivot(int(np.count_nonzero(v)))) == tau:
            return v
        tau = new


def assert_accurate_long(v, d, radius, ball=False):
    magnitudes = np.abs(np.ravel(d).astype(np.float64))
    if ball and math.fsum(magnitudes.tolist()) <= radius:
        wanted = np.ravel(d)
    else:
        wanted = np.copysign(exact_long(magnitudes, radius), np.ravel(d)) if ball else exact_long(d, radius)
    error = np.abs(np.ravel(v) - wanted).sum() / radius
    assert error <= (1e-6 if v.dtype == np.float32 else 1e-13), f"off by {error:.3g}"


def has_a_point(d, onto):
    if isinstance(onto, ParityPolytope):
        return bool((d > -np.inf).any())
    w = _column(onto.weights, 1, len(d))
    radius = radius_of(fractions(d), w, onto)
    if isinstance(onto, CappedSimplex):
        lower, upper = (_column(each, 1, len(d)) for each in (onto.lower, onto.upper))
        least, most = (
            sum(wi * b for wi, b in zip(w, bounds, strict=True) if wi) for bounds in (lower, upper)
        )
        return least <= radius and (onto.at_most or radius <= most)
    return isinstance(onto, L1Ball) or (radius >= 0 and (onto.at_most or bool((d > -np.inf).any())))


def assert_right_with_missing(v, d, onto, policy, metric=None):
    """One vector, under a policy that does not raise."""
    present = ~np.isnan(d)
    rest = piece_of(onto, present)
    if (
        not present.any()
        or (policy == "propagate" and not present.all())
        or not has_a_point(d[present], rest)
    ):
        assert np.isnan(v).all()
    else:
        assert np.array_equal(np.isnan(v), ~present)
        assert_accurate(v[present], d[present], rest, metric=None if metric is None else metric[present])
