import doctest
import gzip
import pickle
import warnings
from pathlib import Path

import cases
import h5py
import numpy as np
import peers
import pytest
from running import ROOT, bytes_read
from scipy import sparse
from sklearn.datasets import dump_svmlight_file

from mpiproj import InputError, L1Ball, lasso, least_squares, least_squares_file, load_result, project
from mpiproj.bench.fit_suites import generate_text
from mpiproj.files import tiles
from mpiproj.interop import project_distributed, pylops_mpi_operator
from mpiproj.lasso import pieces
from mpiproj.lasso.matrix import columns_of
from mpiproj.lasso.model_files import Choice, fit_file
from mpiproj.lasso.objective import set_up_problem
from mpiproj.lasso.samples import Samples
from mpiproj.lasso.solving import Settings
from mpiproj.lasso.subproblem import set_up_subproblem
from mpiproj.parallel.ranks import Ranks, team_for
from mpiproj.parallel.team import Team
from mpiproj.verify import verify

pytestmark = [pytest.mark.mpi, pytest.mark.quick]


@pytest.mark.parametrize("solver", ["spg", "minibatch"])
@pytest.mark.parametrize("form", [np.array, sparse.csc_array])
def test_a_fit_matches_one_process(form, solver, comm):
    random = np.random.default_rng(0)
    A = random.standard_normal((150, 700)) * (random.random((150, 700)) < 0.2)
    y, mine = A[:, ::100].sum(axis=1) + 2, cases.uneven_block(700, comm, 1)
    options = {"intercept": True, "solver": solver, "step_size": 1e-3, "sample_weight": np.arange(150) % 3}
    with warnings.catch_warnings(action="ignore", category=lasso.ConvergenceWarning):
        right, model = lasso.fit(A, y, 3, **options), lasso.fit(form(A[:, mine]), y, 3, comm=comm, **options)
    assert (model.objective, model.nonzeros) == (pytest.approx(right.objective, rel=2e-6), right.nonzeros)
    np.testing.assert_allclose(model.x, right.x[mine], atol=1e-3)
    np.testing.assert_allclose(model.predict(form(A[:, mine]), comm=comm), right.predict(A), atol=1e-2)


@pytest.mark.parametrize("parity", [0, 1])
def test_some_ranks_hold_dense_blocks_and_others_sparse(parity, comm):
    random = np.random.default_rng(0)
    A = random.standard_normal((40, 300)) * (np.arange(300) % 9 > 0)
    y, mine = A[:, ::50].sum(axis=1), cases.uneven_block(300, comm, 1)
    model = lasso.fit(
        (np.array if comm.rank % 2 == parity else sparse.csr_array)(A[:, mine]), y, 2, comm=comm
    )
    np.testing.assert_allclose(model.x, lasso.fit(A, y, 2).x[mine], atol=1e-3)


def test_correlated_and_equal_columns(comm):
    random = np.random.default_rng(0)
    A = np.tile(random.standard_normal((30, 700)).cumsum(axis=1), 4)
    y, mine = A[:, :700:100].sum(axis=1) + random.standard_normal(30), cases.uneven_block(2800, comm, 1)
    model = lasso.fit(A[:, mine], y, 6, max_steps=5000, comm=comm)
    assert model.converged
    assert model.objective == pytest.approx(lasso.fit(A[:, :700], y, 6).objective, rel=2e-6)


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("form", [np.array, sparse.csc_array])
@pytest.mark.parametrize("height", [2, 600])
def test_a_changing_working_set_keeps_its_products_right(height, form, intercept, comm):
    random = np.random.default_rng(0)
    A = random.standard_normal((height, 40)) * (random.random((height, 40)) < np.linspace(0, 1, 40))
    mine = cases.uneven_block(40, comm, 1)
    weights = random.uniform(0.5, 2, height)
    centred = np.sqrt(weights)[:, None] * (A - intercept * np.average(A, axis=0, weights=weights))
    problem = set_up_problem(
        Samples(columns_of(form(A[:, mine])), np.ones(height), weights), team_for(comm), intercept=intercept
    )
    sub, features = set_up_subproblem(problem), problem.offset + problem.columns.features
    for share in (0.1, 0.5, 0.5, 1, 1, 0.2, 0.8):
        which = np.flatnonzero((random.random(40) < share)[features])
        sub.choose(which)
        part = centred[:, np.concatenate(comm.allgather(features[which]))]
        x = random.standard_normal(part.shape[1])
        np.testing.assert_allclose(comm.bcast(sub.gram()), part.T @ part, atol=1e-10)
        if part.size:
            np.testing.assert_allclose(comm.bcast(sub.array()), part, atol=1e-12)
        sub.steps_on_gram = False
        np.testing.assert_allclose(
            sub.run_on_rank_0(lambda product, x=x: product(x)), part.T @ part @ x, atol=1e-9
        )


