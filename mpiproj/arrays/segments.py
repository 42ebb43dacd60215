"""Many vectors in one form, whatever they came from: flat entries, and where each vector starts."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.blocks import Block, Chunk
from mpiproj.arrays.boxes import Shape
from mpiproj.parallel.team import Team

Namer = Callable[[int], str]
"""Words for a vector of a batch, by its number there; none for a lone vector."""


def row_namer(shape: Shape, origin: Shape = ()) -> Namer:
    """For vectors laid out in this shape, whose first one is at `origin` of a larger batch."""

    def name(row: int) -> str:
        place = [int(index) for index in np.unravel_index(row, shape)] if shape else []
        for axis, start in enumerate(origin):
            place[axis] += start
        return f"row {place[0] if len(place) == 1 else tuple(place)}" if place else ""

    return name


class Segments(NamedTuple):
    """Vectors with their parameters. Weights, bounds or a centre that are shorter than d serve every vector."""

    entries: Chunk
    starts: NDArray
    """As a CSR matrix's indptr. Vectors of one length may give just ``[0, length]``."""
    rows: int
    radii: NDArray
    """One for each vector, or one for all."""
    center: NDArray | None = None

    @classmethod
    def one(cls, entries: Chunk, radius: float, center: NDArray | None) -> "Segments":
        return cls(entries, np.array([0, entries.d.size]), 1, np.array([radius]), center)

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

    def _with(
        self, change: Callable[[NDArray], NDArray], starts: NDArray, rows: int, radii: NDArray
    ) -> "Segments":
        entries = self.entries.like(map(change, self.entries.arrays)).frozen()
        return Segments(entries, starts, rows, radii, None if self.center is None else change(self.center))

    def part(self, first: int, last: int) -> "Segments":
        """A range of the vectors, with no copy of their entries."""
        if last - first == self.rows:
            return self
        start, stop, size = self.start_of(first), self.start_of(last), self.entries.d.size
        return self._with(
            lambda array: array[start:stop] if array.size == size else array[: stop - start],
            self.starts[first : last + 1] - start if self.length is None else self.starts,
            last - first,
            self.radii[first:last] if self.radii.size > 1 else self.radii,
        )

    def unshared(self) -> "Segments":
        """The same vectors, with every parameter as long as d. Those of unequal lengths share only numbers."""
        size = self.entries.d.size
        return self._with(
            lambda array: array if array.size == size else np.tile(array, -(-size // array.size))[:size],
            self.starts,
            self.rows,
            self.radii,
        )

    def select(self, rows: NDArray, entries: NDArray) -> "Segments":
        """The vectors that one mask picks, with those of their entries that another picks, which picks no others."""
        lengths = self.reduce(np.add, entries.astype(np.int64), 0)[rows]
        return self.unshared()._with(
            lambda array: array[entries],
            np.concatenate([[0], np.cumsum(lengths)]),
            lengths.size,
            self.radii[rows] if self.radii.size > 1 else self.radii,
        )

    def repeat(self, values: NDArray) -> NDArray:
        """One value for each entry, from one for each vector."""
        return values.repeat(np.diff(self.starts) if self.length is None else self.length)

    def reduce(self, operation: np.ufunc, terms: NDArray, initial: Any) -> NDArray:
        """One value for each vector, from one for each entry."""
        if self.length is not None:
            return operation.reduce(terms.reshape(self.rows, self.length), axis=1, initial=initial)
        result, filled = np.full(self.rows, initial, np.result_type(terms, initial)), np.diff(self.starts) > 0
        result[filled] = operation(operation.reduceat(terms, self.starts[:-1][filled]), initial)
        return result


class Batch(NamedTuple):
    """Segments, and what an error needs to know of them."""

    segments: Segments
    name: Namer
    has_masks: bool
    is_lone: bool = False
    """Whether this is all of d as one vector, not a batch that happens to have one."""

    def part(self, first: int, last: int) -> "Batch":
        return self._replace(
            segments=self.segments.part(first, last), name=lambda row: self.name(first + row)
        )

    def where(self, index: int) -> str:
        """Words for a position among the flat entries."""
        edges = self.segments.edges
        row = int(np.searchsorted(edges, index, "right")) - 1
        return f"index {index - edges[row]}" + (f" of {name}" if (name := self.name(row)) else "")


class Task(Protocol):
    """Work that gives a number for each vector, and perhaps one for each entry."""

    @property
    def gives_entries(self) -> bool: ...

    def on_batch(self, batch: Batch) -> tuple[NDArray, NDArray | None]:
        """For whole vectors in this process."""

    def on_block(self, block: Block, radius: float, team: Team) -> tuple[float, NDArray | None]:
        """For one vector that is spread over the ranks. Collective."""


class Outcome(NamedTuple):
    """What a task gave on this rank, and where its block lies in the whole array."""

    per_vector: NDArray
    per_entry: NDArray | None
    offset: int
    whole_shape: Shape
