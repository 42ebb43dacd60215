"""The package's exceptions and warnings, and the import of optional packages."""

import contextlib
import contextvars
import importlib
import inspect
import os
import re
import warnings
from collections.abc import Iterator
from types import ModuleType

_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
"""What would steer a terminal, start a line or turn the text around; and the bytes of a name that is not UTF-8."""

_held_warnings: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar("held", default=None)


def printable(text: str) -> str:
    """One line of text, in which the characters that a file could use to steer a terminal are spelled out."""
    return _UNPRINTABLE.sub(lambda match: ascii(match[0]).strip("'"), text)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Give a warning that points at the user's call, however deep in the package it arises."""
    held = _held_warnings.get()
    if held is not None:
        held.append(message)
        return
    level = 1
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("mpiproj", "contextlib"):
        frame = frame.f_back
        level += 1
    warnings.warn(printable(message), category, stacklevel=level)


@contextlib.contextmanager
def holding_warnings() -> Iterator[list[str]]:
    """Collect this thread's calls of `warn` instead. `warnings.catch_warnings` would change all threads' filters."""
    held: list[str] = []
    token = _held_warnings.set(held)
    try:
        yield held
    finally:
        _held_warnings.reset(token)


class InputError(ValueError):
    """Bad input or a bad call. Under a communicator it is raised on every rank.

    Examples
    --------
    >>> import mpiproj
    >>> try:
    ...     mpiproj.project([1.0, float("nan")])
    ... except mpiproj.InputError as error:
    ...     print(error)
    d is NaN at index 1; remove or replace that entry, or choose a nan_policy
    """

    __module__ = "mpiproj"

    def __str__(self) -> str:
        return printable(super().__str__())


class NoRoomError(InputError):
    """Work that would not fit in memory."""


class BadEntryError(InputError):
    """A kernel has met a bad entry. `sets.entries` then finds the first, and users see that error instead."""

    def __init__(
        self, message: str = "d changed while it was being read; run again when it is complete"
    ) -> None:
        super().__init__(message)


class OutOfStepError(InputError):
    """The ranks have come to a meeting for different things. All raise it at that step, and then meet again."""

    def __init__(
        self, message: str = "the ranks disagree on the call; all must make the same ones, in order"
    ) -> None:
        super().__init__(message)


class EmptySetError(InputError):
    """A vector that has no projection. All ranks raise it at the same step."""


class NotConvergedError(RuntimeError):
    """A solver gave up on valid input, which is a fault of mpiproj."""

    def __init__(self, message: str = "") -> None:
        super().__init__(
            message
            or "the search for the threshold did not converge; the input is valid, so please report this as a "
            "fault of mpiproj"
        )


class WriteError(OSError):
    """A file could not be written."""


class StoppedError(RuntimeError):
    """A signal asked the job to end."""


class MissingExtraError(ImportError):
    """An optional package is not installed."""


class UnsupportedError(RuntimeError):
    """mpiproj cannot run on this system, or with this setting."""


def require_posix() -> None:
    """Files are read and written at offsets, and the command catches signals, as only POSIX allows."""
    if os.name != "posix" or not hasattr(os, "preadv"):
        raise UnsupportedError(
            "mpiproj's command and its work on files need a POSIX system, such as Linux or macOS; on Windows, use WSL"
        )


def empty_input() -> InputError:
    """The error for a d that has no entries on any rank."""
    return InputError("d is empty; there is nothing to project")


def out_of_range() -> InputError:
    """The error for a problem whose threshold or result no float can hold."""
    return InputError(
        "the result or its threshold overflows or underflows; rescale d, the weights or the radius"
    )


def no_allowed_entry() -> InputError:
    """The error for a vector in which no entry can take a share of the radius."""
    return EmptySetError("no entry of d is allowed: each is -inf or masked, or has weight 0")


def add_location(error: Exception, place: str) -> Exception:
    """Add `place` to an error's index, or else to its first clause, unless another rank has done so.

    It stays the same object, since a team marks those that all its ranks have.
    """
    if not place or getattr(error, "is_located", False):
        return error
    text = str(error)
    index = re.search(r"at index \d+", text)
    if index:
        cut = index.end()
        addition = f" of {place}"
    else:
        first_clause = re.split("[:;]", text)[0]
        cut = len(first_clause)
        addition = f" in {place}"
    error.args = (text[:cut] + addition + text[cut:],)
    error.is_located = True  # type: ignore[attr-defined]
    return error


def require(module: str, purpose: str, package: str | None = None) -> ModuleType:
    """Import an optional module, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = package or module.partition(".")[0]
        raise MissingExtraError(f"{purpose} needs {package}: pip install {package}") from error
