"""No index may depend on what the padding lanes compare as, which the CPU's flush-to-zero bits can change.

`jobs/test.sh --bounds` runs this file with numba's bounds checking, where a stray index raises.
"""

import ctypes
import ctypes.util
import platform

import cases
import numpy as np
import oracle
import pytest

from mpiproj import METHODS, L1Ball, Simplex, project, project_sparse
from mpiproj.kernels import nonzeros, rows

LENGTHS = (1, 3, 7, 9, 17, 63, 65, 130)


@pytest.fixture(autouse=True, params=["subnormals", "flush to zero"])
def float_mode(request):
    if request.param == "subnormals":
        yield
        return
    if platform.machine() != "x86_64" or platform.libc_ver()[0] != "glibc":
        pytest.skip("sets the bits through the fenv_t of x86-64 glibc")
    smallest = np.array([5e-324])
    libm, before = ctypes.CDLL(ctypes.util.find_library("m")), (ctypes.c_uint32 * 8)()
    libm.fegetenv(before)
    flushing = (ctypes.c_uint32 * 8)(*before)
    flushing[7] |= 0x8040
    libm.fesetenv(flushing)
    try:
        assert smallest[0] == 0
        yield
    finally:
        libm.fesetenv(before)


def test_nothing_is_written_past_the_scratch():
    d, memory = np.array([0.5, -0.9, 0.2]), np.full(100, 7.0)
    rows.project_vector(d, True, True, 1.0, memory[:3], np.empty(3))
    assert (memory[3:] == 7).all()
    for _ in range(1000):
        assert project(d, L1Ball()) == pytest.approx([0.3, -0.7, 0], abs=1e-15)


@pytest.mark.parametrize("set_name", cases.SETS | cases.CAPPED_SETS)
def test_every_set_at_lengths_that_end_within_a_vector(set_name, route):
    for seed, n in enumerate(LENGTHS):
        for input_name, radius in (("normal", 1.0), ("mostly zero", 50.0), ("tied", 0.0)):
            d, onto = cases.case(input_name, set_name, n, radius, seed=seed)
            wanted = oracle.exact(d, onto)[0]
            oracle.assert_accurate(project(d, onto), d, onto, wanted)
            oracle.assert_accurate(project_sparse(d, onto).to_dense(), d, onto, wanted)
            oracle.assert_accurate(project([d, d], onto, axis=1)[1], d, onto, wanted)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("kind", [Simplex, L1Ball])
def test_subnormal_entries(kind, dtype, route):
    words = np.uint32 if dtype is np.float32 else np.uint64
    for n in LENGTHS:
        d = np.arange(n, dtype=words).view(dtype)
        d[-1] = 0.5
        for method in METHODS:
            v = project(d, kind(0.5), method=method)
            assert v[-1] == 0.5
            assert np.abs(v[:-1]).sum() < 1e-30


def test_the_non_zeros_fit_their_count():
    for n in LENGTHS:
        v = np.arange(n) % 3 * 1.0
        indices, values = nonzeros.nonzeros(v, 5)
        assert (indices.tolist(), values.tolist()) == ((np.flatnonzero(v) + 5).tolist(), v[v > 0].tolist())
