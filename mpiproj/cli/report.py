"""A command's summary, for people or as JSON."""

import argparse
import json
from typing import Any

from mpiproj.cli.console import Console
from mpiproj.errors import warn
from mpiproj.parallel.host import binding_fault
from mpiproj.parallel.team import Team


def report(summary: dict[str, Any], text: str, options: argparse.Namespace, console: Console) -> None:
    """Print one form of the summary, or none."""
    if options.json:
        console.show(json.dumps(summary))
    elif not options.quiet:
        console.show(text)


def warn_of_binding(threads: int, team: Team) -> None:
    """Warn before the work, so that a job which crawls has said why. Collective."""
    if fault := binding_fault(threads, team):
        warn(fault)


def counted(number: int, noun: str, plural: str | None = None) -> str:
    """A number with its noun."""
    if number == 1:
        return f"{number} {noun}"
    return f"{number:,} {plural or noun + 's'}"
