"""The inputs of a least-squares fit on files: y is streamed, and the matrix and the parameters are held."""

import contextlib
import dataclasses
import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mpiproj.arrays.axes import Axes
from mpiproj.arrays.boxes import Box, Grid
from mpiproj.arrays.columns import InMemory
from mpiproj.files.inputs import Inputs, address_attributes, open_inputs, open_parameters, recorded
from mpiproj.files.tiles import Tiles
from mpiproj.mixtures.design import Design, check_design
from mpiproj.parallel.agreement import agree
from mpiproj.parallel.team import Team
from mpiproj.sets.checks import Parameters
from mpiproj.sets.description import Description
from mpiproj.storage.foreign import files_behind
from mpiproj.storage.stored import Stored


class FitInputs(NamedTuple):
    """`inputs` describes y, with the attributes and copies that the result needs."""

    inputs: Inputs
    design: Design
    matrix: Any
    """As it was given, or opened."""

    def tiles(self, team: Team, stack: contextlib.ExitStack) -> tuple[Tiles, Grid]:
        """The tiles of y, and the same grid over x. Collective."""
        length, count = self.design.matrix.shape
        tiles = Tiles(self.inputs, team, stack, growth=-(-count // length))
        tile = tuple(count if axis == self.design.axis else side for axis, side in enumerate(tiles.grid.tile))
        return tiles, Grid(self.design.shape, tile)

    def parameters(self, box: Box) -> Parameters:
        """Those of a box of x."""
        radius, *per_entry = self.design.parameters
        across = box[: self.design.axis] + box[self.design.axis + 1 :]
        parts = (
            each.column.box(box)
            if isinstance(each, Stored)
            else each[box]
            if isinstance(each, np.ndarray)
            else each
            for each in per_entry
        )
        return Parameters(radius[across] if np.ndim(radius) else radius, *parts)


def open_design(
    A: Any,
    paths: Sequence[str],
    dataset: str | None,
    onto: Description,
    axis: Any,
    team: Team,
    stack: contextlib.ExitStack,
    facts: dict[str, Any],
) -> FitInputs:
    """Open a problem, and check that the ranks agree on it. Collective.

    An address without a file is in the inputs, which must all have the same there.
    """
    bare = Description(onto.name, 1.0, {}, takes_complex=True, nan_policy=onto.nan_policy)
    inputs = open_inputs(paths, dataset, bare, None, team, stack, facts)
    opened, behind, in_input = open_parameters(
        {"matrix": A, **onto.per_entry}, paths, lambda own: None, team, stack
    )
    files, y = [*inputs.files, *files_behind(onto.radius), *behind], inputs.d
    matrix = opened.pop("matrix")
    design = check_design(
        matrix, y.shape, y.column.dtype, y.dimensions, onto._replace(per_entry=opened), axis
    )
    axes = Axes.of((design.axis,), len(y.shape))
    attributes, copies = recorded(design.onto, design.parameters, axes, in_input)
    if isinstance(matrix, Stored) and matrix.address:
        attributes |= address_attributes("matrix", matrix.address, in_input)
    else:
        copies["matrix"] = InMemory(design.matrix)
    checksums = {name: zlib.crc32(column.read(0, column.size).tobytes()) for name, column in copies.items()}
    agree(
        team, {"axis": design.axis, "set": onto.title, "matrix and parameters": str((attributes, checksums))}
    )
    attributes |= {"inputs": len(paths)} if len(paths) > 1 else {}
    return FitInputs(
        dataclasses.replace(inputs, axes=axes, files=files, attributes=attributes, copies=copies),
        design,
        matrix,
    )
