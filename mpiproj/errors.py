"""The package's exceptions, and the import of optional packages."""

import importlib
from types import ModuleType


class InputError(ValueError):
    """Bad input or a bad call. Under a communicator it is raised on every rank.

    Examples
    --------
    >>> import mpiproj
    >>> try:
    ...     mpiproj.project([1.0, float("nan")])
    ... except mpiproj.InputError as error:
    ...     print(error)
    d is NaN at index 1; remove or replace that entry
    """

    __module__ = "mpiproj"


class NoRoomError(InputError):
    """Work that would not fit in memory."""


class WriteError(OSError):
    """A file could not be written."""


class StoppedError(RuntimeError):
    """A signal asked the job to end."""


class MissingExtraError(ImportError):
    """An optional package is not installed."""


def out_of_range(where: str = "") -> InputError:
    """The error for a problem whose threshold or result no float can hold."""
    return InputError(
        f"the result or its threshold overflows or underflows{where}; rescale d, the weights or the radius"
    )


def require(module: str, purpose: str, package: str | None = None) -> ModuleType:
    """Import an optional module, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = package or module.partition(".")[0]
        raise MissingExtraError(f"{purpose} needs {package}: pip install {package}") from error
