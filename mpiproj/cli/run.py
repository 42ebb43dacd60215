"""Running a command: signals, the launcher, errors and the exit status."""

import contextlib
import os
import sys
import traceback
import warnings
from collections.abc import Sequence

from mpiproj.cli.console import Console
from mpiproj.cli.launcher import join, rank
from mpiproj.errors import (
    InputError,
    MissingExtraError,
    NotConvergedError,
    StoppedError,
    UnsupportedError,
    require_posix,
)

_REFUSALS = (InputError, MissingExtraError, UnsupportedError)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0 when done, 2 for a bad call or input, and 1 for anything else."""
    arguments = list(sys.argv[1:] if argv is None else argv)
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")  # a pool of idle threads on each rank would crowd a full node
    console = Console(speaks=rank() == 0)
    with contextlib.ExitStack() as stack, warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: console.say(f"warning: {message}")
        try:
            require_posix()
            stack.enter_context(console.catching_signals())
            return _run(arguments, console)
        except Exception as error:
            console.close()
            if "--debug" in arguments and console.speaks:
                traceback.print_exception(error)
            console.say(f"error: {_explain(error)}")
            console.let_the_speaker_finish()
            return 2 if isinstance(error, _REFUSALS) else 1


def _run(arguments: list[str], console: Console) -> int:
    from mpiproj.cli.parser import parse  # NumPy and numba load only now, with the signals already caught

    options = parse(arguments, console.speaks)
    if options is None:
        return 0
    console.quiet = options.quiet
    team = join(options, console)
    with team.together():
        status = options.run(options, team, console)
        console.close()
    return status


def _explain(error: Exception) -> str:
    if isinstance(error, (*_REFUSALS, NotConvergedError, StoppedError, OSError)):
        return str(error)
    if isinstance(error, MemoryError):
        return f"out of memory ({error}); use fewer ranks on each host, or method 'auto'"
    notes = [note.partition(":")[0].removeprefix("Raised") for note in getattr(error, "__notes__", ())]
    return f"unexpected {type(error).__name__}{''.join(notes[:1])}: {error}; run with --debug to see where"
