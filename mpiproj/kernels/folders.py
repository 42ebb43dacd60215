"""Where compiled code may be kept. Loading it runs it, so a folder that strangers can change is passed over."""

import contextlib
import os
import stat
import tempfile
from collections.abc import Iterator
from pathlib import Path


def _is_safe(path: Path, shared_by_group: bool) -> bool:
    """Whether a step of a path is beyond the reach of strangers, given that the steps before it are."""
    status, around = path.lstat(), path.parent.stat()
    if not around.st_mode & stat.S_IWOTH:
        return True
    if not around.st_mode & stat.S_ISVTX:  # anyone may replace it
        return False
    ours = stat.S_ISDIR(status.st_mode) and status.st_mode & stat.S_IWGRP and status.st_gid in _groups()
    return status.st_uid in (0, os.geteuid()) or bool(shared_by_group and ours)


def _groups() -> set[int]:
    return {os.getegid(), *os.getgroups()}


def _is_trusted(folder: Path) -> bool:
    """A project's folder on a public scratch disk may lie above it, but it must not itself be a stranger's."""
    if os.name != "posix":
        return True
    real = folder.resolve()
    return not real.stat().st_mode & stat.S_IWOTH and all(
        _is_safe(step, step != path) for path in (folder, real) for step in (path, *path.parents[:-1])
    )


def trusted_folders() -> Iterator[Path]:
    """The folders in order of preference. Each is made when its turn comes."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for root in (os.environ.get("NUMBA_CACHE_DIR"), home):
        if root and not root.startswith("~"):  # "~" stays when the user has no home
            with contextlib.suppress(OSError, RuntimeError):
                folder = Path(root, "mpiproj").absolute()
                for step in (*folder.parents[::-1], folder):
                    if not step.is_dir():
                        step.mkdir(0o775, exist_ok=True)
                if _is_trusted(folder):
                    yield folder
    with contextlib.suppress(OSError, AttributeError):
        folder = Path(tempfile.gettempdir(), f"mpiproj-{os.geteuid()}")
        folder.mkdir(0o700, exist_ok=True)
        status = folder.lstat()
        if status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
            yield folder
