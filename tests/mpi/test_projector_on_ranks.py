"""A projector gives what the functions give, whatever it has seen before."""

import dataclasses

import cases
import numpy as np
import oracle
import pytest

from mpiproj import InputError, Projector, Simplex, project, project_sparse, threshold

pytestmark = pytest.mark.mpi

HAVE_THE_SAME_BITS = ("simplex", "ball", "at most")


def next_vector(d, random):
    """Mostly a drift, as in a solver; and now and then a jump, a shift, ties, or the same again."""
    spread = d.std() + 1e-3
    change = random.choice(["drift"] * 8 + ["same", "jump", "shift", "scale", "ties"])
    changed = {
        "drift": d + 10.0 ** random.integers(-9, -1) * spread * random.standard_normal(d.size),
        "same": d,
        "jump": random.standard_normal(d.size),
        "shift": d + 5,
        "scale": d * 1e-3,
        "ties": d.round(1),
    }
    return changed[change].astype(d.dtype)


@pytest.mark.parametrize("set_name", cases.SETS | cases.CAPPED_SETS)
def test_through_drifts_jumps_and_changed_splits(set_name, route, comm):
    random = np.random.default_rng(list(set_name.encode()))
    results = []
    for seed, radius in enumerate((1.0, 30.0)):
        d, onto = cases.case("normal", set_name, 200, radius, seed=seed)
        mine = cases.uneven_block(d.size, comm, seed)
        projector = Projector(cases.piece_of(onto, mine), comm=comm, threads=1 + comm.rank % 2)
        for step in range(24):
            d = next_vector(d, random).astype("f4" if step in (15, 16) else "f8")
            if step % 3 == 0:
                piece = projector(d[mine])
            elif step % 3 == 1:
                piece = projector.sparse(d[mine]).to_dense()
            else:
                piece = d[mine].copy()
                assert projector(piece, out=piece) is piece
            v = np.concatenate(comm.allgather(piece))
            results.append((v, d, onto))
            if set_name in HAVE_THE_SAME_BITS:
                assert v.tobytes() == project(d, onto).tobytes()
                assert projector.threshold(d[mine]) == threshold(d, onto)
    # Every rank has all the results, so they share out the oracle's work.
    for v, d, onto in results[comm.rank :: comm.size]:
        oracle.assert_accurate(v, d, onto)


@pytest.mark.parametrize("set_name", HAVE_THE_SAME_BITS)
def test_long_vectors_that_change_their_shape_split_and_radius(set_name, comm):
    random = np.random.default_rng(1)
    _, onto = cases.case("normal", set_name, 1, 1.0)
    projector = Projector(onto, comm=comm)
    for seed, n in enumerate((6000, 600_000, 90_000, 12)):
        d = random.standard_normal(n)
        for step in range(12):
            d = next_vector(d, random)
            radius = [None, n / 10, n / 10 + step][step // 4]
            current = onto if radius is None else dataclasses.replace(onto, radius=radius)
            mine = cases.uneven_block(n // 3, comm, seed + step // 6)
            block = d.reshape(-1, 3)[mine] if step % 4 == 3 else d[3 * mine.start : 3 * mine.stop]
            right = project_sparse(d, current)
            piece = projector.sparse(block, radius=radius)
            assert (piece.tau, piece.shape) == (right.tau, (n // 3, 3) if block.ndim == 2 else (n,))
            assert np.array_equal(np.concatenate(comm.allgather(piece.indices)), right.indices)
            wanted = right.to_dense()[3 * mine.start : 3 * mine.stop]
            assert projector(block, radius=radius).tobytes() == wanted.tobytes()


@pytest.mark.parametrize("set_name", ["weighted simplex", "knapsack"])
def test_arrays_of_the_set_may_change_in_place(set_name, route, comm):
    random = np.random.default_rng(2)
    d, onto = cases.case("normal", set_name, 200, 20.0)
    mine = cases.uneven_block(d.size, comm, 2)
    projector = Projector(cases.piece_of(onto, mine), comm=comm)  # its arrays are views of the whole set's
    for step in range(12):
        if step % 4 == 3:
            onto.weights[:] *= random.uniform(1.0, 1.2, d.size)
            if set_name == "knapsack":
                onto.upper[:] += random.uniform(0, 0.1, d.size)
        oracle.assert_accurate(np.concatenate(comm.allgather(projector(d[mine]))), d, onto)

    onto.weights[77] = -1
    with pytest.raises(InputError, match="weight is negative at index 77"):
        projector(d[mine])


@pytest.mark.parametrize("nan_policy", ["omit", "propagate"])
def test_entries_may_go_missing_and_come_back(nan_policy, comm):
    d = np.random.default_rng(3).random(90)
    mine = cases.uneven_block(d.size, comm, 3)
    projector = Projector(Simplex(5), comm=comm, nan_policy=nan_policy)
    for missing in (0, 0, 0, 1, 0, 90, 0, 0, 45, 45, 45, 0):
        given = np.where(np.arange(90) < missing, np.nan, d)
        right = project(given, Simplex(5), nan_policy=nan_policy)
        np.testing.assert_array_equal(projector(given[mine]), right[mine])


def test_many_vectors(comm):
    d = np.random.default_rng(4).random((8, 5))
    mine = cases.uneven_block(8, comm, 4)
    for axis in (0, 1):
        projector = Projector(comm=comm, axis=axis)
        for scale in (1, 2, 3):
            assert projector(scale * d[mine]).tobytes() == project(scale * d, axis=axis)[mine].tobytes()


def test_a_communicator_that_was_freed_is_refused(comm):
    own = comm.Dup()
    projector = Projector(comm=own)
    assert projector.threshold([2.0]) == threshold([2.0], comm=own) == 2 - 1 / comm.size
    own.Free()
    for call in (projector, lambda d: project(d, comm=own)):
        with pytest.raises(InputError, match="live communicator"):
            call(np.ones(2))
