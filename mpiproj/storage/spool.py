"""Holding what ranks find, in any order, until it is known where it goes in a file."""

import contextlib
import itertools
import tempfile
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.blocks import share_edges
from mpiproj.arrays.boxes import ceil_div
from mpiproj.errors import WriteError
from mpiproj.parallel.team import Team
from mpiproj.storage.raw import bytes_of

_IN_MEMORY = 1 << 22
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

    def discard(self) -> None:
        """Give its room back."""
        self._file.close()


_Entries = tuple[NDArray, NDArray]
"""Indices and values."""


def _merge(runs: list[_Entries]) -> _Entries:
    """The entries of several runs, by ascending index. The list is emptied, which frees their memory early."""
    indices = np.concatenate([run_indices for run_indices, _ in runs])
    values = np.concatenate([run_values for _, run_values in runs])
    runs.clear()
    if (indices[1:] > indices[:-1]).all():
        return indices, values
    order = np.argsort(indices, kind="stable")  # this merges ascending runs
    indices = indices[order]
    return indices, values[order]


class SparseSpool:
    """Non-zeros, which it gives back in the order in which they came."""

    def __init__(self, dtype: np.dtype, folder: str, stack: contextlib.ExitStack) -> None:
        self._indices = Spool(np.dtype(np.int64), folder, stack)
        self._values = Spool(dtype, folder, stack)

    @property
    def count(self) -> int:
        return self._indices.size

    def add(self, indices: NDArray, values: NDArray) -> None:
        self._indices.append(indices)
        self._values.append(values)

    def read(self, start: int, stop: int) -> _Entries:
        """A range of them, which may reach past their end."""
        return self._indices.read(start, stop), self._values.read(start, stop)

    def discard(self) -> None:
        self._indices.discard()
        self._values.discard()

    def __iter__(self) -> Iterator[_Entries]:
        for start in range(0, self.count, SORTED_AT_ONCE):
            yield self.read(start, start + SORTED_AT_ONCE)


class SortingSpool:
    """Non-zeros, which it gives back in C order.

    They are stored in sorted runs. Reading merges, for one window of positions at a time, what each run has there.
    """

    def __init__(self, dtype: np.dtype, folder: str, stack: contextlib.ExitStack) -> None:
        self.count = 0
        self._runs = SparseSpool(dtype, folder, stack)
        self._waiting: list[_Entries] = []
        """The entries that are in no stored run yet."""
        self._ranges: dict[int, list[tuple[int, int]]] = {}
        """By window: the range of the spool that each run has in it."""

    def add(self, indices: NDArray, values: NDArray) -> None:
        if self.count - self._runs.count + indices.size > SORTED_AT_ONCE:
            self._store_run()
        if indices.size:
            self._waiting.append((indices, values))
            self.count += indices.size

    def _store_run(self) -> None:
        """Sort the waiting entries, and append them to the spool."""
        if not self._waiting:
            return
        indices, values = _merge(self._waiting)
        first_window = int(indices[0]) // SORTED_AT_ONCE
        last_window = int(indices[-1]) // SORTED_AT_ONCE
        window_edges = np.arange(first_window, last_window + 2) * SORTED_AT_ONCE
        cuts = self._runs.count + np.searchsorted(indices, window_edges)
        for window, (start, stop) in enumerate(itertools.pairwise(cuts.tolist()), first_window):
            if start < stop:
                self._ranges.setdefault(window, []).append((start, stop))
        self._runs.add(indices, values)

    def __iter__(self) -> Iterator[_Entries]:
        """The entries of each window that has any."""
        self._store_run()
        for window in sorted(self._ranges):
            yield _merge([self._runs.read(start, stop) for start, stop in self._ranges[window]])


def deal_by_range(found: SparseSpool, size: int, own: SortingSpool, team: Team) -> None:
    """Send the non-zeros of an array of this size so that each rank gets those of an equal range. Collective."""
    edges = share_edges(size, team.size)
    at_once = ceil_div(SORTED_AT_ONCE, 2)
    [most_found] = team.maxima(found.count)
    rounds = ceil_div(int(most_found), at_once)
    for done in range(rounds):
        # What the ranks found at the same time may all lie in one range, so each starts at another place.
        start = (done + rounds * team.rank // team.size) % rounds * at_once
        indices, values = _merge([found.read(start, start + at_once)])
        counts = np.diff(np.searchsorted(indices, edges))
        for _, arrived in team.exchange_in_turns([indices, values], counts, most=at_once):
            own.add(*arrived)
        team.watch.advance("sorting", done + 1, rounds)
