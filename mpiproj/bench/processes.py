"""Two threads, two ranks, and whole commands."""

import contextlib
import functools
import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.blocks import share
from mpiproj.bench.measure import Setting, Table, check, each, in_turns, require_right
from mpiproj.files.generate import draw, generate
from mpiproj.parallel.library import load_mpi
from mpiproj.parallel.team import Team
from mpiproj.parallel.threads import run_threads
from mpiproj.projection import project, project_sparse, threshold
from mpiproj.sets.base import ConvexSet
from mpiproj.sets.capped import CappedSimplex
from mpiproj.sets.simplex import Simplex
from mpiproj.verify import verify

MPIPROJ = (sys.executable, "-m", "mpiproj")

# A child's peak memory starts from its parent's, so a small process in between takes the measure.
_METER = (
    "import resource, subprocess, sys, time; start = time.perf_counter(); "
    "subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL); "
    "print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def two_ranks() -> list[str]:
    """The start of a command that runs on two ranks; empty if there is no launcher."""
    launcher = shutil.which(
        "mpiexec", path=os.pathsep.join([os.path.dirname(sys.executable), *os.get_exec_path()])
    )
    return [launcher, "-n", "2"] if launcher else []


def output_of(*command: str, env: dict[str, str] | None = None) -> str:
    """What a command prints."""
    done = subprocess.run(
        command, capture_output=True, text=True, stdin=subprocess.DEVNULL, timeout=3600, env=env
    )
    if done.returncode:
        raise OSError(f"a timed command failed: {done.stderr.strip()[:500]}")
    return done.stdout


def on_two_ranks(suite: str, setting: Setting, n: int) -> list[dict[str, Any]]:
    """The rows of a suite that is run again, under the launcher."""
    with tempfile.TemporaryDirectory() as folder:
        options = (
            "-n",
            str(n),
            "--repeats",
            str(setting.repeats),
            "--json",
            "--no-plots",
            "--output",
            folder,
        )
        return json.loads(output_of(*two_ranks(), *MPIPROJ, "bench", suite, *options))["suites"][suite][
            "rows"
        ]


def parallel(setting: Setting) -> Table:
    """two threads and two ranks, against one"""
    n, team, rows = setting.n(), setting.team, list[dict[str, Any]]()
    with team.first(2) as pair:
        for radius in (1.0, n / 100) if pair else ():
            setting.tell("parallel", len(rows), 2)
            rows.append(_gain(n, radius, setting.repeats, pair))  # type: ignore[arg-type]
    if team.size == 1 and two_ranks():
        rows += on_two_ranks("parallel", setting, n)
    note = "The target is 0.7, or within a tenth of what d.max() gains itself."
    return Table(f"threshold on two over threshold on one: normal, n = {n:,}", rows, (note,))


def _gain(n: int, radius: float, repeats: int, team: Team) -> dict[str, Any]:
    onto, ranks = Simplex(radius), team.size > 1
    mine = draw("normal", n, part=share(n, team.rank, team.size))
    whole = np.zeros(1) if team.rank else draw("normal", n) if ranks else mine
    two = functools.partial(threshold, mine, onto, comm=team, threads=1 if ranks else 2)
    halves = (
        mine.max
        if ranks
        else lambda: run_threads(lambda half, _: half.max(), [[half] for half in np.array_split(mine, 2)])
    )
    times, taus = in_turns([lambda: threshold(whole, onto), two, whole.max, halves], 2 * repeats, team)
    check(mine, onto, project_sparse(mine, onto, comm=team), taus[1], team)
    require_right(team.rank or taus[0] == taus[1], "threshold on two")
    figures = {"seconds": times[1], "ratio": times[1] / times[0], "d.max()'s ratio": times[3] / times[2]}
    return {"two": "ranks" if ranks else "threads", "radius": radius, **figures}


@contextlib.contextmanager
def _files(setting: Setting, n: int) -> Iterator[tuple[str, str]]:
    with tempfile.TemporaryDirectory(dir=setting.scratch) as folder:
        generate(source := os.path.join(folder, "d.h5"), n, "normal", "float64", 0, False, None)
        yield source, os.path.join(folder, "v.h5")


def best_of(commands: list[list[str]], repeats: int) -> list[tuple[float, float]]:
    """Each command's best seconds, and the peak MB of its largest process, after a round that compiles, if any."""
    rounds = [
        [output_of(sys.executable, "-c", _METER, *each).split() for each in commands]
        for _ in range(repeats + 1)
    ]
    figures = np.array(rounds[1:] or rounds, float)
    unit = 1e-6 if sys.platform == "darwin" else 1024e-6
    return list(
        zip(figures[..., 0].min(axis=0).tolist(), (figures[..., 1].max(axis=0) * unit).tolist(), strict=True)
    )


def _run(source: str, target: str, n: int, radius: float, repeats: int) -> dict[str, Any]:
    launch = two_ranks()
    ours = [*launch, *MPIPROJ, "project", source, target, "--radius", str(radius)]
    floor = [*launch, sys.executable, "-m", "mpiproj.bench.floor", source, "2" if launch else "1"]
    (seconds, megabytes), (least, _) = best_of([ours, floor], repeats)
    require_right(verify(source, target).ok, "mpiproj project")
    figures = {"seconds": seconds, "floor": least, "ratio": seconds / least, "MB a rank": megabytes}
    return {"n": n, "radius": radius, "ranks": 2 if launch else 1, **figures}


def command(setting: Setting) -> Table:
    """the whole command on a cached file (-n 5e8 is 4 GB)"""
    n, rows = setting.n(), []
    with _files(setting, n) as files:
        for k, radius in enumerate((1.0, n / 100)):
            setting.tell("command", k, 2)
            rows.append(_run(*files, n, radius, max(setting.repeats // 2, 1)))
    note = (
        "The floor imports the libraries, loads one cached kernel and reads the file; it writes nothing. "
        "The targets are 1.5, and 300 MB."
    )
    return Table("mpiproj project over its floor: normal, float64", rows, (note,))


def file(setting: Setting) -> Table:
    """the command's time and memory as the file grows to n"""
    n, rows = setting.size or 10**9, []
    for k, size in enumerate(sizes := [max(n // part, 1) for part in (10, 2, 1)]):
        setting.tell("file", k, len(sizes))
        with _files(setting, size) as files:
            rows += [_run(*files, size, radius, max(setting.repeats // 2, 1)) for radius in (1.0, size / 100)]
    return Table("mpiproj project as the file grows: normal, float64", rows)


_TARGETS = {
    1: {10**5: 6, 3 * 10**5: 5, 10**6: 4.5, 10**7: 1.8},
    2: {10**4: 10, 10**5: 10, 10**6: 6, 10**7: 2.4},
}


def _blocks(n: int, team: Team) -> dict[str, tuple[list[NDArray], float]]:
    """Several different blocks of each kind, so that branch prediction cannot learn one, and the radius."""
    random, shape = np.random.default_rng(team.rank), (max(1, min(20, 10**6 // n)), n // team.size)
    normal = random.standard_normal(shape)
    nearly = (random.exponential(size=shape) + 0.3 * normal) / n
    kinds = {
        "normal": (normal, 1.0),
        "normal, n / 10": (normal, n / 10),
        "uniform": (random.random(shape), 1.0),
    }
    return {
        name: (list(d), radius) for name, (d, radius) in (kinds | {"nearly feasible": (nearly, 1.0)}).items()
    }


def _floor(team: Team) -> Callable[[NDArray], Any]:
    if team.size == 1:
        return np.ndarray.max
    MPI = load_mpi()
    return lambda d: team.comm.Allreduce(MPI.IN_PLACE, d.max(keepdims=True), MPI.MAX)


def _times(sets: list[ConvexSet], blocks: list[NDArray], repeats: int, team: Team) -> list[float]:
    """The floor's time for one block, and that of `threshold` on each set."""
    calls: list[Any] = [
        _floor(team),
        *(functools.partial(threshold, onto=onto, comm=team.comm) for onto in sets),
    ]
    times, taus = in_turns([functools.partial(each, call, blocks) for call in calls], 3 * repeats, team)
    for onto, tau in zip(sets, taus[1:], strict=True):
        check(blocks[-1], onto, project(blocks[-1], onto, comm=team.comm), tau, team)
    return [seconds / len(blocks) for seconds in times]


def _rows(setting: Setting, team: Team) -> list[dict[str, Any]]:
    rows, targets = list[dict[str, Any]](), _TARGETS[team.size]
    for n in [n for n in targets if n <= (setting.size or n)] or [setting.n()]:
        setting.tell("ranks", len(rows), len(targets))
        ratios, others = {}, dict[str, list[float]](weights=[], bounds=[])
        for name, (blocks, radius) in _blocks(n, team).items():
            sets: list[ConvexSet] = [Simplex(radius)]
            if team.size > 1 and n <= min(targets):
                w = np.random.default_rng(team.rank).uniform(0.5, 1.5, blocks[0].size)
                sets += [Simplex(radius, weights=w), CappedSimplex(radius, upper=min(0.5, 100 * radius / n))]
            floor, plain, *rest = _times(sets, blocks, setting.repeats, team)
            ratios[name] = plain / floor
            for found, seconds in zip(others.values(), rest, strict=False):
                found.append(seconds / plain)
        rows.append({"ranks": team.size, "n": n, "floor": floor, **ratios, "target": targets.get(n, "")})
        rows[-1] |= {name: max(found) for name, found in others.items() if found}
    return rows


def ranks(setting: Setting) -> Table:
    """threshold on one and two ranks, from 1e4 to 1e7 entries"""
    with setting.team.first(2) as team:
        rows = _rows(setting, team) if team else []
    if setting.team.size == 1 and two_ranks():
        rows += on_two_ranks("ranks", setting, setting.size or max(_TARGETS[2]))
    note = (
        "On ranks the floor is d.max() and one Allreduce. The columns weights and bounds give the worst time over "
        "the plain simplex's; their targets are 2 and 4."
    )
    return Table("threshold over d.max(): float64, radius 1 unless given", rows, (note,))
