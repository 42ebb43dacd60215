"""Many vectors: the rows of files, vectors of unequal length, and vectors that are spread over two ranks."""

import functools
import os
import tempfile
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.bench.measure import (
    MPIPROJ,
    Setting,
    has_launcher,
    measure_command,
    require_right,
    rerun_on_two_ranks,
    time_in_turns,
)
from mpiproj.bench.tables import Row, Table, ratio_row
from mpiproj.files.generate import draw
from mpiproj.files.project import project_file
from mpiproj.parallel.team import Team
from mpiproj.projection import UNIT_SIMPLEX, project
from mpiproj.storage.hdf5 import load_dataset, save_dataset
from mpiproj.verify import verify

_BANDS = 50
_MEAN_LENGTH = 20
_MOST_FILES = 2000
_LEAST_ROWS_A_FILE = 50


class _StoredRows(NamedTuple):
    """One way to store the same vectors."""

    name: str
    array: NDArray
    axis: int
    chunks: tuple[int, int] | None = None


def many(setting: Setting) -> Table:
    """many vectors: rows of files, offsets, and vectors spread over two ranks"""
    title = "many vectors, normal entries, one thread"
    n = max(setting.choose_size() // 10_000, 1) * 10_000  # so that every shape below divides it
    if setting.team.size > 1:
        with setting.team.first(2) as pair:
            rows = [] if pair is None else _time_spread_vectors(n // 10, setting.repeats, pair)
        return Table(title, rows)

    with tempfile.TemporaryDirectory(dir=setting.scratch) as folder:
        d = draw("normal", n, dtype=np.float32).reshape(-1, _BANDS)
        rows = _time_files(d, folder, setting.repeats)
        note = _measure_memory(d, folder)
    rows.append(_time_offsets(n // 10, setting.repeats))
    if has_launcher():
        rows += rerun_on_two_ranks("many", n, setting.repeats)
    return Table(title, rows, (note,))


def _time_files(d: NDArray, folder: str, repeats: int) -> list[Row]:
    """`project_file` on plain rows against a user's own three steps, and on other layouts against plain rows."""
    layouts = [
        _StoredRows(f"the rows of {len(d):,} x {_BANDS} float32", d, axis=1),
        _StoredRows("axis 0 of its transpose", d.T, axis=0),
        _StoredRows("chunks of one column", d, axis=1, chunks=(len(d), 1)),
        _StoredRows("chunks of 10,000 x 5", d, axis=1, chunks=(min(len(d), 10_000), 5)),
    ]
    paths = [os.path.join(folder, f"{k}.h5") for k in range(len(layouts))]
    calls: list[Callable[[], object]] = []
    for path, layout in zip(paths, layouts, strict=True):
        save_dataset(path, layout.array, layout.chunks)
        calls.append(functools.partial(project_file, path, path + ".v", axis=layout.axis, dense=True))
    target = os.path.join(folder, "v.h5")

    def by_hand() -> None:
        save_dataset(target, project(load_dataset(paths[0]), axis=1))

    (plain_seconds, *other_times, hand_seconds), _ = time_in_turns([*calls, by_hand], repeats)
    for path in paths:
        require_right(verify(path, path + ".v").ok, "project_file")
    plain, *others = layouts
    rows = [ratio_row(plain.name, "h5py, project, h5py and fsync", plain_seconds, hand_seconds, target=1.1)]
    for layout, seconds in zip(others, other_times, strict=True):
        rows.append(ratio_row(layout.name, "the first", seconds, plain_seconds, target=2))
    return rows


def _measure_memory(d: NDArray, folder: str) -> str:
    """A note on the command's peak memory. The folder holds the plain rows of `_time_files`."""
    source = os.path.join(folder, "0.h5")
    target = os.path.join(folder, "joined.h5")
    count = min(_MOST_FILES, len(d) // _LEAST_ROWS_A_FILE)
    parts = [os.path.join(folder, f"part-{k}.h5") for k in range(count)]
    for path, part in zip(parts, np.array_split(d, count), strict=True):
        save_dataset(path, part, sync=False)
    inputs = {"the first": [source], "ten times its size": [source] * 10, f"{count:,} files": parts}
    peaks = []
    for name, paths in inputs.items():
        cost = measure_command([*MPIPROJ, "project", *paths, target, "--axis", "1", "--dense"])
        peaks.append(f"{name} {cost.megabytes:.0f}")
    return f"Peak MB of the command (target 300): {', '.join(peaks)}."


def _time_offsets(n: int, repeats: int) -> Row:
    """Vectors whose lengths are Pareto of index 1.5, with infinite variance, against as many of one length."""
    lengths = np.random.default_rng(0).pareto(1.5, n // _MEAN_LENGTH) + 1
    stops = np.round(np.cumsum(lengths) * (n / lengths.sum())).astype(np.int64)
    offsets = np.concatenate([[0], stops])
    d = draw("normal", n)
    calls = [lambda: project(d, offsets=offsets), lambda: project(d.reshape(-1, _MEAN_LENGTH), axis=1)]
    (seconds, even_seconds), (v, _) = time_in_turns(calls, repeats)
    require_right(UNIT_SIMPLEX.contains(v, offsets=offsets).all(), "project with offsets")
    return ratio_row(f"offsets, {n:,} entries", f"rows of {_MEAN_LENGTH}", seconds, even_seconds, target=3)


def _time_spread_vectors(n: int, repeats: int, team: Team) -> list[Row]:
    """A few long vectors and many short ones, of each of which every rank has a part. Collective."""
    rows = []
    for length, count in ((n // 100, 100), (100, n // 100)):
        d = np.random.default_rng(team.rank).standard_normal((length // team.size, count))
        calls = [
            functools.partial(project, d, axis=0, comm=team.comm),
            functools.partial(_numpy_michelot, d, team.comm),
        ]
        (seconds, numpy_seconds), (v, expected) = time_in_turns(calls, repeats, team)
        require_right(np.abs(v - expected).max() < 1e-9, "project on ranks")
        work = f"{count:,} vectors of {length:,}, spread over 2 ranks"
        rows.append(ratio_row(work, "NumPy's Michelot with Allreduce", seconds, numpy_seconds, target=0.5))
    return rows


def _numpy_michelot(d: NDArray, comm: Any) -> NDArray:
    """Project each column of blocks that are stacked over the ranks, as a user might with NumPy and mpi4py."""
    active = np.ones(d.shape, bool)
    last_counts = np.empty(0)
    while True:
        local_totals = np.array([(d * active).sum(axis=0), active.sum(axis=0)])
        totals = np.empty((2, d.shape[1]))
        comm.Allreduce(local_totals, totals)
        sums, counts = totals
        taus = (sums - 1) / counts
        if np.array_equal(counts, last_counts):  # active sets only shrink, so equal counts mean equal sets
            return np.maximum(d - taus, 0)
        active = d > taus
        last_counts = counts
