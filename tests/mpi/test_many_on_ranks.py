"""Many vectors under a communicator: whole on each rank, spread over all, and from files."""

import itertools
import os

import cases
import numpy as np
import oracle
import pytest
from running import save
from spying import watched

from mpiproj import InputError, L1Ball, Simplex, load_result, project, project_file, project_sparse, threshold
from mpiproj.arrays import columns, spread
from mpiproj.files import project as project_module
from mpiproj.files import tiles
from mpiproj.parallel.ranks import Ranks
from mpiproj.storage import reorder, spool
from mpiproj.verify import verify

pytestmark = pytest.mark.mpi

SETS = ["simplex", "weighted ball", "parity", "knapsack", "ball in a box"]


def batch(set_name, count=11, length=9):
    made = [cases.case("normal", set_name, length, 0.7, seed=seed) for seed in range(count)]
    return cases.with_holes(np.array([row for row, _ in made])), made[0][1]


@pytest.mark.parametrize("set_name", SETS)
def test_whole_vectors_have_the_bits_of_one_process(set_name, comm):
    (d, onto), options = batch(set_name), {"axis": 1, "nan_policy": "omit"}
    mine, right = cases.uneven_block(len(d), comm, 1), project(d, onto, **options)
    assert project(d[mine], onto, comm=comm, **options).tobytes() == right[mine].tobytes()
    sparse = project_sparse(d[mine], onto, comm=comm, **options)
    np.testing.assert_array_equal(sparse.tau, threshold(d, onto, **options)[mine])
    assert (sparse.shape, sparse.values.tolist()) == (d.shape, right.flat[sparse.indices].tolist())
    assert np.array_equal(sparse.to_dense(), np.nan_to_num(right[mine]))


@pytest.mark.parametrize("a_round", [1 << 20, 20, 4])
@pytest.mark.parametrize("policy", ["omit", "propagate"])
@pytest.mark.parametrize("set_name", SETS)
def test_spread_vectors(set_name, policy, a_round, comm, monkeypatch):
    monkeypatch.setattr(spread, "A_ROUND", a_round)
    monkeypatch.setattr(spread, "LONGEST", a_round)
    (d, onto), options = batch(set_name, 5), {"axis": 0, "nan_policy": policy, "comm": comm}
    mine = cases.uneven_block(d.shape[1], comm, a_round % 3)
    block, own = d.T[mine], cases.piece_of(onto, mine)
    v, taus = project(block, own, **options), threshold(block, own, **options)
    whole = np.concatenate(comm.allgather(v)).T
    for row, result in zip(d, whole, strict=True):
        oracle.assert_right_with_missing(result, row, onto, policy)
    assert set(comm.allgather(taus.tobytes())) == {taus.tobytes()}
    assert np.array_equal(own.contains(v, **options), ~np.isnan(taus) | (policy == "omit"))


def test_several_axes_and_radii_for_spread_vectors(comm):
    random = np.random.default_rng(0)
    d, onto = (
        random.standard_normal((7, 3, 4), np.float32),
        Simplex([1, 2, 3], weights=random.uniform(1, 2, (3, 4))),
    )
    mine = cases.uneven_block(len(d), comm, 1)
    block = d[mine] if d[mine].size else np.empty((0, 3, 4))
    sparse = project_sparse(block, onto, axis=(2, 0), comm=comm)
    assert (sparse.shape, sparse.values.dtype) == (d.shape, np.float32)
    np.testing.assert_allclose(sparse.to_dense(), project(d, onto, axis=(0, 2))[mine], atol=1e-6)


def test_offsets_are_each_ranks_own(comm):
    offsets, d = np.array([0, 3, 3, 4, 9, 20]), np.random.default_rng(0).random(20)
    mine = cases.uneven_block(5, comm, 1)
    own = offsets[mine.start : mine.stop + 1]
    sparse = project_sparse(
        d[own[0] : own[-1]], Simplex(np.arange(1, 6)[mine]), offsets=own - own[0], comm=comm
    )
    right = project_sparse(d, Simplex(np.arange(1, 6)), offsets=offsets)
    assert np.concatenate(comm.allgather(sparse.indices)).tolist() == right.indices.tolist()
    np.testing.assert_array_equal(sparse.tau, right.tau[mine])


