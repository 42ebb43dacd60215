"""Projections on real ranks. Every rank checks the whole result."""

import itertools
import math

import cases
import numpy as np
import oracle
import pytest

from mpiproj import (
    METHODS,
    CappedSimplex,
    InputError,
    L1Ball,
    Simplex,
    project,
    project_sparse,
    threshold,
)
from mpiproj.parallel import ranks
from mpiproj.solve.classic import Values
from mpiproj.solve.methods import NAMED
from mpiproj.solve.sorting import sample_sort

pytestmark = pytest.mark.mpi


def project_whole(d, onto, mine, comm, **options):
    v = project(d[mine], cases.piece_of(onto, mine), comm=comm, **options)
    assert (v.shape, v.dtype) == (d[mine].shape, d.dtype)
    return np.concatenate(comm.allgather(v))


def methods_for(set_name):
    return METHODS if set_name in cases.SETS else ["auto"]


@pytest.mark.parametrize("set_name", cases.SETS | cases.CAPPED_SETS)
def test_every_method_on_every_set(set_name, comm):
    settings = itertools.product(cases.INPUTS, (1e-3, 20.0), (np.float64, np.float32))
    for seed, (input_name, radius, dtype) in enumerate(settings):
        d, onto = cases.case(input_name, set_name, 75, radius, dtype)
        mine, wanted = cases.uneven_block(d.size, comm, seed), oracle.exact(d, onto)[0]
        for method in methods_for(set_name):
            oracle.assert_accurate(v := project_whole(d, onto, mine, comm, method=method), d, onto, wanted)
        assert cases.piece_of(onto, mine).contains(v[mine], comm=comm)


@pytest.mark.parametrize("set_name", cases.SETS | cases.CAPPED_SETS)
def test_all_ways_to_give_each_rank_up_to_two_entries(set_name, comm):
    for seed, lengths in enumerate(itertools.product(range(3), repeat=comm.size)):
        if not sum(lengths):
            with pytest.raises(InputError, match="empty"):
                project([], comm=comm)
            continue
        d, onto = cases.case(["normal", "tied"][seed % 2], set_name, sum(lengths), 1.0, seed=seed)
        mine, wanted = (
            slice(sum(lengths[: comm.rank]), sum(lengths[: comm.rank + 1])),
            oracle.exact(d, onto)[0],
        )
        for method in methods_for(set_name):
            oracle.assert_accurate(project_whole(d, onto, mine, comm, method=method), d, onto, wanted)


@pytest.mark.parametrize("set_name", ["simplex", "ball", "weighted simplex", "parity", "knapsack"])
def test_cruel_inputs_on_each_route(set_name, route, comm):
    for seed, input_name in enumerate(cases.INPUTS | cases.CRUEL_INPUTS):
        d, onto = cases.case(input_name, set_name, 200, [1, 30, 0][seed % 3], ["f8", "f4"][seed % 2], seed)
        v = project_whole(d, onto, cases.uneven_block(d.size, comm, seed), comm, threads=1 + comm.rank % 2)
        oracle.assert_accurate(v, d, onto)
        assert set_name not in ("simplex", "ball") or v.tobytes() == project(d, onto).tobytes()


@pytest.mark.parametrize("input_name", ["normal", "ascending", "tied", "feasible", "outlier"])
def test_long_vectors_have_the_bits_of_one_process(input_name, comm):
    d, _ = cases.case(input_name, "simplex", 700_001, 1)
    for seed, onto in enumerate((Simplex(), Simplex(1e5), L1Ball(1e3))):
        mine, right = cases.uneven_block(d.size, comm, seed), project_sparse(d, onto)
        piece = project_sparse(d[mine], onto, comm=comm)
        assert (piece.tau, piece.shape, threshold(d[mine], onto, comm=comm)) == (
            right.tau,
            d.shape,
            right.tau,
        )
        assert np.array_equal(np.concatenate(comm.allgather(piece.indices)), right.indices)
        assert piece.to_dense().tobytes() == right.to_dense()[mine].tobytes()


def test_rows_are_stacked_and_an_empty_block_has_no_say(comm):
    last = comm.rank == comm.size - 1
    d = np.float32([[1, 0.5], [0, 0]]) if last else []
    result = project_sparse(d, Simplex(weights=[[1, 1], [1, 1]] if last else None), comm=comm)
    assert (result.shape, result.values.dtype) == ((2, 2), np.float32)
    assert result.to_dense().tolist() == ([[0.75, 0.25], [0, 0]] if last else [])
    assert project([3 + 4j] if last else [], L1Ball(), comm=comm) == pytest.approx(
        [0.6 + 0.8j] if last else []
    )


