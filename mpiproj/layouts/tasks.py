"""What is done to each vector, and what comes of it."""

from typing import NamedTuple, Protocol

from numpy.typing import NDArray

from mpiproj.parallel.team import Team
from mpiproj.vectors.blocks import Block
from mpiproj.vectors.boxes import Shape
from mpiproj.vectors.segments import Batch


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