def test_reading_shares_out_the_columns(comm, shared_folder):
    whole, labels = lasso.read_libsvm(path := ROOT / "data/train.libsvm")
    A, y = lasso.read_libsvm(path, comm=comm)
    assert np.array_equal(sparse.hstack(comm.allgather(A)).toarray(), whole.toarray())
    assert np.array_equal(y, labels)
    assert A.nnz < 1.3 * whole.nnz / comm.size
    comm.bcast(Path("bad").write_text(path.read_text() + "1 x\n") if comm.rank == 0 else None)
    with pytest.raises(InputError, match="line 201"):
        lasso.read_libsvm("bad", comm=comm)


def test_the_ranks_read_a_file_about_once_between_them(comm, shared_folder, monkeypatch):
    monkeypatch.setattr(pieces, "_LONGEST_PIECE", 100_000)
    A, y, _ = generate_text(3000, 4000)
    comm.bcast(dump_svmlight_file(A, y, "text") if comm.rank == 0 else None)
    lasso.read_libsvm("text", comm=comm)  # loads the kernels
    before = bytes_read()
    mine, _ = lasso.read_libsvm("text", comm=comm)
    size = Path("text").stat().st_size
    assert size <= comm.allreduce(bytes_read() - before) < 1.1 * size
    assert comm.allreduce(mine.nnz) == A.nnz


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_pieces_may_end_anywhere_in_a_line(end, pack, comm, shared_folder, monkeypatch):
    lines = ["\ufeff1 1:1", "", "2 " + " ".join(f"{j}:2" for j in range(1, 9)), "# note", "3", "4 8:4"]
    for name, more in (("good", []), ("bad", ["5 x", "y"])):
        comm.bcast(Path(name).write_bytes(pack(end.join(lines + more).encode())) if comm.rank == 0 else None)
    monkeypatch.setattr(pieces, "_OVERRUN", 1)
    for length in range(3, 13):
        monkeypatch.setattr(pieces, "_LONGEST_PIECE", length)
        A, y = lasso.read_libsvm("good", comm=comm)
        assert y.tolist() == [1, 2, 3, 4]
        assert comm.allreduce(A.sum(axis=1)).tolist() == [1, 16, 0, 4]
        with pytest.raises(InputError, match="line 7: 'x'"):
            lasso.read_libsvm("bad", comm=comm)


