"""Seeded test vectors, the same on any number of ranks."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from mpiproj.arrays.blocks import LAP, share, shares
from mpiproj.arrays.boxes import ceil_div
from mpiproj.parallel.ranks import team_for
from mpiproj.result import Summary
from mpiproj.storage.layout import Dataset
from mpiproj.storage.output import open_output
from mpiproj.version import __version__

_PIECE = 1 << 18
"""Each piece has a random stream of its own."""

Draw = Callable[[np.random.Generator, range, int], NDArray]


def _ramp(places: range, size: int) -> NDArray:
    return np.arange(places.start, places.stop) / max(size - 1, 1)


def _with_outlier(random: np.random.Generator, places: range, size: int) -> NDArray:
    d = random.standard_normal(len(places))
    if size // 3 in places:
        d[size // 3 - places.start] = 1e9
    return d


DISTRIBUTIONS: dict[str, Draw] = {
    "uniform": lambda random, places, size: random.random(len(places)),
    "normal": lambda random, places, size: random.standard_normal(len(places)),
    "narrow-normal": lambda random, places, size: 1e-3**0.5 * random.standard_normal(len(places)),
    "ascending": lambda random, places, size: _ramp(places, size),
    "descending": lambda random, places, size: 1 - _ramp(places, size),
    "equal": lambda random, places, size: np.full(len(places), 0.1),
    "counts": lambda random, places, size: random.poisson(3.0, len(places)),
    "mostly-zero": lambda random, places, size: np.maximum(100 * random.random(len(places)) - 99, 0),
    "cauchy": lambda random, places, size: random.standard_cauchy(len(places)),
    "lognormal": lambda random, places, size: random.lognormal(0, 2, len(places)),
    "offset": lambda random, places, size: 1e9 + random.random(len(places)),
    "outlier": _with_outlier,
}


def _piece(distribution: str, number: int, size: int, seed: int) -> NDArray:
    places = range(number * _PIECE, min((number + 1) * _PIECE, size))
    return DISTRIBUTIONS[distribution](np.random.default_rng([seed, number]), places, size)


def draw(
    distribution: str,
    size: int,
    seed: int = 0,
    dtype: DTypeLike = np.float64,
    part: tuple[int, int] | None = None,
) -> NDArray:
    """A generated vector in memory, or the range `part` of it."""
    start, stop = part or (0, size)
    d = np.empty(stop - start, dtype)
    for number in range(start // _PIECE, ceil_div(stop, _PIECE)):
        origin = number * _PIECE
        first = max(start, origin)
        last = min(stop, origin + _PIECE)
        d[first - start : last - start] = _piece(distribution, number, size, seed)[
            first - origin : last - origin
        ]
    return d


def generate(
    target: str, size: int, distribution: str, dtype: str, seed: int, force: bool, comm: Any
) -> Summary:
    """Write a generated vector as the dataset "d". Collective."""
    began = time.perf_counter()
    facts = {"distribution": distribution, "seed": seed}
    attributes = {"generated_by": f"mpiproj {__version__}", **facts}
    dataset = Dataset((size,), np.dtype(dtype))
    with team_for(comm, watched=True).together() as team:
        output = open_output(target, [], force, team, need=size * dataset.dtype.itemsize)
        with output.create(attributes, {"d": dataset}) as draft:
            own_pieces = range(*share(ceil_div(size, _PIECE), team.rank, team.size))
            write = draft.range_writer(
                "d", min(own_pieces.start * _PIECE, size), min(own_pieces.stop * _PIECE, size)
            )
            laps = ceil_div(size, team.size * LAP)
            for lap, numbers in enumerate(shares(own_pieces, laps)):
                for number in numbers:
                    team.watch.poll()
                    write(number * _PIECE, _piece(distribution, number, size, seed))
                team.check()
                team.watch.advance("generate", (lap + 1) * size // laps, size)
        return Summary(size=size, dtype=dtype, **facts, ranks=team.size, seconds=time.perf_counter() - began)
