"""Running a command: its arguments, signals, the launcher, errors and the exit status."""

import argparse
import contextlib
import gc
import os
import sys
import traceback
import warnings
from collections.abc import Sequence

from mpiproj import launch
from mpiproj.cli import launcher
from mpiproj.cli.console import Console
from mpiproj.errors import (
    InputError,
    MissingExtraError,
    NotConvergedError,
    StoppedError,
    UnsupportedError,
    require_posix,
)
from mpiproj.version import __version__

_REFUSALS = (InputError, MissingExtraError, UnsupportedError)
"""The errors that mean a bad call or input."""


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0 when done, 2 for a bad call or input, and 1 for anything else."""
    arguments = list(sys.argv[1:] if argv is None else argv)
    # A pool of idle threads on each rank would crowd a full node. BLAS reads these when NumPy is imported.
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    console = Console(speaks=launch.rank() == 0)

    def show_warning(message: Warning | str, *_: object, **__: object) -> None:
        console.say(f"warning: {message}")

    # The stack lies outside the `try`, so that signals are still caught while an error is reported.
    with contextlib.ExitStack() as stack, warnings.catch_warnings():
        warnings.showwarning = show_warning
        try:
            require_posix()
            stack.enter_context(console.catching_signals())
            stack.enter_context(console.telling_the_log())
            return _run(arguments, console)
        except Exception as error:
            console.close()
            if "--debug" in arguments and console.speaks:
                traceback.print_exception(error)
            console.say(f"error: {_explain(error)}")
            console.let_the_speaker_finish()
            return 2 if isinstance(error, _REFUSALS) else 1


def _run(arguments: list[str], console: Console) -> int:
    options = _parse(arguments, console.speaks)
    if options is None:
        return 0
    console.quiet = options.quiet
    team = launcher.join(options, console)
    with team.together():
        status = options.run(options, team, console)
        console.close()
    return status


def _parse(arguments: list[str], speaks: bool) -> argparse.Namespace | None:
    """The options, or None if --help or --version has left nothing to do."""
    # The commands import NumPy and numba, which is slow. So they load here, with the signals already caught.
    # What they make lives until the end, so looking for garbage in it, now or at the exit, only costs time.
    gc.disable()
    from mpiproj.cli import bench_command, doctor_command, lasso_commands, vector_commands
    from mpiproj.cli.options import Finished, Parser

    gc.freeze()
    gc.enable()

    Parser.speaks = speaks
    parser = Parser(
        prog="mpiproj",
        description="Project a vector onto a simplex, in one process or on many MPI ranks.",
        epilog="example:\n"
        "  mpiproj generate d.h5 -n 1e7\n"
        "  mpirun -n 4 mpiproj project d.h5 v.h5\n"
        "  mpiproj verify d.h5 v.h5",
    )
    parser.add_argument("--version", action="version", version=f"mpiproj {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in (vector_commands, lasso_commands, bench_command, doctor_command):
        module.add_commands(commands)
    try:
        return parser.parse_args(arguments)
    except Finished:
        return None


def _explain(error: Exception) -> str:
    """An error in one line."""
    if isinstance(error, (*_REFUSALS, NotConvergedError, StoppedError, OSError)):
        return str(error)
    if isinstance(error, MemoryError):
        return f"out of memory ({error}); use fewer ranks on each host, or method 'auto'"
    where = ""
    if notes := getattr(error, "__notes__", None):
        # An error that the ranks have shared has the note "Raised on rank 3, on HOST:", then its traceback.
        where = notes[0].partition(":")[0].removeprefix("Raised")
    return f"unexpected {type(error).__name__}{where}: {error}; run with --debug to see where"
