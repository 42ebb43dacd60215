import warnings
from pathlib import Path

import cases
import numpy as np
import peers
import pytest
from running import ROOT
from scipy import sparse

from mpiproj import InputError, L1Ball, lasso, project
from mpiproj.interop import project_distributed

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("solver", ["spg", "minibatch"])
@pytest.mark.parametrize("form", [np.array, sparse.csc_array])
def test_a_fit_matches_one_process(form, solver, comm):
    random = np.random.default_rng(0)
    A = random.standard_normal((150, 700)) * (random.random((150, 700)) < 0.2)
    y, mine = A[:, ::100].sum(axis=1) + 2, cases.uneven_block(700, comm, 1)
    options = {"intercept": True, "solver": solver, "step_size": 1e-3}
    with warnings.catch_warnings(action="ignore", category=lasso.ConvergenceWarning):
        right, model = lasso.fit(A, y, 3, **options), lasso.fit(form(A[:, mine]), y, 3, comm=comm, **options)
    assert (model.objective, model.nonzeros) == (pytest.approx(right.objective, rel=2e-6), right.nonzeros)
    np.testing.assert_allclose(model.x, right.x[mine], atol=1e-3)
    np.testing.assert_allclose(model.predict(form(A[:, mine]), comm=comm), right.predict(A), atol=1e-2)


def test_reading_shares_out_the_columns(comm, shared_folder):
    whole, labels = lasso.read_libsvm(path := ROOT / "data/train.libsvm")
    A, y = lasso.read_libsvm(path, comm=comm)
    assert np.array_equal(sparse.hstack(comm.allgather(A)).toarray(), whole.toarray())
    assert np.array_equal(y, labels)
    assert A.nnz < 1.3 * whole.nnz / comm.size
    comm.bcast(Path("bad").write_text(path.read_text() + "1 x\n") if comm.rank == 0 else None)
    with pytest.raises(InputError, match="line 201"):
        lasso.read_libsvm("bad", comm=comm)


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
