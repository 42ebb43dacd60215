"""Holding what ranks find, in any order, until it is known where it goes in a file."""

import contextlib
import tempfile
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.blocks import share_edges
from mpiproj.errors import WriteError
from mpiproj.parallel.team import Team
from mpiproj.storage.raw import bytes_of

_IN_MEMORY = 1 << 24
"""Bytes of a spool, beyond which it moves to a file."""

SORTED_AT_ONCE = 1 << 20
"""Entries, and so positions of the array, that are sorted in memory."""


class Spool:
    """Vectors of one type, in a file without a name in some folder."""

    def __init__(self, dtype: np.dtype, folder: str, stack: contextlib.ExitStack) -> None:
        self.dtype, self.folder, self.size = dtype, folder, 0
        self._file = stack.enter_context(tempfile.SpooledTemporaryFile(_IN_MEMORY, dir=folder))  # noqa: SIM115

    def append(self, values: NDArray) -> None:
        try:
            self._file.seek(self.size * self.dtype.itemsize)
            self._file.write(bytes_of(np.ascontiguousarray(values, self.dtype)))
            self._file.flush()
        except OSError as error:
            raise WriteError(f"cannot write to {self.folder}: {error.strerror or error}") from error
        self.size += values.size

    def read(self, start: int, stop: int) -> NDArray:
        self._file.seek(start * self.dtype.itemsize)
        return np.frombuffer(self._file.read((stop - start) * self.dtype.itemsize), self.dtype)


def _in_order(parts: list[tuple[NDArray, NDArray]]) -> tuple[NDArray, NDArray]:
    indices, values = map(np.concatenate, zip(*parts, strict=True))
    if (indices[1:] > indices[:-1]).all():
        return indices, values
    order = np.argsort(indices, kind="stable")  # this merges ascending runs
    return indices[order], values[order]


class SparseSpool:
    """The non-zeros of an array. Each rank keeps those of an equal range, and gives them back in C order.

    They are stored in sorted runs. Reading merges, for one window of positions at a time, what each run has there.
    """

    def __init__(
        self, size: int, dtype: np.dtype, folder: str, team: Team, stack: contextlib.ExitStack
    ) -> None:
        self.team, self.count = team, 0
        self._edges = share_edges(size, team.size)
        self._spools = Spool(np.dtype(np.int64), folder, stack), Spool(dtype, folder, stack)
        self._waiting: list[tuple[NDArray, NDArray]] = []
        self._windows: dict[int, list[tuple[int, int]]] = {}

    def add(self, indices: NDArray, values: NDArray) -> None:
        """Take entries whose indices ascend. Collective."""
        indices, values = self.team.exchange(
            [indices, values], np.diff(np.searchsorted(indices, self._edges))
        )
        if indices.size:
            self._waiting.append((indices, values))
            self.count += indices.size
        if self.count - self._spools[0].size >= SORTED_AT_ONCE:
            self._store_run()

    def _store_run(self) -> None:
        if not self._waiting:
            return
        run, self._waiting = _in_order(self._waiting), []
        windows = np.arange(run[0][0] // SORTED_AT_ONCE, run[0][-1] // SORTED_AT_ONCE + 2)
        cuts = (self._spools[0].size + np.searchsorted(run[0], windows * SORTED_AT_ONCE)).tolist()
        for window, start, stop in zip(windows.tolist(), cuts, cuts[1:], strict=False):
            if start < stop:
                self._windows.setdefault(window, []).append((start, stop))
        for spool, array in zip(self._spools, run, strict=True):
            spool.append(array)

    def __iter__(self) -> Iterator[tuple[NDArray, NDArray]]:
        self._store_run()
        indices, values = self._spools
        for window in sorted(self._windows):
            self.team.watch.poll()
            yield _in_order([(indices.read(*part), values.read(*part)) for part in self._windows[window]])
