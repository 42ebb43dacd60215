"""Where compiled code may be kept. Loading it runs it, so a folder that strangers can change is passed over."""

import contextlib
import os
import stat
import tempfile
from collections.abc import Iterator
from pathlib import Path


def trusted_folders() -> Iterator[Path]:
    """The folders in order of preference. Each is made when its turn comes."""
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for root in (os.environ.get("NUMBA_CACHE_DIR"), user_cache):
        if not root or root.startswith("~"):  # "~" stays when the user has no home
            continue
        with contextlib.suppress(OSError, RuntimeError):  # the latter is for a loop of links
            folder = Path(root, "mpiproj").absolute()
            _make_with_parents(folder)
            if _is_trusted(folder):
                yield folder
    with contextlib.suppress(OSError, AttributeError):  # only POSIX has geteuid
        folder = Path(tempfile.gettempdir(), f"mpiproj-{os.geteuid()}")
        folder.mkdir(0o700, exist_ok=True)
        if _is_private(folder):
            yield folder


def _make_with_parents(folder: Path) -> None:
    """Make each missing folder closed to strangers. ``parents=True`` would leave the parents' modes to the umask."""
    for step in (*reversed(folder.parents), folder):
        if not step.is_dir():
            step.mkdir(0o775, exist_ok=True)


def _is_private(folder: Path) -> bool:
    """Whether the user owns a folder, and nobody else may write to it."""
    status = folder.lstat()
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _is_trusted(folder: Path) -> bool:
    """Whether strangers can neither write to a folder nor replace a step of its path, with links followed or not."""
    if os.name != "posix":
        return True
    resolved = folder.resolve()
    if resolved.stat().st_mode & stat.S_IWOTH:
        return False
    for path in (folder, resolved):
        if not _is_safe_step(path, may_be_shared=False):
            return False
        # A project's folder on a public scratch disk may lie above the cache, though it belongs to a colleague.
        parents_below_root = path.parents[:-1]
        if not all(_is_safe_step(parent, may_be_shared=True) for parent in parents_below_root):
            return False
    return True


def _is_safe_step(path: Path, may_be_shared: bool) -> bool:
    """Whether the last step of a path is beyond the reach of strangers, given that the steps before it are.

    If it `may_be_shared`, a folder that one of the user's groups can write to counts as the user's own.
    """
    status = path.lstat()
    parent_mode = path.parent.stat().st_mode
    if not parent_mode & stat.S_IWOTH:
        return True
    if not parent_mode & stat.S_ISVTX:  # without the sticky bit, anyone may replace it
        return False
    # Anyone may have made it, as in /tmp, so its owner decides.
    if status.st_uid in (0, os.geteuid()):
        return True
    return may_be_shared and _is_folder_of_own_group(status)


def _is_folder_of_own_group(status: os.stat_result) -> bool:
    if not (stat.S_ISDIR(status.st_mode) and status.st_mode & stat.S_IWGRP):
        return False
    return status.st_gid in (os.getegid(), *os.getgroups())
