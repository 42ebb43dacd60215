"""What auto costs, counted in passes and entries, and its recovery from a bad bracket."""

import numpy as np
import oracle
import pytest

from mpiproj.files.generate import DISTRIBUTIONS, draw
from mpiproj.methods.auto import sieve
from mpiproj.methods.auto.search import search
from mpiproj.methods.auto.sums import Bracket
from mpiproj.methods.problem import Problem
from mpiproj.parallel.team import Team
from mpiproj.vectors.blocks import Block, Chunk


def solve(d, radius, hints=()):
    team = Team()
    return search(Problem(Block.holding(Chunk(d)), radius), team, hints).terms, team


@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
def test_at_most_two_passes_and_few_gathered(distribution):
    d = draw(distribution, 3 * 10**6)
    for radius in (1.0, 1e3, 1e5, 1e7):
        _, team = solve(d, radius)
        assert team.passes <= (1 if distribution in ("normal", "ascending", "equal", "counts") else 2)
        assert team.gathered < 200_000


def test_the_first_bracket_rarely_misses():
    passes = [solve(draw("normal", 400_000, seed), 4e4 + 1e4 * seed)[1].passes for seed in range(20)]
    assert passes == [1] * 20


def test_a_second_pass_skips_the_chunks_that_lie_under_its_bracket(monkeypatch):
    d, lengths, read = draw("ascending", 3 * 10**6), [], Block.read
    monkeypatch.setattr(Block, "read", lambda self, a, b: lengths.append(b - a) or read(self, a, b))
    _, team = solve(d, 1e3, [Bracket(0.1, 0.1001)])
    assert team.passes == 2
    assert sum(lengths) < 1.3 * d.size


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("distribution", ["normal", "counts", "cauchy"])
def test_the_bits_do_not_depend_on_the_bracket(distribution, dtype, monkeypatch):
    d = draw(distribution, 300_000, dtype=dtype)
    d[::3] *= 1e-30  # entries finer than the grid
    monkeypatch.setattr(sieve, "CAPACITY", 4096)
    for radius in (2.0, 1e5, float(np.maximum(d, 0).sum(dtype=float))):
        terms, _ = solve(d, radius)
        oracle.assert_accurate_long(np.maximum(d.astype(float) - terms[0] - terms[1], 0), d, radius)
        for ends in ((-np.inf, np.inf), (-9, -8), (1e-20, 1e-19), (1e9, np.inf), (0, 0), (-1, 1, 0.0)):
            assert solve(d, radius, [Bracket(*map(float, ends))])[0] == terms


def test_a_bracket_may_end_at_any_scale_of_the_grid():
    d = np.random.default_rng(0).dirichlet(np.full(20_000, 0.02))
    terms, _ = solve(d, 1 - 5e-14)
    for exponent in range(-110, -40):
        assert solve(d, 1 - 5e-14, [Bracket(0.0, (1 + 2.0**-52) * 2.0**exponent)])[0] == terms
