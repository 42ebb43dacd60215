"""Filling the cache of compiled code: small jobs that reach every kernel, each in a process of its own."""

import contextlib
import functools
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.bench.measure import MPIPROJ, main_command
from mpiproj.cli.console import Console
from mpiproj.files.generate import draw
from mpiproj.files.project import project_file
from mpiproj.kernels import learn, sorting
from mpiproj.kernels import state as st
from mpiproj.lasso.matrix import Sparse
from mpiproj.lasso.subproblem import SparseRowCache
from mpiproj.mixtures.least_squares_file import least_squares_file
from mpiproj.parallel.host import usable_cpus
from mpiproj.parallel.team import Team
from mpiproj.projection import project, project_sparse
from mpiproj.projector import Projector
from mpiproj.sets.base import ConvexSet, describe
from mpiproj.sets.call import block_of
from mpiproj.sets.capped import CappedSimplex
from mpiproj.sets.parity import ParityPolytope
from mpiproj.sets.simplex import Simplex
from mpiproj.solve.held import HeldSearch
from mpiproj.solve.methods import NAMED
from mpiproj.solve.problem import Bracket, Problem, Warm
from mpiproj.solve.search import search
from mpiproj.solve.sieve import CAPACITY

_TYPES = (np.float64, np.float32)

# A ball takes the kernels of a simplex, and with a centre or box those of a capped one.
_SETS = {
    "simplex": Simplex(),
    "weighted simplex": Simplex(weights=2.0),
    "capped simplex": CappedSimplex(upper=1.0),
    "weighted capped simplex": CappedSimplex(upper=1.0, weights=2.0),
    "parity polytope": ParityPolytope(),
}

_SETS_OF_SHORT_VECTORS = ("simplex", "weighted simplex", "parity polytope")
"""All sets with parameters share their kernels for those."""

_ROW_LENGTHS = (5, 301, 5001)
"""One for each kernel that takes whole vectors."""


def _project_from_a_file(d: NDArray, onto: ConvexSet, axis: int | None = None) -> None:
    np.save("d.npy", d)
    project_file("d.npy", "v.h5", onto, axis=axis)


