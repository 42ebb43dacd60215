"""Many vectors under a communicator: whole on each rank, spread over all, and from files."""

import os

import cases
import numpy as np
import oracle
import pytest
from running import save

from mpiproj import InputError, Simplex, load_result, project, project_file, project_sparse, threshold
from mpiproj.arrays import spread
from mpiproj.files import tiles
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
