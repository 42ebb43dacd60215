"""Calls from other people's compiled functions."""

import sys
from pathlib import Path

import numba
import numpy as np
import pytest
from running import execute

from mpiproj import L1Ball, project, threshold
from mpiproj.numba import project_l1_ball, project_simplex

PROGRAM = """
import numba, numpy as np
from mpiproj import project, threshold
from mpiproj.numba import project_simplex

@numba.njit(parallel=True, cache=True)
def columns(d, taus):
    for k in numba.prange(d.shape[1]):
        taus[k] = project_simplex(d[:, k], 1.0, d[:, k])

d, taus = np.random.default_rng(0).standard_normal((3000, 9), np.float32), np.empty(9)
right = [(project(column), threshold(column)) for column in d.T]
columns(d, taus)
assert all(np.array_equal(d[:, k], v) and taus[k] == tau for k, (v, tau) in enumerate(right))
print(sum(columns.stats.cache_hits.values()))
"""


def test_in_a_parallel_function_that_is_cached():
    Path("program.py").write_text(PROGRAM)
    for hits in ("0\n", "1\n"):
        done = execute([sys.executable, "-W", "error", "program.py"])
        assert done.stdout == hits, done.stderr


def test_the_same_bits_and_nan_for_bad_input():
    for n in (1, 10, 100_000):
        d, out = np.random.default_rng(n).standard_normal(n), np.empty(n)
        assert project_l1_ball(d, 0.3, out) == threshold(d, L1Ball(0.3))
        assert out.tobytes() == project(d, L1Ball(0.3)).tobytes()
    out = np.zeros(2)
    for d, radius in (
        ([1, np.nan], 1),
        ([1, np.inf], 1),
        ([-np.inf] * 2, 1),
        ([1, 2], -1),
        ([1, 2], np.nan),
        ([1], 1),
    ):
        assert np.isnan(project_simplex(np.array(d, float), float(radius), out))
    assert not out.any()
    with pytest.raises(numba.TypingError, match="out must hold floats"):
        project_simplex(whole := np.array([1, 1, 0]), 1.0, whole)


def test_a_callers_fastmath_reaches_neither_the_kernels_nor_their_cache(tmp_path):
    caller = """if True:
        import numba, numpy as np
        from mpiproj.numba import project_simplex
        fast = numba.njit(lambda d, out: project_simplex(d, 1.0, out), fastmath=True)
        print(fast(np.array([np.nan, 1]), out := np.zeros(2)), out)
    """
    later = "import mpiproj; print(mpiproj.project([1e17, 1e17])); mpiproj.project([float('nan'), 1])"
    first, second = (
        execute([sys.executable, "-c", each], {"NUMBA_CACHE_DIR": str(tmp_path)}) for each in (caller, later)
    )
    assert (first.stdout, second.stdout) == ("nan [0. 0.]\n", "[0.5 0.5]\n"), first.stderr
    assert "d is NaN at index 0" in second.stderr
