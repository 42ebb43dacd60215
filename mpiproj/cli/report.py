"""A command's summary, for people or as JSON."""

import argparse
import json
from typing import Any

from mpiproj.cli.console import Console


def report(summary: dict[str, Any], text: str, options: argparse.Namespace, console: Console) -> None:
    """Print one form of the summary, or none."""
    if options.json:
        console.show(json.dumps(summary))
    elif not options.quiet:
        console.show(text)


def counted(number: int, noun: str, plural: str | None = None) -> str:
    """A number with its noun."""
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"