@pytest.mark.mpi(min_size=2)
def test_errors_reach_all_ranks_and_count_rows_in_the_whole(comm, monkeypatch):
    last, d = comm.rank == comm.size - 1, np.ones((2, 3))
    bad = np.where((np.arange(6).reshape(2, 3) == 5) & last, np.nan, d)
    end, out = 2 * comm.size - 1, np.zeros((2, 3))
    for longest in (1 << 20, 1):
        monkeypatch.setattr(spread, "LONGEST", longest)
        for block, onto, options, message in [
            (bad, Simplex(), {"axis": 1, "out": out}, f"NaN at index 2 of row {end}"),
            (bad, Simplex(), {"axis": 0, "out": out}, f"NaN at index {end} of row 2"),
            (bad.ravel(), Simplex(), {"offsets": [0, 3, 6]}, f"NaN at index 2 of row {end}"),
            (d, Simplex([1, 1 - 2 * last]), {"axis": 1}, f"radius of row {end}"),
            (d.ravel(), Simplex(), {"offsets": [0, 6 + last]}, "offsets must run"),
            (d[:, last:], Simplex(), {"axis": 1}, "disagree on the shape"),
            (d, Simplex(), {"axis": int(last)}, "disagree on the axis"),
            (d, Simplex(), {"axis": 0 if last else None}, "disagree"),
            (d, Simplex([1, 1, 1 + last]), {"axis": 0}, "disagree on the radius"),
            (d, Simplex(weights=2.0 if last else None), {"axis": 0}, "disagree on the weights"),
            (d, Simplex(), {"axis": 1, "nan_policy": "omit" if last else "raise"}, "disagree on the set"),
            (d[:0], Simplex(), {"axis": 1}, "empty"),
        ]:
            with pytest.raises(InputError, match=message):
                project(block, onto, comm=comm, **options)
            assert not out.any()


@pytest.mark.usefixtures("shared_folder")
@pytest.mark.parametrize("sizes", [(1 << 19, 1 << 21), (60, 2000), (30, 70), (3, 4)])
@pytest.mark.parametrize("axis", [0, 2, None])
def test_files(axis, sizes, comm, monkeypatch):
    monkeypatch.setattr(tiles, "TILE", sizes[0])
    monkeypatch.setattr(tiles, "LARGEST_TILE", sizes[1])
    monkeypatch.setattr(reorder, "LARGEST_SLAB", 640)
    monkeypatch.setattr(spool, "SORTED_AT_ONCE", 50)
    d, paths = cases.with_holes(np.random.default_rng(0).standard_normal((5, 3, 6))), ["0.h5", "1.h5", "2.h5"]
    parts = zip(paths, np.split(d, [2, 2]), strict=True)
    comm.bcast(comm.rank or [save(path, d=part, options={"compression": "lzf"}) for path, part in parts])
    options = {"axis": axis, "nan_policy": "omit"}
    for dense in (False, True):
        done = project_file(paths, "v.h5", comm=comm, dense=dense, **options)
        piece = load_result("v.h5", comm=comm)
        v = np.concatenate(comm.allgather(piece.to_dense().ravel())).reshape(d.shape)
        np.testing.assert_allclose(v, np.nan_to_num(project(d, **options)), atol=1e-15)
        np.testing.assert_allclose(piece.tau, threshold(d, **options), atol=1e-15)
        assert (done.missing, done.nonzeros) == (np.isnan(d).sum(), np.count_nonzero(v))
        assert verify(paths, "v.h5", comm).problem is None
    with pytest.raises(InputError, match="NaN at index"):
        project_file(paths, "none.h5", comm=comm, axis=axis)
    assert not os.path.exists("none.h5")


def save_on_rank_0(comm, path, **arrays):
    comm.bcast(comm.rank or save(path, **arrays))


@pytest.mark.usefixtures("shared_folder")
@pytest.mark.parametrize("axis", [0, 1])
def test_the_collectives_of_a_sparse_result_are_far_fewer_than_its_tiles(axis, comm, monkeypatch):
    monkeypatch.setattr(tiles, "TILE", 40)
    monkeypatch.setattr(columns, "SHORTEST_RUN", 1)
    counts = []
    for vectors in (64 * comm.size, 640 * comm.size):  # a tile each
        d = np.random.default_rng(0).standard_normal((vectors, 40))
        d = d if axis else d.T.copy()
        save_on_rank_0(comm, "d.h5", d=d)
        names = []
        project_file(
            "d.h5", "v.h5", axis=axis, comm=watched(comm, lambda name, _, names=names: names.append(name))
        )
        counts.append(len(names))
        assert np.array_equal(load_result("v.h5").to_dense(), project(d, axis=axis))
        assert names.count("Alltoallv") == (2 if comm.size > 1 and axis == 0 else 0)
    assert counts[1] - counts[0] <= (640 - 64) / 8  # the ranks still meet now and then, to hear of faults


