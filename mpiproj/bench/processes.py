"""More than one thread or process: the suites parallel and ranks, and the whole command in command and file."""

import contextlib
import functools
import os
import sys
import tempfile
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.blocks import share
from mpiproj.bench.measure import (
    MPIPROJ,
    Setting,
    check_result,
    has_launcher,
    launcher_command,
    looping,
    require_right,
    rerun_on_two_ranks,
    time_commands_in_turns,
    time_in_turns,
)
from mpiproj.bench.tables import Row, Table
from mpiproj.files.generate import draw, generate
from mpiproj.parallel.library import load_mpi
from mpiproj.parallel.team import Team
from mpiproj.parallel.threads import run_threads
from mpiproj.projection import project, project_sparse, threshold
from mpiproj.sets.base import ConvexSet
from mpiproj.sets.capped import CappedSimplex
from mpiproj.sets.simplex import Simplex
from mpiproj.verify import verify

_TARGETS = {
    1: {10**5: 6, 3 * 10**5: 5, 10**6: 4.5, 10**7: 1.8},
    2: {10**4: 10, 10**5: 10, 10**6: 6, 10**7: 2.4},
}
"""For the suite ranks: the time over the floor, by the number of ranks and the size."""


def parallel(setting: Setting) -> Table:
    """two threads and two ranks, against one"""
    n = setting.choose_size()
    radii = (1.0, n / 100)
    rows = []
    with setting.team.first(2) as team:
        if team is not None:
            for done, radius in enumerate(radii):
                setting.show_progress("parallel", done, len(radii))
                rows.append(_time_two_against_one(n, radius, setting.repeats, team))
    if setting.team.size == 1 and has_launcher():
        rows += rerun_on_two_ranks("parallel", n, setting.repeats)
    note = "The target is 0.7, or within a tenth of what d.max() gains itself."
    return Table(f"threshold on two over threshold on one: normal, n = {n:,}", rows, (note,))


def _max_on_two_threads(d: NDArray) -> list[float]:
    halves = [[half] for half in np.array_split(d, 2)]
    return run_threads(lambda half, thread: half.max(), halves)


def _time_two_against_one(n: int, radius: float, repeats: int, team: Team) -> Row:
    """What `threshold` and d.max() gain on a team of two ranks, or else on two threads. Collective."""
    onto = Simplex(radius)
    block = draw("normal", n, part=share(n, team.rank, team.size))
    max_on_two: Callable[[], object]
    if team.size > 1:
        # Rank 0 alone times the whole vector. The other has next to nothing to do meanwhile.
        whole = draw("normal", n) if team.rank == 0 else np.zeros(1)
        threads = 1
        max_on_two = block.max
    else:
        whole = block
        threads = 2
        max_on_two = functools.partial(_max_on_two_threads, block)
    calls: list[Callable[[], object]] = [
        lambda: threshold(whole, onto),
        functools.partial(threshold, block, onto, comm=team, threads=threads),
        whole.max,
        max_on_two,
    ]
    (on_one, on_two, floor_on_one, floor_on_two), (tau_on_one, tau, _, _) = time_in_turns(
        calls, 2 * repeats, team
    )
    check_result(block, onto, project_sparse(block, onto, comm=team), tau, team)
    if team.rank == 0:
        require_right(tau == tau_on_one, "threshold on two")
    return {
        "two": "ranks" if team.size > 1 else "threads",
        "radius": radius,
        "seconds": on_two,
        "ratio": on_two / on_one,
        "d.max()'s ratio": floor_on_two / floor_on_one,
    }


def ranks(setting: Setting) -> Table:
    """threshold on one and two ranks, from 1e4 to 1e7 entries"""
    rows = []
    with setting.team.first(2) as team:
        if team is not None:
            targets = _TARGETS[team.size]
            sizes = list(targets)
            if setting.size:
                sizes = [n for n in sizes if n <= setting.size] or [setting.size]
            for done, n in enumerate(sizes):
                setting.show_progress("ranks", done, len(targets))
                rows.append(_time_size(n, setting.repeats, team))
    if setting.team.size == 1 and has_launcher():
        rows += rerun_on_two_ranks("ranks", setting.size or max(_TARGETS[2]), setting.repeats)
    note = (
        "On ranks the floor is d.max() and one Allreduce. The columns weights and bounds give the worst time over "
        "the plain simplex's; their targets are 2 and 4."
    )
    return Table("threshold over d.max(): float64, radius 1 unless given", rows, (note,))


