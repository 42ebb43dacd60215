"""The command bench."""

import argparse
import dataclasses
import json
from pathlib import Path
from typing import Any

from mpiproj.bench import ON_RANKS, PAPER, QUICK, QUICK_SIZE, SUITES
from mpiproj.bench.measure import Setting, Table, machine
from mpiproj.bench.tables import as_figure, as_text
from mpiproj.cli.console import Console
from mpiproj.cli.options import add_command, whole
from mpiproj.errors import InputError, MissingExtraError
from mpiproj.parallel.team import Team


def add_commands(commands: Any) -> None:
    suites = "\n".join(f"  {name:9} {suite.__doc__}" for name, suite in SUITES.items())
    examples = "  mpiproj bench\n  mpirun -n 4 mpiproj bench E1 E7 -n 1e7"
    text = f"{examples}\n\nsuites:\n{suites}\n  paper     E1 to E11"
    parser = add_command(
        commands, "bench", _bench, "measure speed on this machine, checking every result", text
    )
    add = parser.add_argument
    add("suites", nargs="*", metavar="SUITE", help=f"see below (default: {' '.join(QUICK)})")
    add(
        "-n",
        "--size",
        type=whole(100),
        metavar="N",
        help="the vectors' length (default: 1e8 for most suites, and 2e7 if none is named)",
    )
    add(
        "--ranks",
        type=whole(1),
        nargs="+",
        metavar="K",
        help="numbers of ranks to try (default: 1, 2, 4, ... and all)",
    )
    add(
        "--repeats",
        type=whole(1),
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


def _names(asked: list[str], team: Team) -> list[str]:
    known = {name.lower(): (name,) for name in SUITES} | {"paper": PAPER}
    if unknown := [name for name in asked if name.lower() not in known]:
        raise InputError(f"there is no suite {unknown[0]!r}; choose from {', '.join(SUITES)}, paper")
    names = [name for each in asked for name in known[each.lower()]]
    if team.size > 1 and (clash := {"command", "file", "sizes", "traffic"} & set(names)):
        raise InputError(f"the suite {min(clash)} starts its own processes; run it without a launcher")
    return names or [name for name in QUICK if team.size == 1 or name != "command"]


def _bench(options: argparse.Namespace, team: Team, console: Console) -> int:
    names, folder = _names(options.suites, team), Path(options.output)
    ranks = options.ranks or [*(2**k for k in range(team.size.bit_length())), team.size]
    if max(ranks) > team.size:
        raise InputError(
            f"--ranks {max(ranks)} needs as many processes: mpirun -n {max(ranks)} mpiproj bench ..."
        )
    team.decide(lambda: folder.mkdir(parents=True, exist_ok=True))
    setting = Setting(
        team,
        options.size or (None if options.suites else QUICK_SIZE),
        options.repeats,
        tuple(sorted(set(ranks))),
        tuple(options.data),
        options.scratch,
        tuple(options.shares),
    )
    about, tables = machine(team), {}
    for name in names:
        if name in ON_RANKS:
            table = SUITES[name](setting)
        else:
            table = team.decide(lambda: SUITES[name](dataclasses.replace(setting, team=Team(watch=console))))  # noqa: B023
        tables[name] = {"title": table.title, "rows": table.rows, "notes": table.notes}
        if team.rank == 0:
            (folder / f"{name}.json").write_text(
                json.dumps({"suite": name, **tables[name], **about}, indent=1)
            )
            if table.plots and not options.no_plots:
                _plot(table, folder / f"{name}.png", console)
        if not (options.json or options.quiet):
            console.show(as_text(table))
    if options.json:
        console.show(json.dumps({**about, "suites": tables}))
    elif not options.quiet:
        hardware = about["hardware"]
        console.show(f"Measured on {hardware['cpu']}, {hardware['cores']} cores. Saved in {folder}.")
    return 0


def _plot(table: Table, path: Path, console: Console) -> None:
    try:
        as_figure(table).savefig(path, dpi=90)
    except MissingExtraError as error:
        console.say(f"warning: {path} was not drawn; {error}")
