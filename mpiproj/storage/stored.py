"""The address of an array in a file, and what opening it gives."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

from mpiproj.arrays.boxes import Shape
from mpiproj.arrays.columns import Column
from mpiproj.arrays.labels import Dimension
from mpiproj.storage.coordinates import Find, Frame


@dataclasses.dataclass(frozen=True)
class Address:
    """Where an array is. With no dataset, the file's only one is meant; with no file, the job's input."""

    file: str
    dataset: str | None = None

    def __str__(self) -> str:
        return f"{self.dataset} in {self.file}" if self.dataset else self.file


@dataclasses.dataclass(frozen=True)
class Stored:
    """An open array."""

    column: Column
    address: Address | None
    """None if it cannot be found again later."""
    files: tuple[str, ...]
    """Every file that its entries come from."""
    dimensions: tuple[Dimension, ...] = ()
    """One for each axis, or none."""
    frame: Callable[[], Frame] = Frame
    """Finds its coordinates. For joined files that is collective."""
    find: Find = lambda name: None
    older_dimensions: tuple[Dimension, ...] | None = None
    """Its axes as mpiproj 0.2 saw them, if that did not find all their labels."""
    paired: bool = False
    """Whether its labels have laid it out otherwise than it is stored."""

    @property
    def shape(self) -> Shape:
        return self.column.shape

    @property
    def names(self) -> tuple[str | None, ...]:
        return tuple(dimension.name for dimension in self.dimensions)

    def with_frame(self, dimensions: Sequence[Dimension], frame: Callable[[], Frame], find: Find) -> "Stored":
        """With its axes, and the means to find its coordinates."""
        frame = functools.cache(frame)

        def with_context(dimension: Dimension) -> Dimension:
            return dimension._replace(context=lambda: frame().context_of(dimension.name))

        return dataclasses.replace(
            self, dimensions=tuple(map(with_context, dimensions)), frame=frame, find=find
        )