@pytest.mark.parametrize("choice", [Choice(None, 6, folds=3), Choice(None, 6, validation="rows")])
@pytest.mark.filterwarnings("ignore:the chosen radius")
def test_the_choice_of_radius_matches_one_process(choice, comm, shared_folder):
    random = np.random.default_rng(0)
    A = random.normal(size=(40, 3))
    y = A[:, 2] + random.normal(size=40)
    comm.bcast(dump_svmlight_file(A, y, "rows", query_id=np.arange(40) // 4) if comm.rank == 0 else None)
    settings = Settings(intercept=True)
    right = fit_file("rows", f"{comm.rank}.h5", choice, settings, None, None, False, Team())
    with team_for(comm).together() as team:
        found = fit_file("rows", "x.h5", choice, settings, None, None, False, team)
    assert found.radius == pytest.approx(right.radius)
    assert found.validation_error == pytest.approx(right.validation_error)


def test_text_is_split_by_its_entries(comm, shared_folder):
    A, y, norm = generate_text(400, 4000)
    comm.bcast(dump_svmlight_file(A, y, "text") if comm.rank == 0 else None)
    mine, y = lasso.read_libsvm("text", n_features=4000, comm=comm)
    assert mine.nnz <= 1.2 * A.nnz / comm.size
    for radius in (norm / 2, 2 * norm):
        model = lasso.fit(mine, y, radius, intercept=True, comm=comm)
        assert model.converged
        assert model.objective == pytest.approx(lasso.fit(A, y, radius, intercept=True).objective, rel=2e-6)


def test_a_small_working_set_takes_its_steps_without_collectives(comm, monkeypatch):
    A, y, norm = generate_text(2000, 4000)
    calls, meet = [], Ranks._operation
    monkeypatch.setattr(Ranks, "_operation", lambda *given, **named: calls.append(1) or meet(*given, **named))
    counts = []
    for steps in (2, 20):
        with pytest.warns(lasso.ConvergenceWarning):
            assert (
                lasso.fit(A[:, cases.uneven_block(4000, comm)], y, norm / 2, max_steps=steps, comm=comm).steps
                == steps
            )
        counts.append(len(calls) - sum(counts))
    assert counts[0] == counts[1]


def test_least_squares_from_a_file(comm, shared_folder, monkeypatch):
    monkeypatch.setattr(tiles, "TILE", 100)
    monkeypatch.setattr(tiles, "LARGEST_TILE", 100)
    random = np.random.default_rng(0)
    A, y = random.random((9, 12)), random.random((9, 3, 11))
    comm.bcast(np.save("y.npy", y) if comm.rank == 0 else None)
    least_squares_file(A, "y.npy", "x.h5", axis=0, comm=comm)
    assert np.array_equal(load_result("x.h5").to_dense(), least_squares(A, y, axis=0))
    assert verify("y.npy", "x.h5", comm).ok
    if comm.size > 1:
        with pytest.raises(InputError, match="disagree on the matrix"):
            least_squares_file(A + comm.rank, "y.npy", "x.h5", axis=0, comm=comm)


@pytest.mark.parametrize("vectors", [1, 11])
def test_least_squares_with_all_options(vectors, comm, shared_folder, monkeypatch):
    monkeypatch.setattr(tiles, "TILE", 30)
    monkeypatch.setattr(tiles, "LARGEST_TILE", 60)
    random = np.random.default_rng(0)
    A = random.random((9, 4))
    y, weights = random.random((2, 9, 2, vectors))
    y[random.random(y.shape) < 0.2] = np.nan
    A[4] = y[4] = np.nan
    options = {"sample_weight": weights, "ridge": 0.1, "intercept": True, "axis": 0, "nan_policy": "omit"}
    comm.bcast(np.save("y.npy", y) if comm.rank == 0 else None)
    least_squares_file(A, "y.npy", "x.h5", comm=comm, **options)
    right = least_squares(A, y, full_output=True, **options)
    with h5py.File("x.h5") as file:
        for name, values in zip(("v", "intercept", "rmse"), right, strict=True):
            assert np.array_equal(file[name], values)
    assert verify("y.npy", "x.h5", comm).ok

    weights[:, 1, -1] = -1  # which only the last rank meets
    with pytest.raises(InputError, match=r"sample_weight is -1\.0"):
        least_squares_file(A, "y.npy", "x.h5", comm=comm, **options)
    if comm.size > 1:
        with pytest.raises(InputError, match="disagree"):
            least_squares_file(A, "y.npy", "x.h5", comm=comm, **options | {"ridge": comm.rank})


@pytest.mark.mpi(min_size=2)
def test_ranks_must_have_the_same_labels(comm):
    with pytest.raises(InputError, match="checksum of y"):
        lasso.fit([[1.0]], [comm.rank], comm=comm)


@pytest.mark.parametrize(("partition", "axis"), [("SCATTER", 0), ("SCATTER", 1), ("BROADCAST", 0)])
def test_a_distributed_array_of_pylops_mpi(partition, axis, comm):
    pylops_mpi = peers.need_on_ranks("pylops_mpi", comm)
    DistributedArray, Partition = pylops_mpi.DistributedArray, pylops_mpi.Partition
    d, w = np.random.default_rng(0).random((2, 9, 7))
    x, weights = (
        DistributedArray.to_dist(each, base_comm=comm, partition=Partition[partition], axis=axis)
        for each in (d, w)
    )
    v = project_distributed(x, L1Ball(3, weights=weights))
    assert (v.partition, v.local_shape) == (x.partition, x.local_shape)
    np.testing.assert_allclose(v.asarray(), project(d, L1Ball(3, weights=w)), atol=1e-14)
    assert np.array_equal(x.asarray(), d)


def test_the_solvers_of_pylops_mpi_take_our_operator(comm):
    pylops_mpi, pylops = peers.need_on_ranks("pylops_mpi", comm), pytest.importorskip("pylops")
    from pylops_mpi.proximal import MPIL2
    from pylops_mpi.proximal.optimization.primal import ProximalGradient

    d = np.random.default_rng(0).standard_normal(12)
    b = pylops_mpi.DistributedArray.to_dist(d)
    distance = MPIL2(Op=pylops_mpi.MPIBlockDiag([pylops.Identity(b.local_array.size)]), b=b, x0=b * 0.0)
    ball = pylops_mpi_operator(L1Ball(2))
    x = ProximalGradient(distance, ball, b * 0.0, tau=0.5, niter=60)
    np.testing.assert_allclose(x.asarray(), project(d, L1Ball(2)), atol=1e-12)
    np.testing.assert_allclose(ball.proxdual(b, 1.0).asarray(), d - project(d, L1Ball(2)), atol=1e-12)
    assert (ball(x), ball(b)) == (True, False)


def test_an_operator_that_a_release_pickled(comm):
    pylops_mpi = peers.need_on_ranks("pylops_mpi", comm)
    pickles = pickle.loads((ROOT / "tests/formats/0.2.0.pickle").read_bytes())
    simplex = pickle.loads(pickles["pylops_mpi_operator"])
    x = pylops_mpi.DistributedArray.to_dist(np.array([1.0, 0.5, -9, -9]))
    assert simplex.prox(x, 1.0).asarray().tolist() == [1.25, 0.75, 0, 0]


def test_the_recipe_for_a_group_ball(comm):
    page, names = (ROOT / "docs/recipes.md").read_text(), {}
    for example in doctest.DocTestParser().get_examples(page[: page.index("## The nuclear-norm ball")]):
        exec(example.source, names)
    rows, mine = np.array([[3.0, 4], [0, 0], [0, 4], [1, 0]]), cases.uneven_block(4, comm, 1)
    right = np.array([[1.5, 2], [0, 0], [0, 1.5], [0, 0]])
    np.testing.assert_allclose(names["onto_group_ball"](rows[mine], 4, comm), right[mine])
