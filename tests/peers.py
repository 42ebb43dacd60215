"""Other packages that the tests compare with or plug into: `from peers import spgl1` for `import spgl1`.

Before a peer's first use, it has to pass a trial in a process that never imports mpiproj. If it is missing,
crashes or fails there, the tests that use it skip with the reason, or fail if MPIPROJ_REQUIRE_PEERS is 1. Once
it has passed, any failure counts as ours. `python tests/peers.py NAME` runs a trial and shows its traceback.
"""

import functools
import importlib
import os
import subprocess
import sys
import tempfile

import numpy as np
import pytest

ALL = {}
D, NEAREST = np.array([1.0, -0.5, 0.25]), np.array([1.0, 0.0, 0.25])  # in the positive orthant


class Peer:
    """Stands for the module that its trial is named after. Use it inside tests, not while they are collected."""

    def __init__(self, trial):
        self._trial, self._name = trial, trial.__name__
        ALL[self._name] = self

    def __getattr__(self, attribute):
        if attribute.startswith("_"):  # pytest looks for such names on all that a test file imports
            raise AttributeError(attribute)
        need(self._name)
        return getattr(importlib.import_module(self._name), attribute)


def _try_here(name, *arguments):
    ALL[name]._trial(importlib.import_module(name), *arguments)


@functools.cache
def _fault_of(name):
    with tempfile.TemporaryDirectory() as folder:
        words = [sys.executable, "-P", __file__, name]
        try:
            done = subprocess.run(words, cwd=folder, capture_output=True, text=True, timeout=180)
        except subprocess.TimeoutExpired:
            return "it hangs"
    return (done.stdout.strip() or f"exit status {done.returncode}") if done.returncode else None


def _give_up(name, fault):
    __tracebackhide__ = True
    stop = pytest.fail if os.environ.get("MPIPROJ_REQUIRE_PEERS") == "1" else pytest.skip
    stop(f"{name} does not work here, even without mpiproj: {fault}")


def _describe(error):
    return " ".join(f"{type(error).__name__}: {error}".split())[:200]


def need(name):
    """Skip the test unless this peer works."""
    if fault := _fault_of(name):
        _give_up(name, fault)


def need_on_ranks(name, comm):
    """The peer's module, or a skip on all ranks. Ranks cannot start an MPI process, so they run the trial."""
    fault = None
    try:
        _try_here(name, comm)
    except Exception as error:
        fault = _describe(error)
    if fault := next(filter(None, comm.allgather(fault)), None):
        _give_up(name, fault)
    return importlib.import_module(name)


@Peer
def clarabel(module):
    from scipy import sparse

    settings, eye = module.DefaultSettings(), sparse.identity(3, format="csc")
    settings.verbose, settings.tol_gap_abs, settings.tol_gap_rel = False, 1e-12, 1e-12
    limits = sparse.vstack([sparse.csc_matrix(np.ones(3)), -eye], format="csc"), np.r_[1.25, np.zeros(3)]
    cones = [module.ZeroConeT(1), module.NonnegativeConeT(3)]
    solved = module.DefaultSolver(eye, -D, *limits, cones, settings).solve()
    np.testing.assert_allclose([*solved.x, solved.obj_val], [*NEAREST, -0.53125], atol=1e-6)


@Peer
def copt(module):
    def half_square(x):
        return 0.5 * np.square(x - D).sum(), x - D

    found = module.minimize_proximal_gradient(
        half_square, np.zeros(3), prox=lambda x, _: np.maximum(x, 0), jac=True, step=lambda _: 0.5, tol=1e-11
    )
    np.testing.assert_allclose(found.x, NEAREST, atol=1e-9)


@Peer
def dask(module):
    array = importlib.import_module("dask.array").from_array(np.ma.masked_less(D, 0), 2)
    np.testing.assert_array_equal(array.compute().filled(0), NEAREST)


@Peer
def ml_dtypes(module):
    np.testing.assert_array_equal(D.astype(module.bfloat16).astype(float), D)


@Peer
def netCDF4(module):
    with module.Dataset("d.nc", "w") as file:
        file.createDimension("x", None)
        variable = file.createVariable("d", "f4", "x", zlib=True, fill_value=7)
        variable[:] = D
        variable.setncatts({"valid_min": np.float32(0)})
    with module.Dataset("d.nc") as file:
        np.testing.assert_array_equal(file["d"][...].filled(0), NEAREST)


@Peer
def ot(module):
    np.testing.assert_allclose(module.utils.proj_simplex(D, 1.25), NEAREST, atol=1e-12)


@Peer
def pandas(module):
    module.Series(D).to_hdf("d.h5", key="d")  # through PyTables
    np.testing.assert_array_equal(module.read_hdf("d.h5").clip(0), NEAREST)


@Peer
def pylops(module):
    np.testing.assert_array_equal(module.Identity(3) @ D, D)


@Peer
def pylops_mpi(module, comm=None):
    d, where = np.arange(63.0).reshape(9, 7), {"base_comm": comm} if comm else {}
    for partition, axis in [("SCATTER", 0), ("SCATTER", 1), ("BROADCAST", 0)]:
        x = module.DistributedArray.to_dist(d, partition=module.Partition[partition], axis=axis, **where)
        np.testing.assert_array_equal(x.asarray(), d)


@Peer
def pyproximal(module):
    distance = module.L2(importlib.import_module("pylops").Identity(3), D)
    x = module.optimization.primal.ProximalGradient(distance, module.Box(0), np.zeros(3), tau=0.5, niter=60)
    np.testing.assert_allclose(x, NEAREST, atol=1e-9)


@Peer
def spgl1(module):
    A = np.random.default_rng(0).standard_normal((30, 60))
    for phase in (1.0, 0.6 + 0.8j):
        x = phase * np.isin(np.arange(60), [3, 17, 40])
        found, *_ = module.spg_bp(A.astype(x.dtype), A @ x, opt_tol=1e-8, iter_lim=2000)
        np.testing.assert_allclose(found, x, atol=1e-4)


@Peer
def xarray(module):
    module.DataArray(D, {"x": [1, 2, 3]}, "x").to_netcdf("d.nc")
    np.testing.assert_array_equal(module.load_dataarray("d.nc").clip(0), NEAREST)


@Peer
def zarr(module):
    module.create_array("d.zarr", shape=(3,), chunks=(2,), dtype="f8")[:] = D
    np.testing.assert_array_equal(module.open("d.zarr", mode="r")[:].clip(0), NEAREST)


if __name__ == "__main__":
    sys.modules["mpiproj"] = None  # importing it is now an error
    importlib.import_module(
        "h5py"
    )  # first, as in the tests: another package's HDF5 library may clash with it
    try:
        _try_here(sys.argv[1])
    except Exception as error:
        print(_describe(error))
        raise