@pytest.mark.usefixtures("shared_folder")
@pytest.mark.parametrize(
    "onto", [Simplex(300), L1Ball(300), Simplex(300, weights=2.0)], ids=["simplex", "ball", "weights"]
)
@pytest.mark.parametrize(("shape", "axis"), [((2, 9000), 1), ((9000, 2), 0), ((90, 2, 100), (0, 2))])
def test_ranks_share_long_vectors_where_that_changes_no_bit(shape, axis, onto, comm, monkeypatch):
    monkeypatch.setattr(tiles, "TILE", 1000)
    monkeypatch.setattr(tiles, "LARGEST_TILE", 2000)
    monkeypatch.setattr(reorder, "LARGEST_SLAB", 6400)
    d = np.random.default_rng(0).standard_normal(shape)
    save_on_rank_0(comm, "d.h5", d=d)
    comm.bcast(comm.rank or project_file("d.h5", "alone.h5", onto, axis=axis))
    alone = load_result("alone.h5")

    lengths = []
    solve = project_module.solve_block
    monkeypatch.setattr(
        project_module,
        "solve_block",
        lambda onto, block, *rest: lengths.append(block.length) or solve(onto, block, *rest),
    )
    for dense in (False, True):
        lengths.clear()
        done = project_file("d.h5", "v.h5", onto, axis=axis, dense=dense, comm=comm)
        result = load_result("v.h5")
        assert (result.to_dense().tobytes(), result.tau.tobytes()) == (
            alone.to_dense().tobytes(),
            alone.tau.tobytes(),
        )
        assert done.nonzeros == alone.values.size
        assert verify("d.h5", "v.h5", comm).problem is None
        busy_ranks = np.count_nonzero(comm.allgather(sum(lengths)))
        assert busy_ranks == (comm.size if onto.weights is None else min(comm.size, 2))

    d.flat[-1] = np.nan
    save_on_rank_0(comm, "d.h5", d=d)
    with pytest.raises(InputError, match="NaN at index 8999 of row 1;"):
        project_file("d.h5", "none.h5", onto, axis=axis, comm=comm)
    assert "in row 1, the entry at index 8999" in verify("d.h5", "v.h5", comm).problem


@pytest.mark.mpi(min_size=2)
@pytest.mark.usefixtures("shared_folder")
def test_a_fault_at_any_collective_of_a_job_on_shared_vectors_is_one_error_on_all(comm, monkeypatch):
    monkeypatch.setattr(tiles, "TILE", 100)
    monkeypatch.setattr(tiles, "LARGEST_TILE", 200)
    monkeypatch.setattr(reorder, "LARGEST_SLAB", 6400)
    save_on_rank_0(comm, "d.h5", d=np.random.default_rng(0).standard_normal((600, 2)))
    names = []
    project_file("d.h5", "v.h5", axis=0, comm=watched(comm, lambda name, _: names.append(name)))
    assert ("Split" in names) == (comm.size > 2)
    # The result's own context ends with a meeting, so only the call's last `Bcast` is beyond the others' hearing.
    for number in range(len(names) - 1):
        calls = itertools.count()

        def strike(name, arguments, number=number, calls=calls):
            if comm.rank == number % comm.size and next(calls) == number:
                raise MemoryError("made up")

        with pytest.raises(MemoryError, match="made up"):
            project_file("d.h5", "v.h5", axis=0, comm=watched(comm, strike))


@pytest.mark.mpi(min_size=2)
def test_an_exchange_in_turns_keeps_every_inbox_small(comm):
    """All ranks send nearly everything to rank 0, as in reordering a few long vectors."""
    counts = np.full(comm.size, comm.rank)
    counts[0] = 100
    outbox = np.arange(counts.sum()) + 1000 * comm.rank
    with Ranks(comm) as team:
        turns = list(team.exchange_in_turns([outbox], counts, most=100))
        [at_once] = team.exchange([outbox], counts)
    assert len(turns) == comm.size
    assert max(inbox.size for _, [inbox] in turns) <= 100
    assert np.array_equal(np.concatenate([inbox for _, [inbox] in turns]), at_once)
