"""The search on real ranks: against the oracle after any misses, its collectives, and faults at each of them."""

import functools
import itertools

import cases
import numpy as np
import oracle
import pytest
from spying import PICKLED, watched

from mpiproj import (
    CappedSimplex,
    InputError,
    L1Ball,
    ParityPolytope,
    Projector,
    Simplex,
    lasso,
    least_squares_file,
    load_result,
    project,
    project_file,
    project_sparse,
    threshold,
)
from mpiproj.kernels import state
from mpiproj.parallel import meetings
from mpiproj.solve import root

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("set_name", cases.SETS | cases.CAPPED_SETS)
def test_any_brackets_give_the_exact_result(set_name, route, comm, monkeypatch):
    """Half of the brackets are replaced by random ones, which miss, hold everything, or end on entries."""
    real = root.choose_bracket
    random = np.random.default_rng(list(set_name.encode()))
    guesses = np.random.default_rng(0)  # only rank 0 draws these

    def at_random(x, w, lower, upper, run, scale, known, work, bracket):
        real(x, w, lower, upper, run, scale, known, work, bracket)
        if guesses.random() < 0.5 and known[state.MISSES] < 2:
            start, tie, stop = np.sort(
                guesses.choice([-np.inf, 0, np.inf, *d[:4], *guesses.normal(size=2)], 3)
            )
            root.set_bracket(
                known, min(start, 1e300), max(stop, -1e300), tie if lower is None else np.nan, tie, bracket
            )

    for seed, input_name in enumerate(cases.INPUTS | cases.CRUEL_INPUTS):
        radius, dtype = random.choice([0, 1e-9, 1, 30, 1e4]), ["f8", "f4"][seed % 2]
        d, onto = cases.case(
            input_name, set_name, random.choice([3, 60, 260]), radius, dtype, seed, seed % 3 == 0
        )
        mine, alone = cases.uneven_block(d.size, comm, seed), project(d, onto)
        with monkeypatch.context() as patch:
            patch.setattr(root, "choose_bracket", at_random)
            v = np.concatenate(comm.allgather(project(d[mine], cases.piece_of(onto, mine), comm=comm)))
        oracle.assert_accurate(v, d, onto)
        assert set_name not in ("simplex", "ball", "at most") or v.tobytes() == alone.tobytes()


@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize("n", [10, 10**4, 250_000, 6 * 10**6])
def test_a_pass_takes_ten_collectives_and_rank_0_receives_little(n, comm):
    mine = cases.uneven_block(n, comm, 1)
    d, w = np.random.default_rng(0).random((2, n))[:, mine] + 0.5
    calls = []
    spy = watched(comm, lambda name, arguments: calls.append((name, arguments)))
    sets = [Simplex(n / 10), L1Ball(), Simplex(n / 10, weights=w), CappedSimplex(n / 10, upper=0.3)]
    for onto, function, nan_policy in itertools.product(sets, (threshold, project), ("raise", "omit")):
        calls.clear()
        function(d, onto, comm=spy, nan_policy=nan_policy)
        names = [name for name, _ in calls]
        closing_pair = names[-2:] == ["Exscan", "Allreduce"]
        width = 1 + (onto.weights is not None) + 2 * isinstance(onto, CappedSimplex)
        # With weights or bounds a narrowed bracket still needs a delivery, so closing too takes one pair more.
        has_narrowed = names.count("Gather") > 2
        assert len(names) <= 10 + 2 * (closing_pair and has_narrowed and width > 1), (
            onto,
            function,
            nan_policy,
        )
        assert set(names[: -2 if closing_pair else None]) <= {"Gather", "Gatherv", "Bcast"}
        for name, (_, *inbox) in calls:
            if name == "Gatherv" and comm.rank == 0:
                assert sum(inbox[0][1]) <= 32_768 * width + comm.size


