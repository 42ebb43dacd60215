"""More than one thread or process: the suite parallel, and the whole command in command and file."""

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
    require_right,
    rerun_on_two_ranks,
    time_commands_in_turns,
    time_in_turns,
)
from mpiproj.bench.tables import Row, Table
from mpiproj.files.generate import draw, generate
from mpiproj.parallel.team import Team
from mpiproj.parallel.threads import run_threads
from mpiproj.projection import project_sparse, threshold
from mpiproj.sets.simplex import Simplex
from mpiproj.verify import verify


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
