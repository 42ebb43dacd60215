"""Many vectors: the rows of files, vectors of unequal length, and vectors that are spread over two ranks."""

import functools
import os
import tempfile
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpiproj.bench.measure import Setting, Table, in_turns, require_right
from mpiproj.bench.processes import MPIPROJ, best_of, on_two_ranks, two_ranks
from mpiproj.files.generate import draw
from mpiproj.files.project import project_file
from mpiproj.parallel.team import Team
from mpiproj.projection import UNIT_SIMPLEX, project
from mpiproj.storage.hdf5 import load_dataset, save_dataset
from mpiproj.verify import verify

_BANDS, _MEAN_LENGTH, _FILES = 50, 20, 2000


def _row(work: str, over: str, seconds: float, other: float, target: float) -> dict[str, Any]:
    return {"work": work, "over": over, "seconds": seconds, "ratio": seconds / other, "target": target}


def _in_files(d: NDArray, folder: str, repeats: int) -> list[dict[str, Any]]:
    target = os.path.join(folder, "v.h5")
    cases: dict[str, tuple[NDArray, int, Any]] = {
        f"the rows of {len(d):,} x {_BANDS} float32": (d, 1, None),
        "axis 0 of its transpose": (d.T, 0, None),
        "chunks of one column": (d, 1, (len(d), 1)),
        "chunks of 10,000 x 5": (d, 1, (min(len(d), 10_000), 5)),
    }
    paths = [os.path.join(folder, f"{k}.h5") for k in range(len(cases))]
    for path, (array, _, chunks) in zip(paths, cases.values(), strict=True):
        save_dataset(path, array, chunks)
    calls: list[Any] = [
        functools.partial(project_file, path, path + ".v", axis=axis, dense=True)
        for path, (_, axis, _) in zip(paths, cases.values(), strict=True)
    ]
    times, _ = in_turns(
        [*calls, lambda: save_dataset(target, project(load_dataset(paths[0]), axis=1))], repeats
    )
    for path in paths:
        require_right(verify(path, path + ".v").ok, "project_file")
    first, *others = cases
    return [
        _row(first, "h5py, project, h5py and fsync", times[0], times[-1], 1.1),
        *(
            _row(name, "the first", seconds, times[0], 2)
            for name, seconds in zip(others, times[1:], strict=False)
        ),
    ]


def _memory(d: NDArray, folder: str) -> str:
    """Ten times the size is the same file, given ten times."""
    source, target = os.path.join(folder, "0.h5"), os.path.join(folder, "v.h5")
    parts = [os.path.join(folder, f"part-{k}.h5") for k in range(min(_FILES, len(d) // 50))]
    for path, part in zip(parts, np.array_split(d, len(parts)), strict=True):
        save_dataset(path, part, sync=False)
    jobs = {"the first": [source], "ten times its size": [source] * 10, f"{len(parts):,} files": parts}
    commands = [
        [*MPIPROJ, "project", *paths, target + "2", "--axis", "1", "--dense"] for paths in jobs.values()
    ]
    peaks = (
        f"{name} {megabytes:.0f}" for name, (_, megabytes) in zip(jobs, best_of(commands, 0), strict=True)
    )
    return f"Peak MB of the command (target 300): {', '.join(peaks)}."


def _ragged(n: int, repeats: int) -> dict[str, Any]:
    """Pareto lengths of index 1.5, whose variance is infinite."""
    lengths = np.random.default_rng(0).pareto(1.5, n // _MEAN_LENGTH) + 1
    offsets = np.concatenate([[0], np.round(np.cumsum(lengths) * (n / lengths.sum())).astype(np.int64)])
    d = draw("normal", n)
    times, results = in_turns(
        [lambda: project(d, offsets=offsets), lambda: project(d.reshape(-1, _MEAN_LENGTH), axis=1)], repeats
    )
    require_right(UNIT_SIMPLEX.contains(results[0], offsets=offsets).all(), "project with offsets")
    return _row(f"offsets, {n:,} entries", f"rows of {_MEAN_LENGTH}", times[0], times[1], 3)


def _michelot(d: NDArray, comm: Any) -> NDArray:
    """Each column of blocks that are stacked over the ranks."""
    active, before = np.ones(d.shape, bool), None
    while True:
        mine, totals = np.array([(d * active).sum(axis=0), active.sum(axis=0)]), np.empty((2, d.shape[1]))
        comm.Allreduce(mine, totals)
        taus = (totals[0] - 1) / totals[1]
        if np.array_equal(totals[1], before):  # type: ignore[arg-type]
            return np.maximum(d - taus, 0)
        active, before = d > taus, totals[1]


def _spread(n: int, repeats: int, team: Team) -> list[dict[str, Any]]:
    rows = []
    for shape in ((n // 100, 100), (100, n // 100)):
        d = np.random.default_rng(team.rank).standard_normal((shape[0] // team.size, shape[1]))
        calls = [
            functools.partial(project, d, axis=0, comm=team.comm),
            functools.partial(_michelot, d, team.comm),
        ]
        times, results = in_turns(calls, repeats, team)
        require_right(np.abs(results[0] - results[1]).max() < 1e-9, "project on ranks")
        work = f"{shape[1]:,} vectors of {shape[0]:,}, spread over 2 ranks"
        rows.append(_row(work, "NumPy's Michelot with Allreduce", times[0], times[1], 0.5))
    return rows


def many(setting: Setting) -> Table:
    """many vectors: rows of files, offsets, and vectors spread over two ranks"""
    n, team, notes = max(setting.n() // 10_000, 1) * 10_000, setting.team, list[str]()
    if team.size > 1:
        with team.first(2) as pair:
            rows = _spread(n // 10, setting.repeats, pair) if pair else []
    else:
        with tempfile.TemporaryDirectory(dir=setting.scratch) as folder:
            d = draw("normal", n, dtype=np.float32).reshape(-1, _BANDS)
            rows, notes = _in_files(d, folder, setting.repeats), [_memory(d, folder)]
        rows.append(_ragged(n // 10, setting.repeats))
        rows += on_two_ranks("many", setting, n) if two_ranks() else []
    return Table("many vectors, normal entries, one thread", rows, tuple(notes))