def _long_vectors(onto: ConvexSet) -> None:
    for dtype in _TYPES:
        d = draw("uniform", CAPACITY + CAPACITY // 4, dtype=dtype)
        if isinstance(onto, ParityPolytope):
            d = d[1:] + 1  # an odd number of ones, so that clipping is not enough
            project(d[1:], onto)  # an even number, which is only clipped
        else:
            _search_crowded_brackets(d, onto)
        _project_from_a_file(d, onto)
        project(d, onto)


def _long_limited_fields() -> None:
    for dtype in _TYPES:
        d = draw("uniform", CAPACITY // 16, dtype=dtype) - 0.25
        areas = d + 1
        project_sparse(d, Simplex("own", weights=areas), metric=areas)


def _search_crowded_brackets(d: NDArray, onto: ConvexSet) -> None:
    """Brackets that overfill the buffers reach the steps of the search that only some data needs."""
    for length in (d.size, d.size // 16, 2000):
        block, radius = block_of(d[:length], describe(onto), Team(), "precompile")
        for hints in ([], [Bracket(-2.0, 2.0)], [Bracket(-2.0, np.inf)]):
            search(Problem(block, radius), Team(), hints)
    learn.shift_origin(np.zeros(st.KNOWN_LENGTH), 0.0)  # a step that only cruel data needs


def _short_vectors(onto: ConvexSet) -> None:
    """One at a time and as rows; from a file, and in memory."""
    for dtype in _TYPES:
        for length in _ROW_LENGTHS:
            rows = draw("uniform", 2 * length, dtype=dtype).reshape(2, length)
            _project_from_a_file(rows, onto, axis=1)
            project(rows, onto, axis=1)
            project_sparse(rows[0], onto)
            Projector(onto)(rows[0])


def _short_blocks_on_ranks() -> None:
    for dtype in _TYPES:
        d = draw("uniform", 5000, dtype=dtype)
        for warm in (None, Warm()):
            HeldSearch().find_tau(d, describe(Simplex()), 1.0, Team(), warm, v=None)


def _named_methods() -> None:
    d = draw("uniform", 300_000)  # so long that sorting with weights has runs to merge
    for method in NAMED:
        for weights in (None, 2.0):
            project(d, Simplex(weights=weights), method=method)
    sorting.merge_pairs(d[:2], None, np.arange(3), d[2:4], None)  # without weights, only ranks merge


def _least_squares() -> None:
    A = draw("uniform", 300).reshape(100, 3)
    np.save("y.npy", A.T)  # exact fits on a tall matrix take every kernel
    least_squares_file(A, "y.npy", "x.h5", axis=1)


def _lasso() -> None:
    random = np.random.default_rng(0)
    lines = []
    for _ in range(200):
        features = np.sort(random.choice(400, size=3, replace=False))
        lines.append(" ".join([f"{random.random()}", *(f"{k + 1}:{random.random()}" for k in features)]))
    Path("data.txt").write_text("\n".join(lines))
    # Whether a fit takes these steps depends on its data and its ranks.
    features = np.arange(2)
    columns = Sparse.from_entries(features.astype(np.int32), features, np.ones(2), height=2, width=2)
    columns.gram_rows(features, first=0)
    SparseRowCache(columns, Team()).share_rows(features)

    for words in (
        "lasso data.txt model.h5 --solver minibatch",
        "lasso data.txt model.h5 --radius 20 --intercept --cv 2",
        "predict model.h5 data.txt predictions.txt",
    ):
        subprocess.run([*MPIPROJ, *words.split(), "--no-mpi", "--quiet"], check=True)


def _tasks() -> dict[str, Callable[[], None]]:
    """By name. Those that take longest come first."""
    tasks: dict[str, Callable[[], None]] = {}
    for name, onto in _SETS.items():
        tasks[f"long vectors on the {name}"] = functools.partial(_long_vectors, onto)
    for name in _SETS_OF_SHORT_VECTORS:
        tasks[f"short vectors on the {name}"] = functools.partial(_short_vectors, _SETS[name])
    tasks["least squares"] = _least_squares
    tasks["the paper's methods"] = _named_methods
    tasks["the Lasso"] = _lasso
    tasks["long vectors at their own radius"] = _long_limited_fields
    tasks["short blocks on ranks"] = _short_blocks_on_ranks
    return tasks


def main() -> None:
    """In each process that `precompile` starts: do one task, in a folder of its own."""
    name, folder = sys.argv[1:]
    with contextlib.chdir(folder):
        _tasks()[name]()


def precompile(console: Console) -> None:
    """Do all tasks, as many at a time as this process has CPUs. numba compiles on only one thread."""
    waiting = list(_tasks())
    total = len(waiting)
    at_once = min(len(usable_cpus()), total)
    running: dict[str, _Running] = {}
    console.tell(f"compiling in {total} parts, {at_once} at a time")
    with contextlib.ExitStack() as stack:
        while waiting or running:
            while waiting and len(running) < at_once:
                name = waiting.pop(0)
                running[name] = _start(name, stack)
            time.sleep(0.05)
            console.poll()
            for name in [name for name, task in running.items() if task.process.poll() is not None]:
                _refuse_failure(name, running.pop(name))
                console.tell(f"compiled {total - len(waiting) - len(running)} of {total}: {name}")


class _Running(NamedTuple):
    process: subprocess.Popen
    log: Path


def _start(name: str, stack: contextlib.ExitStack) -> _Running:
    """A task's process, which is ended and whose folder is removed when the stack closes."""
    folder = stack.enter_context(tempfile.TemporaryDirectory())
    environment = dict(os.environ)
    if environment.get("NUMBA_CACHE_DIR"):  # the task works in another folder
        environment["NUMBA_CACHE_DIR"] = os.path.abspath(environment["NUMBA_CACHE_DIR"])
    log = Path(folder, "log")
    with log.open("w") as errors:
        process = subprocess.Popen(
            main_command(__name__, name, folder), stdin=subprocess.DEVNULL, stderr=errors, env=environment
        )
    stack.enter_context(process)
    stack.callback(process.kill)
    return _Running(process, log)


def _refuse_failure(name: str, task: _Running) -> None:
    if task.process.returncode:
        last_line = task.log.read_text(errors="replace").strip().rpartition("\n")[2]
        raise OSError(f"compiling {name} failed with status {task.process.returncode}: {last_line}")
