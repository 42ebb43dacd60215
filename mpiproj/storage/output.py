"""An output file that all ranks write, which appears whole or not at all and never replaces someone's data."""

import contextlib
import errno
import glob
import hashlib
import math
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
from mpiproj.storage.layout import Dataset, lay_out
from mpiproj.storage.raw import bytes_of, write_all
from mpiproj.storage.results import is_result


def _machine() -> str:
    """A tag for the space in which a process id means one process."""
    space = os.readlink("/proc/self/ns/pid") if os.path.exists("/proc/self/ns/pid") else ""
    return hashlib.sha256(f"{socket.gethostname()} {space}".encode(errors="replace")).hexdigest()[:8]


def _sync_folder(folder: str) -> None:
    """Make a rename last through a crash. Some file systems cannot, and a folder need not be readable."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


class Draft:
    """This rank's means to write entries into a new file.

    Hosts that write into one page of an NFS file can undo each other's bytes. So what lies in a page that two ranks
    may share is only collected in `edges`, for rank 0 to write.
    """

    def __init__(
        self, descriptor: int, offsets: Mapping[str, list[int]], datasets: Mapping[str, Dataset]
    ) -> None:
        self._descriptor, self._offsets, self._datasets = descriptor, offsets, datasets
        self.edges: list[tuple[int, bytes]] = []

    def piece(self, name: str, start: int, stop: int) -> Callable[[int, NDArray], None]:
        """Claim a range of a dataset without chunks, and get a function ``write(position, entries)`` for it."""
        [origin], dtype = self._offsets[name], self._datasets[name].dtype
        first = -(-(origin + start * dtype.itemsize) // mmap.PAGESIZE) * mmap.PAGESIZE
        last = (origin + stop * dtype.itemsize) // mmap.PAGESIZE * mmap.PAGESIZE

        def write(position: int, entries: NDArray) -> None:
            data, offset = bytes_of(np.ascontiguousarray(entries, dtype)), origin + position * dtype.itemsize
            head = min(max(first - offset, 0), len(data))
            tail = min(max(last - offset, head), len(data))
            write_all(self._descriptor, data[head:tail], offset + head)
            self.edges += [(offset + a, bytes(data[a:b])) for a, b in ((0, head), (tail, len(data))) if a < b]

        return write

    def boxes(self, name: str, grid: Grid, mine: range) -> Callable[[Box, NDArray], None]:
        """Claim some tiles of a `Dataset.in_tiles`, and get a function ``write(box, entries)`` for their pieces."""
        shape, dtype, chunks = self._datasets[name][:3]
        if chunks is None:
            ends = (
                first_place(grid.box(k), shape) if k < grid.size else math.prod(shape)
                for k in (mine.start, mine.stop)
            )
            write_range = self.piece(name, *ends)
            return lambda box, entries: write_range(first_place(box, shape), entries)

        def write(box: Box, entries: NDArray) -> None:
            [number], chunk = Grid(shape, chunks).touched_by(box), entries.reshape(sides(box))
            if chunk.shape != chunks:
                chunk = np.pad(
                    chunk, [(0, full - side) for full, side in zip(chunks, chunk.shape, strict=True)]
                )
            write_all(
                self._descriptor, bytes_of(np.ascontiguousarray(chunk, dtype)), self._offsets[name][number]
            )

        return write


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
        self.path = team.decide(lambda: self._admit(need))
        with self._draft(InputError) as path:
            try:
                os.close(os.open(path, os.O_WRONLY))
            except FileNotFoundError:
                team.watch.poll()
                host = socket.gethostname()
                raise InputError(f"cannot write {self.name}: host {host} does not share its folder") from None

    def _admit(self, need: int) -> str:
        path = os.path.realpath(self.name)
        folder = os.path.dirname(path)
        if not self.name or self.name.endswith(os.sep):
            raise InputError(f"the output must be the name of a file, not {self.name!r}")
        if not os.path.isdir(folder):
            raise InputError(f"cannot write {self.name}: the folder {folder} does not exist; make it first")
        self._guard(path)
        for stale in glob.glob(f"{glob.escape(self._prefix(path))}.*.*.part"):
            with contextlib.suppress(OSError, ValueError):
                try:
                    os.kill(int(stale.split(".")[-3]), 0)  # sends nothing
                except ProcessLookupError:
                    os.unlink(stale)  # left by a job that was killed outright
        if need > (free := shutil.disk_usage(folder).free):
            raise InputError(
                f"{self.name} cannot fit: it needs {need / 1e9:.3g} GB of disk space, and {free / 1e9:.3g} GB is free"
            )
        return path

    def _guard(self, path: str) -> None:
        if any(
            os.path.isdir(each) and path.startswith(os.path.realpath(each) + os.sep) for each in self.inputs
        ):
            raise InputError(f"{self.name} lies within an input of this job; choose another output")
        if not os.path.exists(path):
            return
        if not os.path.isfile(path):
            raise InputError(f"{self.name} is a folder or a device, not a file; choose another output")
        if any(os.path.exists(each) and os.path.samefile(each, path) for each in self.inputs):
            raise InputError(
                f"{self.name} is an input of this job, which is never replaced; choose another output"
            )
        if not self.force and not self.replaceable(path):
            raise InputError(f"{self.name} exists, and is not an earlier result; pass --force to replace it")
        if not self.force and not os.stat(path).st_mode & 0o222:
            raise InputError(f"{self.name} is write-protected; pass --force to replace it")

    @staticmethod
    def _prefix(path: str) -> str:
        folder, name = os.path.split(path)
        return os.path.join(folder, f".{name[:48]}.{_machine()}")

    @contextlib.contextmanager
    def _draft(self, refusal: type[Exception] = WriteError) -> Iterator[str]:
        """A new empty file beside the output. All ranks hear of a fault before any removes it."""
        team = self.team
        path = team.broadcast(f"{self._prefix(self.path)}.{os.getpid()}.{uuid.uuid4().hex[:8]}.part")
        team.watch.drafts.add(path)
        try:
            with team.together():
                try:
                    team.decide(lambda: open(path, "xb").close())
                    yield path
                except OSError as error:
                    if isinstance(error, WriteError):
                        raise
                    team.watch.poll()
                    kind = WriteError if error.errno in (errno.ENOSPC, errno.EDQUOT) else refusal
                    raise kind(f"cannot write {self.name}: {error.strerror or error}") from error
        finally:
            with contextlib.suppress(OSError):
                os.unlink(path)
            team.watch.drafts.discard(path)

    def write_bytes(self, parts: Iterable[bytes]) -> None:
        """Write rank 0's bytes as the whole file. Collective."""

        def patches() -> Iterator[tuple[int, bytes]]:
            offset = 0
            for part in parts:
                yield offset, part
                offset += len(part)

        with self._draft() as path:
            self.team.decide(lambda: self._finish(path, patches()))

    @contextlib.contextmanager
    def create(self, attributes: dict[str, Any], datasets: Mapping[str, Dataset]) -> Iterator[Draft]:
        """Write the file. Collective."""
        team = self.team
        layout = team.decide(lambda: lay_out(attributes, datasets))
        with self._draft() as path:
            team.decide(lambda: os.truncate(path, layout.length))
            with open(path, "r+b", buffering=0) as file:
                yield (draft := Draft(file.fileno(), layout.offsets, datasets))
                os.fsync(file.fileno())
            edges = draft.edges
            places = team.gather(
                [
                    np.array([edge[0] for edge in edges], np.int64),
                    np.array([len(edge[1]) for edge in edges], np.int64),
                ]
            )
            [data] = team.gather([np.frombuffer(b"".join(edge[1] for edge in edges), np.uint8)])
            patches = zip(places[0].tolist(), np.split(data, np.cumsum(places[1])), strict=False)
            team.decide(lambda: self._finish(path, [*layout.patches, *patches]))

    def _finish(self, path: str, patches: Iterable[tuple[int, Any]]) -> None:
        """The metadata goes in last, so a draft never opens as HDF5."""
        with open(path, "r+b", buffering=0) as file:
            for offset, data in patches:
                write_all(file.fileno(), data, offset)
            with contextlib.suppress(OSError):
                os.fchmod(file.fileno(), stat.S_IMODE(os.stat(self.path).st_mode))
            os.fsync(file.fileno())
        self._guard(self.path)
        self.team.watch.poll()
        os.replace(path, self.path)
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