@pytest.mark.parametrize("method", NAMED)
def test_own_estimates(method, comm):
    for seed, (input_name, set_name) in enumerate(
        itertools.product(cases.INPUTS, ("simplex", "weighted simplex"))
    ):
        d, onto = cases.case(input_name, set_name, 200, [0.1, 1, 30][seed % 3])
        values = Values(d) if onto.weights is None else Values(d / onto.weights, onto.weights**2)
        tau = NAMED[method].estimate(
            values.pick(cases.uneven_block(200, comm, seed)), onto.radius, ranks.Ranks(comm)
        )
        assert tau == pytest.approx(float(oracle.exact(d, onto)[1]), rel=1e-12, abs=1e-12)


@pytest.mark.mpi(min_size=2)
def test_the_distributed_schemes_gather_little(comm):
    n, values = 10**6, Values(np.random.default_rng(comm.rank).random(10**6 // comm.size))
    for method in ("michelot", "pivot-random", "pivot-median", "bucket", "condat"):
        NAMED[method].estimate(values, 1.0, team := ranks.Ranks(comm))
        if method == "condat":
            assert team.gathered < (comm.size * n * n) ** (1 / 3)
        else:
            assert team.gathered == pytest.approx(math.sqrt(2 * comm.size * n), rel=0.1)


@pytest.mark.parametrize("input_name", ["normal", "ascending", "equal", "tied"])
def test_the_sample_sort_shares_evenly(input_name, comm):
    for seed, n in enumerate((50, 1000, 40_000)):
        d, _ = cases.case(input_name, "simplex", n, 1)
        r, m = sample_sort(
            Values(d, d + 5).pick(cases.uneven_block(n, comm, seed)), team := ranks.Ranks(comm)
        )
        assert np.array_equal(np.concatenate(comm.allgather(r)), -np.sort(-d))
        assert np.array_equal(m, r + 5)
        assert r.size <= 1.6 * n / comm.size + 1
        assert team.gathered <= 1.6 * n / comm.size + 4 * comm.size**2


def assert_refused(comm, message, call):
    with pytest.raises(InputError, match=message):
        call()
    assert project([1.0], comm=comm).tolist() == pytest.approx([1 / comm.size])


@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize("method", ["sort-scan", "michelot", "condat"])
def test_a_message_over_the_limit_is_refused(method, comm, monkeypatch):
    monkeypatch.setattr(ranks, "LONGEST_MESSAGE", 100)
    assert_refused(
        comm, "limit is 100; use method 'auto'", lambda: project(np.ones(200), method=method, comm=comm)
    )
    assert ranks.Ranks(comm).sum(np.arange(250)).tolist() == list(range(0, 250 * comm.size, comm.size))


@pytest.mark.quick
@pytest.mark.parametrize("method", ["auto", "sort-scan", "condat"])
def test_bad_input_on_one_rank_is_raised_on_all(method, route, comm):
    last, out = comm.size - 1, np.full(2, 7.0)
    for bad, message in (
        ({"d": [1, np.nan]}, f"NaN at index {2 * last + 1}"),
        ({"d": "text"}, "must hold numbers"),
        ({"onto": Simplex(weights=[1, -1])}, f"negative at index {2 * last + 1}"),
        ({"onto": Simplex(weights=[1, 1, 1])}, "one value for each"),
        ({"onto": None}, "onto must be a set"),
        ({"out": np.zeros(3)}, "out must have"),
        ({"threads": 0}, "threads"),
        ({"axis": 1}, "axis"),
    ):
        for weights in ([1, 2], None)[: 1 if "onto" in bad else 2]:
            call = {"d": [1.0, 2.0], "onto": Simplex(weights=weights), "out": out} | (
                bad if comm.rank == last else {}
            )
            assert_refused(comm, message, lambda call=call: project(**call, method=method, comm=comm))
    assert out.tolist() == [7, 7]
    assert_refused(comm, "NaN at index 1;", lambda: project([1, np.nan], method=method, comm=comm))
    d, upper = [1, np.nan if comm.rank == 0 else 1], [np.nan if comm.rank else 1, 1]
    assert_refused(comm, "d is NaN at index 1;", lambda: project(d, CappedSimplex(upper=upper), comm=comm))
    assert_refused(comm, "no entry", lambda: project([-np.inf], method=method, comm=comm))
    assert_refused(comm, "set is empty", lambda: project([1], CappedSimplex(upper=0.2), comm=comm))


@pytest.mark.quick
@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize(
    ("other", "fact"),
    [
        ({"onto": Simplex(2)}, "radius"),
        ({"onto": L1Ball()}, "set"),
        ({"onto": Simplex(at_most=True)}, "set"),
        ({"onto": Simplex(weights=[2])}, "weights"),
        ({"method": "condat"}, "method"),
        ({"d": np.float32([1])}, "type"),
    ],
)
def test_ranks_that_disagree(other, fact, comm):
    call = {"d": [1.0]} | (other if comm.rank == 1 else {})
    assert_refused(comm, f"disagree on the {fact}", lambda: project(**call, comm=comm))
    assert_refused(
        comm, "disagree on the call", lambda: (project if comm.rank else threshold)([1.0], comm=comm)
    )
