"""Opening an HDF5 file, and saying why that fails."""

import contextlib
import errno

import h5py

from mpiproj.storage.raw import unreadable

HDF5_ERRORS = (OSError, RuntimeError, KeyError, ValueError, TypeError, OverflowError)
"""What h5py raises for a damaged file."""

_CHUNK_CACHE = 1 << 16
"""Bytes. HDF5 reads a chunk that fits its cache whole, even for a part of it, and a larger one only in part."""

_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def _left_open(path: str) -> bool:
    """Whether the superblock has the flag that a writer sets on opening the file and clears on closing it."""
    with contextlib.suppress(OSError, IndexError), open(path, "rb") as file:
        start = file.read(24)
        return start.startswith(_SIGNATURE) and bool(start[20 if start[8] < 2 else 11] & 1)
    return False


def _cause(path: str, error: Exception) -> str:
    if getattr(error, "errno", None) == errno.EAGAIN:
        return "another program has it open for writing; close it there first"
    if getattr(error, "errno", None) in (errno.EMFILE, errno.ENFILE):
        return "too many files are open; raise ulimit -n"
    if "already open for write" in str(error):
        return (
            "its writer has not closed it. If that program has died, what it flushed can be read after "
            f"h5clear -s {path}"
        )
    if _left_open(path):
        return "its writer has not closed it, and may have died; wait for it, or write the file again"
    if "truncated file" in str(error):
        return "the file is truncated; copy or write it again"
    return f"it is not a sound HDF5 file ({error})"


def open_file(path: str, stack: contextlib.ExitStack) -> h5py.File:
    """Open a file to read: also where there are no locks, and if this process has it open with other locking."""
    for locking in (None, False, True, "best-effort"):
        try:
            return stack.enter_context(h5py.File(path, "r", locking=locking, rdcc_nbytes=_CHUNK_CACHE))
        except HDF5_ERRORS as error:
            failure = error
            if getattr(error, "errno", None) == errno.EAGAIN or not any(
                words in str(error) for words in ("unable to lock", "flag values don't match")
            ):
                break
    raise unreadable(path, _cause(path, failure)) from failure
