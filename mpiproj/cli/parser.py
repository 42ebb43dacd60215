"""The parser of all commands."""

import argparse

from mpiproj.cli import bench, doctor, lasso, vectors
from mpiproj.cli.options import Finished, Parser
from mpiproj.version import __version__


def parse(arguments: list[str], speaks: bool) -> argparse.Namespace | None:
    """The options, or None if there is nothing left to do."""
    Parser.speaks = speaks
    parser = Parser(
        prog="mpiproj",
        description="Project a vector onto a simplex, in one process or on many MPI ranks.",
        epilog="example:\n  mpiproj generate d.h5 -n 1e7\n  mpirun -n 4 mpiproj project d.h5 v.h5\n"
        "  mpiproj verify d.h5 v.h5",
    )
    parser.add_argument("--version", action="version", version=f"mpiproj {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in (vectors, lasso, bench, doctor):
        module.add_commands(commands)
    try:
        return parser.parse_args(arguments)
    except Finished:
        return None
