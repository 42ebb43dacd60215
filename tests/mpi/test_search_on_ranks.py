"""The search on real ranks: against the oracle after any misses, its collectives, and faults at each of them."""

import itertools

import cases
import numpy as np
import oracle
import pytest

from mpiproj import CappedSimplex, L1Ball, ParityPolytope, Simplex, project, project_sparse, threshold
from mpiproj.kernels import state
from mpiproj.parallel import ranks
from mpiproj.solve import search

pytestmark = pytest.mark.mpi

COLLECTIVES = [
    "Allgather",
    "Allgatherv",
    "Gatherv",
    "Gather",
    "Bcast",
    "Reduce",
    "Allreduce",
    "Exscan",
    "Alltoall",
    "Alltoallv",
    "Barrier",
]
PICKLED = ["allreduce", "bcast", "gather", "allgather"]


def watched(comm, before=lambda name, arguments: None):
    """The communicator, with a function that runs before each of its collectives."""

    def wrapped(name):
        def collective(self, *arguments, **options):
            before(name, arguments)
            return getattr(comm, name)(*arguments, **options)

        return collective

    return type("Watched", (type(comm),), {name: wrapped(name) for name in COLLECTIVES + PICKLED})(comm)


@pytest.mark.parametrize("set_name", cases.SETS | cases.CAPPED_SETS)
def test_any_brackets_give_the_exact_result(set_name, route, comm, monkeypatch):
    """Half of the brackets are replaced by random ones, which miss, hold everything, or end on entries."""
    real, random = search.choose_bracket, np.random.default_rng(list(set_name.encode()))

    def at_random(x, w, lower, upper, run, scale, known, work, bracket):
        real(x, w, lower, upper, run, scale, known, work, bracket)
        if random.random() < 0.5 and known[state.MISSES] < 2:
            start, tie, stop = np.sort(random.choice([-np.inf, 0, np.inf, *d[:4], *random.normal(size=2)], 3))
            search.set_bracket(
                known, min(start, 1e300), max(stop, -1e300), tie if lower is None else np.nan, tie, bracket
            )

    for seed, input_name in enumerate(cases.INPUTS | cases.CRUEL_INPUTS):
        radius, dtype = random.choice([0, 1e-9, 1, 30, 1e4]), ["f8", "f4"][seed % 2]
        d, onto = cases.case(
            input_name, set_name, random.choice([3, 60, 260]), radius, dtype, seed, seed % 3 == 0
        )
        mine, alone = cases.uneven_block(d.size, comm, seed), project(d, onto)
        with monkeypatch.context() as patch:
            patch.setattr(search, "choose_bracket", at_random)
            v = np.concatenate(comm.allgather(project(d[mine], cases.piece_of(onto, mine), comm=comm)))
        oracle.assert_accurate(v, d, onto)
        assert set_name not in ("simplex", "ball", "at most") or v.tobytes() == alone.tobytes()


@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize(("n", "most_rounds"), [(10, 0), (10**4, 0), (250_000, 1), (6 * 10**6, 1)])
def test_a_pass_takes_seven_collectives_and_rank_0_receives_little(n, most_rounds, comm):
    mine, calls = cases.uneven_block(n, comm, 1), []
    d, w = np.random.default_rng(0).random((2, n))[:, mine] + 0.5
    spy = watched(comm, lambda name, arguments: calls.append((name, arguments)))
    for onto in (Simplex(n / 10), L1Ball(), Simplex(n / 10, weights=w), CappedSimplex(n / 10, upper=0.3)):
        calls.clear()
        project(d, onto, comm=spy)
        names = [name for name, _ in calls]
        narrowing_rounds = max(names.count("Allgatherv") - 1, 0)
        assert narrowing_rounds <= most_rounds
        assert len(names) <= 7 + 2 * narrowing_rounds
        assert not set(names) & set(PICKLED)
        assert names.count("Gatherv") == 1
        width = 1 + (onto.weights is not None) + 2 * isinstance(onto, CappedSimplex)
        received = {
            name: sum(arguments[1][1]) // width
            for name, arguments in calls
            if name[-1] == "v" and arguments[1]
        }
        assert received.get("Gatherv", 0) <= 32_768
        assert received.get("Allgatherv", 0) <= 65_536


@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize("moment", ["before", "after"])
@pytest.mark.parametrize(
    ("function", "onto", "method"),
    [
        (project, Simplex(50), "auto"),
        (project_sparse, CappedSimplex(50, upper=0.2, weights=2), "auto"),
        (threshold, ParityPolytope(), "auto"),
        (project, Simplex(50), "sort-scan"),
    ],
)
def test_a_fault_at_any_collective_of_any_rank_is_one_error_on_all(
    function, onto, method, moment, comm, monkeypatch
):
    """Before a collective it is an exception. After one it is Ctrl-C, which Python raises once MPI returns."""
    d = np.random.default_rng(comm.rank).random(1200 + (comm.rank == 0)) + 0.999
    monkeypatch.setattr(search, "MOST_GATHERED", 64)
    names = []
    function(d, onto, method=method, comm=watched(comm, lambda name, _: names.append(name)))
    assert len(names) >= 7
    fault = MemoryError if moment == "before" else KeyboardInterrupt
    # Once the last collective is over, the other ranks have left.
    for victim, number in itertools.product(range(comm.size), range(len(names) - (moment == "after"))):
        calls = itertools.count()

        def strike(name, arguments, victim=victim, number=number, calls=calls):
            if comm.rank == victim and next(calls) == number:
                raise fault("made up")

        with monkeypatch.context() as patch, pytest.raises(fault, match="made up"):  # noqa: PT012
            if moment == "after":
                patch.setattr(
                    ranks, "starmap", lambda call, items, strike=strike: interrupting(call, items, strike)
                )
            function(d, onto, method=method, comm=watched(comm, strike) if moment == "before" else comm)
    assert project([1.0], comm=comm).tolist() == pytest.approx([1 / comm.size])


def interrupting(call, items, strike):
    for item in items:
        yield call(*item)
        strike(None, None)


@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize(
    "step",
    [
        "choose_bracket",
        "learn.learn",
        "answering.answer_in_floats",
        "sampling.pack",
        "run_pass",
        "draw_sample",
    ],
)
def test_a_fault_in_any_step_is_one_error_on_all(step, comm, monkeypatch):
    d = np.random.default_rng(comm.rank).random(1200)
    for victim in range(1 if "answering" in step else comm.size):
        with monkeypatch.context() as patch:
            if comm.rank == victim:
                patch.setattr(f"mpiproj.solve.search.{step}", lambda *_: 1 / 0)
            with pytest.raises(ZeroDivisionError):
                project(d, Simplex(50, weights=2), comm=comm)