@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize(("n", "radius"), [(10**4, 1), (10**4, 1e3), (10**6, 1), (10**6, 1e5), (10**7, 1e6)])
def test_a_sparse_result_is_placed_by_one_closing_pair(n, radius, comm):
    d = np.random.default_rng(0).standard_normal(n)
    names = []
    spy = watched(comm, lambda name, _: names.append(name))
    piece = project_sparse(d[cases.uneven_block(n, comm, 1)], Simplex(radius), comm=spy)
    assert len(names) <= 10
    assert names[-2:] == ["Exscan", "Allreduce"]
    assert np.array_equal(
        np.concatenate(comm.allgather(piece.indices)), project_sparse(d, Simplex(radius)).indices
    )


@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize("n", [10**4, 10**6])
def test_a_warm_call_usually_takes_two_collectives(n, comm):
    random = np.random.default_rng(comm.rank)
    base = random.standard_normal(n // comm.size)
    weights = random.uniform(0.5, 1.5, base.size)
    names = []
    spy = watched(comm, lambda name, _: names.append(name))
    for onto in (
        Simplex(),
        L1Ball(n / 10),
        Simplex(n / 10, weights=weights),
        CappedSimplex(n / 10, upper=0.5),
    ):
        projector = Projector(onto, comm=spy)
        counts = []
        for step in range(24):
            names.clear()
            call = projector if step % 2 else projector.threshold
            call(base + 0.001 * random.standard_normal(base.size))
            counts.append(len(names))
            assert not set(names) & set(PICKLED)
        assert counts.count(2) >= 16, (onto, counts)


def warm_projector(function_name):
    def prepare(d, onto, comm, method):
        projector = Projector(onto, comm=comm)
        for scale in (1.0, 1.001, 0.999):
            projector(d * scale)
        return lambda: getattr(projector, function_name)(d)

    return prepare


def plain(function, **options):
    return lambda d, onto, comm, method: lambda: function(d, onto, method=method, comm=comm, **options)


@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize("moment", ["before", "after"])
@pytest.mark.parametrize(
    ("prepare", "onto", "method", "length"),
    [
        (plain(project), Simplex(50), "auto", 1200),
        (plain(threshold), Simplex(5000), "auto", 140_000),
        (plain(project_sparse), Simplex(50), "auto", 1200),
        (plain(project, nan_policy="omit"), L1Ball(50), "auto", 1200),
        (plain(project_sparse), CappedSimplex(50, upper=0.2, weights=2), "auto", 1200),
        (plain(threshold), ParityPolytope(), "auto", 1200),
        (plain(project), Simplex(50), "sort-scan", 1200),
        (warm_projector("__call__"), Simplex(50), "auto", 1200),
        (warm_projector("sparse"), Simplex(50, weights=2), "auto", 1200),
    ],
)
def test_a_fault_at_any_collective_of_any_rank_is_one_error_on_all(
    prepare, onto, method, length, moment, comm, monkeypatch
):
    """Before a collective it is an exception. After one it is Ctrl-C, which Python raises once MPI returns."""
    d = np.random.default_rng(comm.rank).random(length + (comm.rank == 0)) + 0.999
    monkeypatch.setattr(root, "MOST_GATHERED", 640)
    names = []
    hooks = [lambda name: names.append(name)]
    spy = watched(comm, lambda name, _: hooks[-1](name))
    run = prepare(d, onto, spy, method)
    names.clear()
    right = run()
    collectives = names.copy()
    fault = MemoryError if moment == "before" else KeyboardInterrupt

    for victim, number in itertools.product(range(comm.size), range(len(collectives))):
        calls = itertools.count()

        def strike(name, victim=victim, number=number, calls=calls):
            if comm.rank == victim and next(calls) == number:
                raise fault("made up")

        run = prepare(d, onto, spy, method)
        with monkeypatch.context() as patch:
            if moment == "before":
                hooks.append(strike)
            else:
                patch.setattr(meetings, "starmap", functools.partial(interrupting, strike))
            try:
                run()
                raised = False
            except fault:
                raised = True
            del hooks[1:]

        # A rank that fails once it has brought its last word cannot tell the others. Rank 0 has the last word of all.
        left = len(collectives) - number - (moment == "after")
        is_alone = left == 0 or (left == 1 and collectives[-1] == "Bcast" and victim != 0)
        assert raised == (comm.rank == victim or not is_alone), (victim, number, collectives)
        # The same call then works, also on a projector of which only one rank was interrupted.
        again = run()
        assert np.allclose(
            getattr(again, "values", again), getattr(right, "values", right), rtol=0, atol=1e-14
        )


def interrupting(strike, call, items):
    for item in items:
        yield call(*item)
        strike(None)


@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize(
    ("step", "is_on_all"),
    [
        ("root.choose_bracket", False),
        ("root.learn.learn", False),
        ("root.answering.answer_in_floats", False),
        ("root.parcels.write_lengths", False),
        ("search.pack_sample", True),
        ("search.run_pass", True),
        ("sieve.parcels.interleave", True),
    ],
)
def test_a_fault_in_any_step_is_one_error_on_all(step, is_on_all, comm, monkeypatch):
    d = np.random.default_rng(comm.rank).random(1200)
    for victim in range(comm.size if is_on_all else 1):
        with monkeypatch.context() as patch:
            if comm.rank == victim:
                patch.setattr(f"mpiproj.solve.{step}", lambda *_: 1 / 0)
            with pytest.raises(ZeroDivisionError):
                project(d, Simplex(500, weights=2), comm=comm)


@pytest.mark.mpi(min_size=2)
def test_a_bad_entry_that_is_met_before_the_first_meeting_leaves_no_rank_waiting(comm):
    """A warm rank filters before it has heard of the others, which may have another error or be in another call."""
    good = np.random.default_rng(comm.rank).random(50)
    bad = np.append(good[1:], np.nan)
    for other_call, message in (
        (lambda projector: projector(good), "NaN at index 49;"),
        (lambda projector: projector("text"), "must hold numbers"),
        (lambda projector: projector(good, radius=2.0), "disagree on the radius"),
        (lambda projector: projector(np.empty(0, np.float32)), "NaN at index 49;"),
        (lambda projector: Simplex().contains(good, comm=comm), "disagree on the call"),
        (lambda projector: project(good[None], axis=1, comm=comm), "disagree on the"),
    ):
        projector = Projector(comm=comm)
        for _ in range(3):
            projector(good)
        with pytest.raises(InputError, match=message):
            other_call(projector) if comm.rank else projector(bad)
        assert projector(good).tobytes() == project(good, comm=comm).tobytes()


@pytest.mark.mpi(min_size=2)
@pytest.mark.usefixtures("shared_folder")
def test_ranks_in_any_two_different_calls_all_say_so(comm):
    d = np.arange(6.0)
    comm.bcast(comm.rank or np.save("d.npy", d) or project_file("d.npy", "v.h5"))
    warm = Projector(L1Ball(), comm=comm)
    calls = {
        "project": lambda: project(d, comm=comm),
        "threshold": lambda: threshold(d.tolist(), comm=comm),
        "sparse": lambda: project_sparse(d, comm=comm),
        "rows": lambda: project(d.reshape(2, 3), Simplex(at_most=True), axis=1, comm=comm),
        "warm": lambda: warm(d),
        "contains": lambda: Simplex().contains(d, comm=comm),
        "file": lambda: project_file("d.npy", "other.h5", comm=comm),
        "load": lambda: load_result("v.h5", comm=comm),
        "least squares": lambda: least_squares_file(np.eye(6), "d.npy", "x.h5", comm=comm),
        "lasso": lambda: lasso.fit(np.eye(6), d, 1.0, comm=comm),
    }
    for first, others in itertools.permutations(calls, 2):
        for _ in range(3):
            warm(d)
        with pytest.raises(InputError, match=r"disagree on the .*: rank 0 has") as caught:
            calls[others if comm.rank else first]()
        assert len(set(comm.allgather(str(caught.value)))) == 1, (first, others)
