"""Many vectors in one form, whatever they came from: flat entries, and where each vector starts."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.blocks import Block, Chunk
from mpiproj.arrays.boxes import Shape
from mpiproj.parallel.team import Team

Namer = Callable[[int], str]
"""Words for a vector of a batch, such as "row 3", by its number there; none for a lone vector."""


def row_namer(shape: Shape, origin: Shape = ()) -> Namer:
    """For vectors laid out in this shape, whose first one is at `origin` of a larger batch."""

    def name(row: int) -> str:
        if not shape:
            return ""
        indices = [int(index) for index in np.unravel_index(row, shape)]
        for axis, start in enumerate(origin):
            indices[axis] += start
        return f"row {indices[0]}" if len(indices) == 1 else f"row {tuple(indices)}"

    return name


def name_entry(index: int, vector: str) -> str:
    """Words for an entry of a vector that a `Namer` has named."""
    return f"index {index} of {vector}" if vector else f"index {index}"


class Segments(NamedTuple):
    """Vectors with their parameters. One that is shorter than d has the values of every vector, or one for all."""

    entries: Chunk
    starts: NDArray
    """As a CSR matrix's indptr. Vectors of one length may give just ``[0, length]``."""
    rows: int
    """The number of vectors."""
    radii: NDArray
    """One for each vector, or one for all."""

    @classmethod
    def one(cls, entries: Chunk, radius: float) -> "Segments":
        return cls(entries, np.array([0, entries.d.size]), 1, np.array([radius]))

    @property
    def length(self) -> int | None:
        """The length of all vectors, if they are known to have the same."""
        return int(self.starts[1]) if self.starts.size == 2 else None

    @property
    def edges(self) -> NDArray:
        """Where each vector starts, and where the last one ends."""
        return self.starts if self.length is None else np.arange(self.rows + 1) * self.length

    def start_of(self, row: int) -> int:
        return int(self.starts[row]) if self.length is None else row * self.length

    def _changed(
        self, change: Callable[[NDArray], NDArray], starts: NDArray, rows: int, radii: NDArray
    ) -> "Segments":
        """Other segments, made by applying `change` to d and to each parameter."""
        entries = self.entries.like(map(change, self.entries.arrays)).frozen()
        return Segments(entries, starts, rows, radii)

    def part(self, first: int, last: int) -> "Segments":
        """The vectors from `first` up to `last`, with no copy of their entries."""
        if last - first == self.rows:
            return self
        start = self.start_of(first)
        stop = self.start_of(last)

        def cut(array: NDArray) -> NDArray:
            is_shared = array.size != self.entries.d.size
            return array[: stop - start] if is_shared else array[start:stop]

        starts = self.starts[first : last + 1] - start if self.length is None else self.starts
        radii = self.radii[first:last] if self.radii.size > 1 else self.radii
        return self._changed(cut, starts, last - first, radii)

    def widened(self) -> "Segments":
        """The same vectors, with their parameters in float64, as the kernels take them."""
        d, *parameters = self.entries.arrays
        if all(array.itemsize == 8 for array in parameters):
            return self
        wide = [array.astype(np.float64, copy=False) for array in parameters]
        return self._replace(entries=self.entries.like([d, *wide]).frozen())

    def unshared(self) -> "Segments":
        """The same vectors, with every parameter as long as d."""
        size = self.entries.d.size

        def repeated(array: NDArray) -> NDArray:
            if array.size == size:
                return array
            return np.full(size, array.item()) if array.size == 1 else np.tile(array, self.rows)

        return self._changed(repeated, self.starts, self.rows, self.radii)

    def select(self, rows: NDArray, entries: NDArray) -> "Segments":
        """The vectors that the mask `rows` picks, cut down to the entries that the mask `entries` picks of them."""
        lengths = self.reduce(np.add, entries.astype(np.int64), initial=0)[rows]
        starts = np.concatenate([[0], np.cumsum(lengths)])
        radii = self.radii[rows] if self.radii.size > 1 else self.radii
        return self.unshared()._changed(lambda array: array[entries], starts, lengths.size, radii)

    def repeat(self, values: NDArray) -> NDArray:
        """One value for each entry, from one for each vector."""
        return values.repeat(np.diff(self.starts) if self.length is None else self.length)

    def reduce(self, operation: np.ufunc, terms: NDArray, initial: Any) -> NDArray:
        """One value for each vector, from one for each entry."""
        if self.length is not None:
            return operation.reduce(terms.reshape(self.rows, self.length), axis=1, initial=initial)
        result = np.full(self.rows, initial, np.result_type(terms, initial))
        # For an empty vector `reduceat` would give the next one's first term.
        has_entries = np.diff(self.starts) > 0
        result[has_entries] = operation(operation.reduceat(terms, self.starts[:-1][has_entries]), initial)
        return result


class Batch(NamedTuple):
    """Segments, and what an error needs to know of them."""

    segments: Segments
    name: Namer
    has_masks: bool
    is_lone: bool = False
    """Whether this is all of d as one vector, not a batch that happens to have one."""

    def part(self, first: int, last: int) -> "Batch":
        """The vectors from `first` up to `last`, which keep their names."""
        return self._replace(
            segments=self.segments.part(first, last), name=lambda row: self.name(first + row)
        )

    def where(self, index: int) -> str:
        """Words for a position among the flat entries."""
        edges = self.segments.edges
        row = int(np.searchsorted(edges, index, "right")) - 1
        return name_entry(index - edges[row], self.name(row))


class Task(Protocol):
    """Work that gives a number for each vector, and perhaps one for each entry: projecting, or `contains`."""

    @property
    def gives_entries(self) -> bool: ...

    def on_batch(self, batch: Batch) -> tuple[NDArray, NDArray | None]:
        """For whole vectors in this process."""

    def on_block(self, block: Block, radius: float, team: Team) -> tuple[float, NDArray | None]:
        """For one vector that is spread over the ranks. Collective."""
