"""Seeded inputs and sets, from the ordinary to the cruel."""

import dataclasses

import numpy as np
import pytest

from mpiproj import CappedSimplex, L1Ball, ParityPolytope, Simplex

INPUTS = {
    "normal": lambda rng, n, w: rng.standard_normal(n),
    "ascending": lambda rng, n, w: np.linspace(0, 1, n),
    "descending": lambda rng, n, w: np.linspace(1, -1, n),
    "equal": lambda rng, n, w: np.full(n, 0.1),
    "tied": lambda rng, n, w: rng.integers(-2, 3, n) / 2,
    "offset": lambda rng, n, w: 1e9 + rng.random(n),
    "along weights": lambda rng, n, w: 1e6 * w + 1e-3 * rng.standard_normal(n),
}

CRUEL_INPUTS = {
    "huge": lambda rng, n, w: 1e17 * w * rng.choice([1, 1 + 2**-52], n),
    "huge negative": lambda rng, n, w: -1e30 * w,
    "mostly zero": lambda rng, n, w: rng.random(n) * (rng.random(n) < 0.1),
    "feasible": lambda rng, n, w: rng.dirichlet(np.ones(n)),
    "softmax": lambda rng, n, w: (p := np.exp(30 * rng.standard_normal(n))) / p.sum(),
    "heavy tails": lambda rng, n, w: rng.standard_cauchy(n),
    "outlier": lambda rng, n, w: np.where(np.arange(n) == rng.integers(n), 1e12, rng.random(n)),
    "every scale": lambda rng, n, w: rng.choice([-1, 1], n) * 10 ** rng.uniform(-30, 30, n),
    "near the cube": lambda rng, n, w: rng.integers(0, 2, n) + rng.standard_normal(n) / n,
}

SETS = {
    "simplex": lambda radius, w: Simplex(radius),
    "ball": lambda radius, w: L1Ball(radius),
    "weighted simplex": lambda radius, w: Simplex(radius, weights=w),
    "weighted ball": lambda radius, w: L1Ball(radius, weights=w),
    "at most": lambda radius, w: Simplex(radius, at_most=True),
    "ball with a centre": lambda radius, w: L1Ball(radius, center=(w[::-1] - 1) / 3),
    "parity": lambda radius, w: ParityPolytope(),
    "centered parity": lambda radius, w: ParityPolytope(centered=True),
}

CAPPED_SETS = {
    "capped": lambda radius, w: CappedSimplex(radius, upper=1.7 * radius / w.size),
    "knapsack": lambda radius, w: CappedSimplex(
        radius, upper=3 * radius / w.size / w, lower=-radius * w[::-1], weights=w
    ),
    "knapsack at most": lambda radius, w: CappedSimplex(
        radius, upper=4 * radius / w.size / w, lower=-radius / w.size * w[::-1], weights=w, at_most=True
    ),
    "net short": lambda radius, w: CappedSimplex(-radius, upper=w, lower=-3 * radius / w.size),
    "ball in a box": lambda radius, w: L1Ball(
        radius, weights=w, center=w[::-1] / (1 + w[::-1]), lower=0, upper=1
    ),
    "hyperplane": lambda radius, w: CappedSimplex(radius, upper=np.inf, lower=-np.inf, weights=w),
}


slow_when_cramped = pytest.mark.parametrize(
    "route", ["short", "search", pytest.param("cramped", marks=pytest.mark.slow)], indirect=True
)
"""For a test that takes the `route` fixture, and makes very many rounds on the last route."""


def case(input_name, set_name, n, radius, dtype=np.float64, seed=0, wild_weights=False):
    rng = np.random.default_rng(seed)
    w = 10 ** rng.uniform(-8, 8, n) if wild_weights else rng.uniform(0.1, 2, n)
    d = (INPUTS | CRUEL_INPUTS)[input_name](rng, n, w)
    if "parity" in set_name and input_name in ("normal", "ascending"):
        d = d + np.copysign(1, d)  # far enough from the middle for the simplex step to be needed
    return np.clip(d, -1e38, 1e38).astype(dtype), (SETS | CAPPED_SETS)[set_name](radius, w)


def wild_metric(shape, seed=0):
    """It spans twelve orders of magnitude."""
    return 10 ** np.random.default_rng([seed, 1]).uniform(-6, 6, shape)


def field(shape, seed=0, dtype=np.float64):
    """Values that overshoot 0 and 1 a little, and the areas of the cells along the last axis."""
    random = np.random.default_rng(seed)
    return random.uniform(-0.1, 1.1, shape).astype(dtype), random.uniform(0.01, 2, np.atleast_1d(shape)[-1])


OWN_SETS = {
    "own": lambda area: Simplex("own"),
    "own weighted": lambda area: Simplex("own", weights=area),
    "own at most": lambda area: Simplex("own", weights=area, at_most=True),
    "own capped": lambda area: CappedSimplex("own", lower=0.1, upper=0.9, weights=area),
    "own knapsack": lambda area: CappedSimplex("own", lower=-area / 50, upper=0.8 + area / 9, weights=area),
}


def piece_of(onto, which):
    """The set with its weights and bounds cut to a block."""
    names = [name for name in ("weights", "lower", "upper", "center") if np.ndim(getattr(onto, name, None))]
    return dataclasses.replace(onto, **{name: getattr(onto, name)[which] for name in names})


def uneven_block(n, comm, seed=0):
    """This rank's slice of a random split; with several ranks, one of them gets nothing."""
    random = np.random.default_rng(seed)
    cuts = [0, *sorted(random.integers(0, n + 1, max(comm.size - 2, 0)).tolist()), n]
    if comm.size > 1 and (comm.size > 2 or seed % 2):
        cuts.insert(place := random.integers(len(cuts)), cuts[place])
    elif comm.size == 2:
        cuts.insert(1, n // 3)
    return slice(cuts[comm.rank], cuts[comm.rank + 1])


def with_holes(d, seed=0):
    """A copy with NaN in some entries of some rows, and in all of the first."""
    random, d = np.random.default_rng(seed), d.copy()
    d[(random.random(d.shape) < 0.3) & (random.random((len(d), *[1] * (d.ndim - 1))) < 0.5)] = np.nan
    d[0] = np.nan
    return d
