"""A metric and a vector's own sum under a communicator."""

import cases
import numpy as np
import oracle
import pytest
from running import save

from mpiproj import CappedSimplex, InputError, Projector, Simplex, load_result, project, project_file
from mpiproj.arrays import spread
from mpiproj.files import tiles
from mpiproj.verify import verify

pytestmark = pytest.mark.mpi


def joined(piece, comm):
    return np.concatenate(comm.allgather(piece))


@pytest.mark.quick
@pytest.mark.parametrize(
    "set_name", ["simplex", "weighted ball", "ball with a centre", "knapsack", "ball in a box"]
)
def test_a_metric_of_twelve_orders(set_name, comm, route):
    for seed, input_name in enumerate(("normal", "offset", "tied", "every scale")):
        d, onto = cases.case(input_name, set_name, 150, 2.0, (np.float64, np.float32)[seed == 2], seed)
        metric = cases.wild_metric(150, seed)
        mine = cases.uneven_block(150, comm, seed)
        v = project(d[mine], cases.piece_of(onto, mine), metric=metric[mine], comm=comm)
        oracle.assert_accurate(joined(v, comm), d, onto, metric=metric)


@pytest.mark.parametrize("set_name", cases.OWN_SETS)
def test_a_projector_limits_a_drifting_field(set_name, comm):
    d, area = cases.field(1500)
    metric = cases.wild_metric(1500)
    onto = cases.OWN_SETS[set_name](area)
    mine = cases.uneven_block(d.size, comm, 1)
    projector = Projector(cases.piece_of(onto, mine), metric=metric[mine], comm=comm)
    for step in range(5):
        v = joined(projector(d[mine] + step * 1e-4), comm)
    oracle.assert_accurate(v, d + step * 1e-4, onto, metric=metric)
    assert joined(projector(v[mine]), comm).tobytes() == v.tobytes()


@pytest.mark.parametrize("longest", [1 << 20, 4])
def test_spread_vectors_keep_their_sums(longest, comm, monkeypatch):
    monkeypatch.setattr(spread, "LONGEST", longest)
    d, area = cases.field((5, 12))
    d = cases.with_holes(d)
    d[1] = -1
    onto = Simplex("own", weights=area)
    mine = cases.uneven_block(12, comm, 1)
    v = project(
        d.T[mine], cases.piece_of(onto, mine), metric=area[mine], axis=0, nan_policy="omit", comm=comm
    )
    for row, result in zip(d, joined(v, comm).T, strict=True):
        oracle.assert_right_with_missing(result, row, onto, "omit", area)


@pytest.mark.parametrize("onto", [Simplex(), Simplex("own"), CappedSimplex("own", upper=2)])
def test_one_rank_has_a_bad_metric(onto, comm):
    d = np.ones(4)
    metric = np.ones(4)
    metric[3] = comm.rank != comm.size - 1
    with pytest.raises(InputError, match=f"metric is zero or negative at index {4 * comm.size - 1};"):
        project(d, onto, metric=metric, comm=comm, out=d)
    assert (d == 1).all()


def test_a_negative_sum_is_an_error_on_all_ranks(comm):
    with pytest.raises(InputError, match=f"own sum is -{comm.size},"):
        project(np.array([1.0, -2.0]), Simplex("own"), comm=comm)
    assert project(np.ones(1), Simplex("own"), comm=comm).tolist() == [1]


@pytest.mark.mpi(min_size=2)
def test_ranks_must_all_have_a_metric_and_all_their_own_radius(comm):
    with pytest.raises(InputError, match="a metric"):
        project(np.ones(2), metric=np.ones(2) if comm.rank else None, comm=comm)
    with pytest.raises(InputError, match="its own radius"):
        project(np.ones(2), Simplex("own" if comm.rank else 0.0), comm=comm)


@pytest.mark.parametrize("axis", [None, 1])
def test_ranks_share_the_long_vectors_of_a_file(axis, comm, shared_folder, monkeypatch):
    monkeypatch.setattr(tiles, "LARGEST_TILE", 16)
    monkeypatch.setattr(tiles, "TILE", 8)
    d, area = cases.field((1 if axis is None else 2, 90))
    metric = cases.wild_metric(90)
    onto = CappedSimplex("own", upper=0.9, weights=area)
    if comm.rank == 0:
        save("d.h5", d=d)
    comm.Barrier()
    project_file("d.h5", "v.h5", onto, metric=metric, axis=axis, comm=comm)
    for row, result in zip(d, load_result("v.h5").to_dense(), strict=True):
        oracle.assert_accurate(result, row, onto, metric=metric)
    assert verify("d.h5", "v.h5", comm).ok
