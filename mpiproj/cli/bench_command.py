"""The command bench."""

import argparse
import dataclasses
import json
from pathlib import Path

from mpiproj.bench import ON_RANKS, PAPER, QUICK, QUICK_SIZE, SUITES, WITHOUT_LAUNCHER
from mpiproj.bench.measure import Setting, describe_machine
from mpiproj.bench.tables import Table, as_figure, as_text
from mpiproj.cli.console import Console
from mpiproj.cli.options import Commands, add_command, whole_number
from mpiproj.cli.report import report
from mpiproj.errors import InputError, MissingExtraError
from mpiproj.parallel.team import Team


def add_commands(commands: Commands) -> None:
    suites = "\n".join(f"  {name:9} {suite.__doc__}" for name, suite in SUITES.items())
    examples = "  mpiproj bench\n  mpirun -n 4 mpiproj bench E1 E7 -n 1e7"
    parser = add_command(
        commands,
        "bench",
        _run_bench,
        summary="measure speed on this machine, checking every result",
        examples=f"{examples}\n\nsuites:\n{suites}\n  paper     E1 to E11",
    )
    add = parser.add_argument
    add("suites", nargs="*", metavar="SUITE", help=f"see below (default: {' '.join(QUICK)})")
    add(
        "-n",
        "--size",
        type=whole_number(100),
        metavar="N",
        help="the vectors' length (default: 1e8 for most suites, and 2e7 if none is named)",
    )
    add(
        "--ranks",
        type=whole_number(1),
        nargs="+",
        metavar="K",
        help="numbers of ranks to try (default: 1, 2, 4, ... and all)",
    )
    add(
        "--repeats",
        type=whole_number(1),
        default=5,
        metavar="R",
        help="timings of a call; slow calls get half (default: 5)",
    )
    add("--data", action="append", default=[], metavar="FILE", help="your data, for inputs, fits, lasso, E6")
    add(
        "--shares",
        type=float,
        nargs="+",
        default=[],
        metavar="S",
        help="for inputs: radii as shares of the positive sum, on heavy tails or --data",
    )
    add(
        "--output",
        default="mpiproj-bench",
        metavar="FOLDER",
        help="for JSON and plots (default: mpiproj-bench)",
    )
    add("--scratch", metavar="FOLDER", help="for generated files (default: the temporary folder)")
    add("--no-plots", action="store_true", help="write only JSON")


def _run_bench(options: argparse.Namespace, team: Team, console: Console) -> int:
    names = _choose_suites(options.suites, team)
    setting = _setting_from_flags(options, team)
    folder = Path(options.output)
    team.decide(lambda: folder.mkdir(parents=True, exist_ok=True))
    machine = describe_machine(team)

    findings = {}
    for name in names:
        table = _run_suite(name, setting)
        findings[name] = {"title": table.title, "rows": table.rows, "notes": table.notes}
        # Each suite is saved and shown as it ends, so that a long run which is stopped keeps what it has.
        if team.rank == 0:
            record = {"suite": name, **findings[name], **machine}
            (folder / f"{name}.json").write_text(json.dumps(record, indent=1))
            if table.plots and not options.no_plots:
                _save_plot(table, folder / f"{name}.png", console)
        if not (options.json or options.quiet):
            console.show(as_text(table))

    hardware = machine["hardware"]
    text = f"Measured on {hardware['cpu']}, {hardware['cores']} cores. Saved in {folder}."
    report({**machine, "suites": findings}, text, options, console)
    return 0


def _choose_suites(requested: list[str], team: Team) -> list[str]:
    """The suites to run, by their names in `SUITES`. The user may write them in any case."""
    if not requested:
        return [name for name in QUICK if team.size == 1 or name not in WITHOUT_LAUNCHER]
    by_lower_case = {name.lower(): name for name in SUITES}
    names: list[str] = []
    for word in requested:
        if word.lower() == "paper":
            names += PAPER
        elif word.lower() in by_lower_case:
            names.append(by_lower_case[word.lower()])
        else:
            raise InputError(f"there is no suite {word!r}; choose from {', '.join(SUITES)}, paper")
    for name in WITHOUT_LAUNCHER:
        if team.size > 1 and name in names:
            raise InputError(f"the suite {name} starts its own processes; run it without a launcher")
    return names


def _setting_from_flags(options: argparse.Namespace, team: Team) -> Setting:
    powers_of_two = [2**power for power in range(team.size.bit_length())]
    rank_counts = sorted(set(options.ranks or [*powers_of_two, team.size]))
    most = rank_counts[-1]
    if most > team.size:
        raise InputError(f"--ranks {most} needs as many processes: mpirun -n {most} mpiproj bench ...")
    size = options.size
    if size is None and not options.suites:
        size = QUICK_SIZE
    return Setting(
        team,
        size=size,
        repeats=options.repeats,
        rank_counts=tuple(rank_counts),
        data=tuple(options.data),
        scratch=options.scratch,
        shares=tuple(options.shares),
    )


def _run_suite(name: str, setting: Setting) -> Table:
    """Run a suite on all ranks, or on rank 0 while the others wait. Collective."""
    suite = SUITES[name]
    if name in ON_RANKS:
        return suite(setting)
    alone = dataclasses.replace(setting, team=Team(watch=setting.team.watch))
    return setting.team.decide(lambda: suite(alone))


def _save_plot(table: Table, path: Path, console: Console) -> None:
    try:
        as_figure(table).savefig(path, dpi=90)
    except MissingExtraError as error:
        console.say(f"warning: {path} was not drawn; {error}")
