"""Counting the missing entries of a file while a job reads it."""

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.columns import (
    Column,
    Converted,
)


class MissingCount:
    """The entries of d that are masked, or NaN where that is allowed, among those that have been read."""

    def __init__(self, counts_nan: bool) -> None:
        self._counts_nan = counts_nan
        self._ranges: dict[int, tuple[int, int]] = {}
        """By the start of a range: its stop, and its count."""

    def note(self, start: int, piece: NDArray) -> None:
        """Count a piece that fills a range."""
        if not piece.size or start in self._ranges:
            return
        is_missing = False if type(piece) is np.ndarray else np.ma.getmask(piece)
        if self._counts_nan:
            is_missing = is_missing | np.isnan(np.asarray(piece))
        self._ranges[start] = start + piece.size, int(np.count_nonzero(is_missing))

    @property
    def total(self) -> int:
        total = 0
        counted_up_to = 0
        for start, (stop, count) in sorted(self._ranges.items()):
            if start >= counted_up_to:  # a later pass may have cut the same entries otherwise
                total += count
                counted_up_to = stop
        return total


class Counted(Converted):
    """A column that counts its missing entries as they are read."""

    def __init__(self, source: Column, count: MissingCount) -> None:
        super().__init__(source, lambda piece: piece, source.dtype)
        self.count = count

    def read(self, start: int, stop: int) -> NDArray:
        piece = self.source.read(start, stop)
        self.count.note(start, piece)
        return piece
