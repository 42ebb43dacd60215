"""What auto costs, counted in passes and entries, and its recovery from a bad bracket."""

import copy

import cases
import numpy as np
import oracle
import pytest

from mpiproj import CappedSimplex, L1Ball, Simplex, project, threshold
from mpiproj.arrays.blocks import Block, Chunk
from mpiproj.files.generate import DISTRIBUTIONS, draw
from mpiproj.parallel.team import Team
from mpiproj.sets.base import describe
from mpiproj.sets.call import block_of
from mpiproj.solve import routes, sieve
from mpiproj.solve.problem import Bracket, Problem
from mpiproj.solve.search import search

pytestmark = pytest.mark.quick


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


@pytest.mark.parametrize("tail", ["cauchy", "lognormal", "pareto 0.7", "pareto 1", "pareto 1.5"])
def test_heavy_tails_take_at_most_two_passes_and_never_overfill(tail, monkeypatch):
    n = 4 * 10**6
    monkeypatch.setattr(sieve, "CAPACITY", n // 10)
    monkeypatch.setattr(sieve.candidates, "thin", lambda *_: pytest.fail("the buffers filled"))
    d = np.random.default_rng(0).pareto(float(tail[7:]), n) if "pareto" in tail else draw(tail, n)
    for share in (0.1, 0.3, 0.5, 0.7, 0.9):
        assert solve(d, share * d.sum(where=d > 0))[1].passes <= 2


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_every_route_of_one_process_gives_the_same_bits(dtype, monkeypatch):
    for seed, name in enumerate(3 * list(cases.INPUTS | cases.CRUEL_INPUTS)):
        random = np.random.default_rng(seed)
        d, _ = cases.case(name, "simplex", random.choice([5, 300, 2049, 9000]), 1, dtype, seed)
        for radius in (0.0, 1e-20, 1.0, 40.0, float(np.abs(d).sum(dtype=float)) * random.choice([0.5, 1, 2])):
            for onto in (
                (Simplex(radius), L1Ball(radius), Simplex(radius, at_most=True)) if radius < 1e37 else ()
            ):
                found = set()
                for sampled, short in (((0, 10**6), 0), ((0, 0), 10**6), ((0, 0), 0)):
                    monkeypatch.setattr(routes, "SAMPLED", sampled)
                    monkeypatch.setattr(routes, "SHORT", short)
                    unplanned = copy.copy(onto)
                    found.add((project(d, unplanned).tobytes(), threshold(d, unplanned)))
                assert len(found) == 1, (name, onto)


def test_a_tau_just_beside_the_middle_of_two_floats_has_one_pair_of_terms():
    for nudge in (0, 2.0**-90, -(2.0**-90), 2.0**-60):
        d = np.array([0.75, 0.75 + 2.0**-53, 0.25, 0.25, nudge])
        terms = {solve(d, 4.5, [Bracket(t, np.inf)])[0] for t in (-9.0, -0.5, np.nextafter(-0.5, 0), 0.1)}
        assert len(terms) == 1
        exact = oracle.exact(d, Simplex(4.5))[1]
        assert terms.pop()[0] == float(exact)


@pytest.mark.parametrize("route", ["cramped"], indirect=True)
@pytest.mark.parametrize(
    ("d", "onto"),
    [
        (
            np.full(40, 1e249),
            CappedSimplex(1e-300, upper=1e-301),
        ),  # both kinks of an entry round to one float
        (np.linspace(0, 1, 300), L1Ball(24)),  # thinning leaves no sample
        (np.float32([1.4184728e17, 1e17, 0]), Simplex(40)),  # tau lies halfway between two floats
    ],
)
def test_searches_that_need_their_safeguards(d, onto, route):
    oracle.assert_accurate(project(d, onto, threads=2), d, onto)


def test_a_projected_point_is_inside_its_ball(route):
    for seed in range(20):
        v = project(np.random.default_rng(seed).standard_normal(200), L1Ball(30))
        assert threshold(v, L1Ball(30)) == 0


def test_the_first_bracket_rarely_misses():
    passes = [solve(draw("normal", 400_000, seed), 4e4 + 1e4 * seed)[1].passes for seed in range(20)]
    assert passes == [1] * 20


def test_a_second_pass_skips_the_chunks_that_lie_under_its_bracket(monkeypatch):
    d, lengths, read = draw("ascending", 3 * 10**6), [], Block.read
    monkeypatch.setattr(Block, "read", lambda self, a, b: lengths.append(b - a) or read(self, a, b))
    _, team = solve(d, 1e3, [Bracket(0.1, 0.1001)])
    assert team.passes == 2
    assert sum(length for length in lengths if length < d.size) < 1.3 * d.size  # the sample sees all of d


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


@pytest.mark.parametrize(
    "onto", [Simplex(5), Simplex(5, weights=2.0), CappedSimplex(5, upper=0.5, weights=2.0)]
)
def test_candidates_outgrow_the_first_buffers(onto):
    d = draw("uniform", 700_000)
    block, radius = block_of(d, describe(onto), Team(), "test")
    team = Team()
    found = search(Problem(block, radius), team, [Bracket(-1.0, 2.0)])
    assert team.passes == 1
    assert found.tau == pytest.approx(threshold(d, onto), rel=1e-13)
    if found.support:
        assert np.array_equal(d[found.support.places], found.support.chunk.d)