def _time_size(n: int, repeats: int, team: Team) -> Row:
    """The search on each kind of input, against the least that any must do. Collective."""
    targets = _TARGETS[team.size]
    with_parameters = team.size > 1 and n <= min(targets)
    over_floor = {}
    worst_over_plain: dict[str, float] = {}
    for kind, (blocks, radius) in _draw_blocks(n, team).items():
        other_sets: dict[str, ConvexSet] = {}
        if with_parameters:
            weights = np.random.default_rng(team.rank).uniform(0.5, 1.5, blocks[0].size)
            other_sets["weights"] = Simplex(radius, weights=weights)
            other_sets["bounds"] = CappedSimplex(radius, upper=min(0.5, 100 * radius / n))
        floor, plain, *others = _time_sets([Simplex(radius), *other_sets.values()], blocks, repeats, team)
        over_floor[kind] = plain / floor
        for name, seconds in zip(other_sets, others, strict=True):
            worst_over_plain[name] = max(worst_over_plain.get(name, 0.0), seconds / plain)
    target = targets.get(n, "")
    return {"ranks": team.size, "n": n, "floor": floor, **over_floor, "target": target, **worst_over_plain}


def _draw_blocks(n: int, team: Team) -> dict[str, tuple[list[NDArray], float]]:
    """Several different blocks of each kind, so that branch prediction cannot learn one, and the radius."""
    random = np.random.default_rng(team.rank)
    count = max(1, min(20, 10**6 // n))
    shape = (count, n // team.size)
    normal = random.standard_normal(shape)
    nearly_feasible = (random.exponential(size=shape) + 0.3 * normal) / n
    uniform = random.random(shape)
    return {
        "normal": (list(normal), 1.0),
        "normal, n / 10": (list(normal), n / 10),
        "uniform": (list(uniform), 1.0),
        "nearly feasible": (list(nearly_feasible), 1.0),
    }


def _global_max(team: Team) -> Callable[[NDArray], object]:
    """The floor: one read of a block, and one collective."""
    if team.size == 1:
        return np.ndarray.max
    MPI = load_mpi()
    return lambda d: team.comm.Allreduce(MPI.IN_PLACE, d.max(keepdims=True), MPI.MAX)


def _time_sets(sets: list[ConvexSet], blocks: list[NDArray], repeats: int, team: Team) -> list[float]:
    """The floor's time for one block, and that of `threshold` on each set. Collective."""
    calls = [looping(_global_max(team), blocks)]
    for onto in sets:
        calls.append(looping(functools.partial(threshold, onto=onto, comm=team.comm), blocks))
    times, (_, *taus) = time_in_turns(calls, 3 * repeats, team)
    for onto, tau in zip(sets, taus, strict=True):
        check_result(blocks[-1], onto, project(blocks[-1], onto, comm=team.comm), tau, team)
    return [seconds / len(blocks) for seconds in times]


def command(setting: Setting) -> Table:
    """the whole command on a cached file (-n 5e8 is 4 GB)"""
    n = setting.choose_size()
    radii = (1.0, n / 100)
    rows = []
    with _generated_file(n, setting.scratch) as source:
        for done, radius in enumerate(radii):
            setting.show_progress("command", done, len(radii))
            rows.append(_time_command(source, n, radius, setting.slow_repeats))
    note = (
        "The floor imports the libraries, loads one cached kernel and reads the file; it writes nothing. "
        "The targets are 1.5, and 300 MB."
    )
    return Table("mpiproj project over its floor: normal, float64", rows, (note,))


def file(setting: Setting) -> Table:
    """the command's time and memory as the file grows to n"""
    largest = setting.size or 10**9  # it need not fit in memory
    sizes = [max(largest // divisor, 1) for divisor in (10, 2, 1)]
    rows = []
    for done, n in enumerate(sizes):
        setting.show_progress("file", done, len(sizes))
        with _generated_file(n, setting.scratch) as source:
            for radius in (1.0, n / 100):
                rows.append(_time_command(source, n, radius, setting.slow_repeats))
    return Table("mpiproj project as the file grows: normal, float64", rows)


@contextlib.contextmanager
def _generated_file(n: int, scratch: str | None) -> Iterator[str]:
    """The path of a normal vector, in a temporary folder of its own."""
    with tempfile.TemporaryDirectory(dir=scratch) as folder:
        source = os.path.join(folder, "d.h5")
        generate(source, n, "normal", "float64", seed=0, force=False, comm=None)
        yield source


def _time_command(source: str, n: int, radius: float, repeats: int) -> Row:
    """``mpiproj project`` against the program in `floor`, on two ranks if there is a launcher."""
    target = os.path.join(os.path.dirname(source), "v.h5")
    launcher = launcher_command()
    rank_count = 2 if launcher else 1
    commands = [
        [*launcher, *MPIPROJ, "project", source, target, "--radius", str(radius)],
        [*launcher, sys.executable, "-m", "mpiproj.bench.floor", source, str(rank_count)],
    ]
    ours, floor = time_commands_in_turns(commands, repeats)
    require_right(verify(source, target).ok, "mpiproj project")
    return {
        "n": n,
        "radius": radius,
        "ranks": rank_count,
        "seconds": ours.seconds,
        "floor": floor.seconds,
        "ratio": ours.seconds / floor.seconds,
        "MB a rank": ours.megabytes,
    }
