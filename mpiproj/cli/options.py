"""What the commands' arguments share."""

import argparse
import decimal
import re
from collections.abc import Callable
from typing import Any, NoReturn, TypeAlias

from mpiproj.errors import InputError


class Finished(Exception):
    """--help or --version has been answered."""


class Parser(argparse.ArgumentParser):
    """A parser that raises instead of exiting, and that prints on one rank only."""

    speaks = True

    def __init__(self, **settings: Any) -> None:
        super().__init__(formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False, **settings)
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf)")  # so that "--lower -1e-3" is a value

    def _print_message(self, message: str, file: Any = None) -> None:
        if Parser.speaks:
            super()._print_message(message, file)

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Flags may stand between several inputs and OUT."""
        options: Any
        options, others = super().parse_known_args(args, namespace)
        takes_several_inputs = isinstance(getattr(options, "source", None), list)
        has_unknown_flag = any(word.startswith("-") for word in others)
        if not takes_several_inputs or has_unknown_flag:
            return options, others
        # argparse fills IN and OUT from the paths before a flag, and leaves those after it over.
        paths = [*options.source, options.target, *others]
        options.source = paths[:-1]
        options.target = paths[-1]
        return options, []

    def exit(self, status: int = 0, message: str | None = None) -> NoReturn:
        raise Finished

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see '{self.prog} --help'")


Commands: TypeAlias = "argparse._SubParsersAction[Parser]"
"""What `add_subparsers` returns."""


def whole_number(least: int) -> Callable[[str], int]:
    """A parser of whole numbers, which may be written as 1e8."""

    def parse(text: str) -> int:
        try:
            value = decimal.Decimal(text)  # a float would round a large seed
            if least <= value < 2**63 and value == int(value):
                return int(value)
        except decimal.InvalidOperation:
            pass
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from {least} to 2**63")

    return parse


def add_command(
    commands: Commands, name: str, run: Callable[..., int], summary: str, examples: str
) -> Parser:
    """Add a command, with the options that all share. ``run(options, team, console)`` gives its exit status."""
    description = f"{summary[0].upper()}{summary[1:]}."
    parser = commands.add_parser(name, help=summary, description=description, epilog=f"examples:\n{examples}")
    parser.set_defaults(run=run)
    group = parser.add_argument_group("options of every command")
    group.add_argument("--json", action="store_true", help="print the summary as one JSON object")
    group.add_argument("-q", "--quiet", action="store_true", help="print no progress and no readable summary")
    group.add_argument("--debug", action="store_true", help="show the traceback of an error")
    group.add_argument(
        "--no-mpi", action="store_true", help="run as one process, whatever launcher is detected"
    )
    return parser


def add_force(parser: Parser) -> None:
    parser.add_argument("--force", action="store_true", help="replace an OUT that is not a result of mpiproj")
