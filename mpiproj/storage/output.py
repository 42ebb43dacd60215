"""An output file that all ranks write, which appears whole or not at all and never replaces someone's data."""

import contextlib
import errno
import glob
import hashlib
import mmap
import os
import shutil
import socket
import stat
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.boxes import Box, Grid, first_place, sides
from mpiproj.errors import InputError, WriteError
from mpiproj.parallel.team import Team
from mpiproj.storage.layout import Dataset, Patch, lay_out
from mpiproj.storage.raw import bytes_of, write_all
from mpiproj.storage.results import is_result

_ANY_WRITE_PERMISSION = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH


def _machine_tag() -> str:
    """A tag for the space in which a process id means one process."""
    namespace = os.readlink("/proc/self/ns/pid") if os.path.exists("/proc/self/ns/pid") else ""
    return hashlib.sha256(f"{socket.gethostname()} {namespace}".encode(errors="replace")).hexdigest()[:8]


def _draft_prefix(path: str) -> str:
    """How the drafts of an output start on this machine. The process id, a random word and "part" follow."""
    folder, name = os.path.split(path)
    return os.path.join(folder, f".{name[:48]}.{_machine_tag()}")


def _remove_stale_drafts(path: str) -> None:
    """Remove an output's drafts that jobs on this machine left when they were killed outright."""
    for draft in glob.glob(f"{glob.escape(_draft_prefix(path))}.*.*.part"):
        _, process_id, _, _ = draft.rsplit(".", 3)
        with contextlib.suppress(OSError, ValueError):
            try:
                os.kill(int(process_id), 0)  # sends nothing
            except ProcessLookupError:
                os.unlink(draft)


def _sync_folder(folder: str) -> None:
    """Make a rename last through a crash. Some file systems cannot, and a folder need not be readable."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _page_start(offset: int) -> int:
    return offset // mmap.PAGESIZE * mmap.PAGESIZE


class Draft:
    """This rank's means to write entries into a new file.

    Hosts that write into one page of an NFS file can undo each other's bytes. So what lies in a page that two ranks
    may share is only collected in `edges`, for rank 0 to write.
    """

    def __init__(
        self, descriptor: int, offsets: Mapping[str, list[int]], datasets: Mapping[str, Dataset]
    ) -> None:
        self._descriptor = descriptor
        self._offsets = offsets
        self._datasets = datasets
        self.edges: list[Patch] = []

    def range_writer(self, name: str, start: int, stop: int) -> Callable[[int, NDArray], None]:
        """Claim a range of a dataset without chunks, and get a function ``write(position, entries)`` for it."""
        [origin] = self._offsets[name]
        dtype = self._datasets[name].dtype
        # The whole pages within the range are this rank's alone.
        own_start = _page_start(origin + start * dtype.itemsize + mmap.PAGESIZE - 1)
        own_stop = _page_start(origin + stop * dtype.itemsize)

        def write(position: int, entries: NDArray) -> None:
            data = bytes_of(np.ascontiguousarray(entries, dtype))
            offset = origin + position * dtype.itemsize
            # data[first:last] lies in those pages.
            first = min(max(own_start - offset, 0), len(data))
            last = min(max(own_stop - offset, first), len(data))
            write_all(self._descriptor, data[first:last], offset + first)
            if first > 0:
                self.edges.append((offset, bytes(data[:first])))
            if last < len(data):
                self.edges.append((offset + last, bytes(data[last:])))

        return write

    def tile_writer(
        self, name: str, grid: Grid, tiles: range, part: range | None = None
    ) -> Callable[[Box, NDArray], None]:
        """Claim some tiles of a `Dataset.in_tiles`, and get a function ``write(box, entries)`` for their pieces.

        With `part`, only those places of a single tile are claimed.
        """
        dataset = self._datasets[name]
        chunks = dataset.chunks
        if chunks is None:
            start = grid.first_place(tiles.start)
            stop = grid.first_place(tiles.stop)
            if part is not None:
                start, stop = start + part.start, start + part.stop
            write_range = self.range_writer(name, start, stop)
            return lambda box, entries: write_range(first_place(box, dataset.shape), entries)

        def write_chunk(box: Box, entries: NDArray) -> None:
            [number] = Grid(dataset.shape, chunks).touched_by(box)
            chunk = entries.reshape(sides(box))
            if chunk.shape != chunks:  # a chunk at the array's end is stored at its full size
                padding = [(0, full - side) for full, side in zip(chunks, chunk.shape, strict=True)]
                chunk = np.pad(chunk, padding)
            data = bytes_of(np.ascontiguousarray(chunk, dataset.dtype))
            write_all(self._descriptor, data, self._offsets[name][number])

        return write_chunk


def _gather_patches(patches: list[Patch], team: Team) -> list[tuple[int, NDArray]]:
    """All ranks' patches on rank 0, and none on the others. Collective."""
    offsets = np.array([offset for offset, _ in patches], np.int64)
    lengths = np.array([len(data) for _, data in patches], np.int64)
    offsets, lengths = team.gather([offsets, lengths])
    own_bytes = np.frombuffer(b"".join(data for _, data in patches), np.uint8)
    [all_bytes] = team.gather([own_bytes])
    pieces = np.split(all_bytes, np.cumsum(lengths))[:-1]
    return list(zip(offsets.tolist(), pieces, strict=True))


