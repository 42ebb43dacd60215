"""Holding what ranks find, in any order, until it is known where it goes in a file."""

import contextlib
import itertools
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
        self.dtype = dtype
        self.folder = folder
        self.size = 0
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


def _merge(runs: list[tuple[NDArray, NDArray]]) -> tuple[NDArray, NDArray]:
    """The indices and values of several runs, by ascending index."""
    indices = np.concatenate([run_indices for run_indices, _ in runs])
    values = np.concatenate([run_values for _, run_values in runs])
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
        self.team = team
        self.count = 0
        self._edges = share_edges(size, team.size)
        self._indices = Spool(np.dtype(np.int64), folder, stack)
        self._values = Spool(dtype, folder, stack)
        self._waiting: list[tuple[NDArray, NDArray]] = []
        """The indices and values that are in no stored run yet."""
        self._ranges: dict[int, list[tuple[int, int]]] = {}
        """By window: the range of the spools that each run has in it."""

    def add(self, indices: NDArray, values: NDArray) -> None:
        """Take entries whose indices ascend. Collective."""
        counts_by_rank = np.diff(np.searchsorted(indices, self._edges))
        indices, values = self.team.exchange([indices, values], counts_by_rank)
        if indices.size:
            self._waiting.append((indices, values))
            self.count += indices.size
        if self.count - self._indices.size >= SORTED_AT_ONCE:
            self._store_run()

    def _store_run(self) -> None:
        """Sort the waiting entries, and append them to the spools."""
        if not self._waiting:
            return
        indices, values = _merge(self._waiting)
        self._waiting = []
        first_window = int(indices[0]) // SORTED_AT_ONCE
        last_window = int(indices[-1]) // SORTED_AT_ONCE
        window_edges = np.arange(first_window, last_window + 2) * SORTED_AT_ONCE
        cuts = self._indices.size + np.searchsorted(indices, window_edges)
        for window, (start, stop) in enumerate(itertools.pairwise(cuts.tolist()), first_window):
            if start < stop:
                self._ranges.setdefault(window, []).append((start, stop))
        self._indices.append(indices)
        self._values.append(values)

    def __iter__(self) -> Iterator[tuple[NDArray, NDArray]]:
        """The indices and values of each window that has any."""
        self._store_run()
        for window in sorted(self._ranges):
            self.team.watch.poll()
            yield self._read_window(window)

    def _read_window(self, window: int) -> tuple[NDArray, NDArray]:
        ranges = self._ranges[window]
        return _merge(
            [(self._indices.read(start, stop), self._values.read(start, stop)) for start, stop in ranges]
        )
