"""A vector in a file."""

import dataclasses

from mpiproj.vectors.columns import Column


@dataclasses.dataclass(frozen=True)
class Address:
    """Where a vector is. With no dataset, the file's only one is meant."""

    file: str
    dataset: str | None = None


@dataclasses.dataclass(frozen=True)
class Stored:
    """An open vector."""

    column: Column
    shape: tuple[int, ...]
    address: Address | None
    """None if it cannot be found again later."""
    files: tuple[str, ...]
    """Every file that its entries come from."""