def _end_to_end(parts: Iterable[bytes]) -> Iterator[Patch]:
    offset = 0
    for part in parts:
        yield offset, part
        offset += len(part)


class Output:
    """A place for a new file, which `open_output` has checked."""

    path: str
    """Where the file goes, with links resolved."""

    def __init__(
        self, name: str, inputs: Iterable[str], force: bool, team: Team, replaceable: Callable[[str], bool]
    ) -> None:
        self.name = name
        self.inputs = list(inputs)
        self.force = force
        self.team = team
        self.replaceable = replaceable

    def check(self, need: int) -> None:
        """Raise unless all ranks can write so many bytes here. Collective."""
        team = self.team
        team.watch.stakes = f"{self.name} was not written"
        self.path = team.decide(lambda: self._check_place(need))
        # A trial draft shows that the folder can be written, and that every host sees it.
        with self._draft(error_type=InputError) as draft_path:
            try:
                os.close(os.open(draft_path, os.O_WRONLY))
            except FileNotFoundError:
                team.watch.poll()  # a job that is being stopped removes its drafts
                host = socket.gethostname()
                raise InputError(f"cannot write {self.name}: host {host} does not share its folder") from None

    def _check_place(self, need: int) -> str:
        """Rank 0's part of `check`. Returns the path with links resolved."""
        path = os.path.realpath(self.name)
        folder = os.path.dirname(path)
        if not self.name or self.name.endswith(os.sep):
            raise InputError(f"the output must be the name of a file, not {self.name!r}")
        if not os.path.isdir(folder):
            raise InputError(f"cannot write {self.name}: the folder {folder} does not exist; make it first")
        self._check_may_replace(path)
        _remove_stale_drafts(path)
        free = shutil.disk_usage(folder).free
        if need > free:
            raise InputError(
                f"{self.name} cannot fit: it needs {need / 1e9:.3g} GB of disk space, and {free / 1e9:.3g} GB is free"
            )
        return path

    def _check_may_replace(self, path: str) -> None:
        """Raise if a file at this path would harm an input, or take the place of one that must stay."""
        for source in self.inputs:
            if os.path.isdir(source) and path.startswith(os.path.realpath(source) + os.sep):
                raise InputError(f"{self.name} lies within an input of this job; choose another output")
        if not os.path.exists(path):
            return
        if not os.path.isfile(path):
            raise InputError(f"{self.name} is a folder or a device, not a file; choose another output")
        if any(os.path.exists(source) and os.path.samefile(source, path) for source in self.inputs):
            raise InputError(
                f"{self.name} is an input of this job, which is never replaced; choose another output"
            )
        if self.force:
            return
        if not self.replaceable(path):
            raise InputError(f"{self.name} exists, and may hold work of your own; pass --force to replace it")
        if not os.stat(path).st_mode & _ANY_WRITE_PERMISSION:
            raise InputError(f"{self.name} is write-protected; pass --force to replace it")

    @contextlib.contextmanager
    def _draft(self, error_type: type[Exception] = WriteError) -> Iterator[str]:
        """The path of a new empty file beside the output, which is gone afterwards. Collective.

        An OSError within becomes an `error_type` that names the output, or a WriteError if the disk is full.
        """
        team = self.team
        path = team.broadcast(f"{_draft_prefix(self.path)}.{os.getpid()}.{uuid.uuid4().hex[:8]}.part")
        team.watch.drafts.add(path)
        try:
            # All ranks hear of a fault before any removes the file.
            with team.together():
                try:
                    team.decide(lambda: open(path, "xb").close())
                    yield path
                except WriteError:
                    raise
                except OSError as error:
                    team.watch.poll()  # a job that is being stopped removes its drafts
                    message = f"cannot write {self.name}: {error.strerror or error}"
                    if error.errno in (errno.ENOSPC, errno.EDQUOT):
                        raise WriteError(message) from error
                    raise error_type(message) from error
        finally:
            with contextlib.suppress(OSError):
                os.unlink(path)
            team.watch.drafts.discard(path)

    def write_bytes(self, parts: Iterable[bytes]) -> None:
        """Write rank 0's bytes as the whole file. Collective."""
        with self._draft() as draft_path:
            self.team.decide(lambda: self._finish(draft_path, _end_to_end(parts)))

    @contextlib.contextmanager
    def create(self, attributes: dict[str, Any], datasets: Mapping[str, Dataset]) -> Iterator[Draft]:
        """Write an HDF5 file, whose entries the ranks fill in through the `Draft`. Collective."""
        team = self.team
        layout = team.decide(lambda: lay_out(attributes, datasets))
        with self._draft() as draft_path:
            team.decide(lambda: os.truncate(draft_path, layout.length))
            with open(draft_path, "r+b", buffering=0) as file:
                draft = Draft(file.fileno(), layout.offsets, datasets)
                yield draft
                os.fsync(file.fileno())
            edges = _gather_patches(draft.edges, team)
            # The metadata goes in only at the end, so a draft that a crash leaves behind does not open as HDF5.
            team.decide(lambda: self._finish(draft_path, [*layout.patches, *edges]))

    def _finish(self, draft_path: str, patches: Iterable[tuple[int, bytes | NDArray]]) -> None:
        """Write the last bytes into a draft, and put it in the output's place. Only rank 0 calls this."""
        with open(draft_path, "r+b", buffering=0) as file:
            for offset, data in patches:
                write_all(file.fileno(), data, offset)
            with contextlib.suppress(OSError):  # keep the permissions of an earlier output, if there is one
                os.fchmod(file.fileno(), stat.S_IMODE(os.stat(self.path).st_mode))
            os.fsync(file.fileno())
        self._check_may_replace(self.path)  # a file may have appeared there during the job
        self.team.watch.poll()
        os.replace(draft_path, self.path)
        self.team.watch.stakes = f"{self.name} was written"
        _sync_folder(os.path.dirname(self.path))


def open_output(
    name: str,
    inputs: Iterable[str],
    force: bool,
    team: Team,
    need: int = 0,
    replaceable: Callable[[str], bool] = is_result,
) -> Output:
    """Check, before any work, that all ranks can write a file of `need` bytes under this name. Collective."""
    output = Output(name, inputs, force, team, replaceable)
    output.check(need)
    return output
