"""The inputs of a least-squares fit on files: y and large stored parameters are streamed, and the matrix is held."""

import contextlib
import dataclasses
import zlib
from typing import Any, NamedTuple

from mpiproj.arrays.boxes import Axes, ceil_div
from mpiproj.arrays.columns import InMemory
from mpiproj.arrays.parameters import Parameters
from mpiproj.files.inputs import (
    Inputs,
    address_attributes,
    files_of,
    open_inputs,
    open_parameters,
    open_same_in_all,
    record_inputs,
    record_parameters,
    rules_for,
)
from mpiproj.files.radii import open_radius
from mpiproj.files.tiles import Tiles, open_tiles
from mpiproj.mixtures.design import Design, check_axis, check_design
from mpiproj.parallel.agreement import agree
from mpiproj.parallel.team import Team
from mpiproj.sets.description import Description
from mpiproj.storage.input_files import InputFiles
from mpiproj.storage.stored import Stored


class FitInputs(NamedTuple):
    """An open least-squares problem."""

    inputs: Inputs
    """y as its d, with all that the result records. Parameters with a value an entry fit x, and are the design's."""
    design: Design
    matrix: Any
    """As it was given, or opened."""


def open_fit(
    A: Any,
    source: InputFiles,
    onto: Description,
    axis: Any,
    team: Team,
    stack: contextlib.ExitStack,
    facts: dict[str, Any],
) -> FitInputs:
    """Open a problem, and check that the ranks agree on it and on the further `facts`. Collective.

    An address without a file is in the inputs, which must all have the same there.
    """
    # The set is x's, so y is opened with one that has no parameters and refuses no type.
    bare = Description(onto.name, 1.0, {}, takes_complex=True, nan_policy=onto.nan_policy)
    inputs = open_inputs(source, bare, None, team, stack, facts)
    y = inputs.d
    opened = open_parameters(
        {"matrix": A, **onto.per_entry}, source, lambda each: open_same_in_all(each, team, stack), stack
    )
    matrix = opened.values.pop("matrix")
    axes = Axes.of((check_axis(axis, y.shape, y.dimensions),), len(y.shape))
    radius = open_radius(onto.radius, source, y, axes, team, stack)
    onto = onto._replace(radius=radius, per_entry=opened.values)
    design = check_design(matrix, y.shape, y.column.dtype, y.dimensions, onto, axis, rules_for(source, team))

    record = record_parameters(
        design.onto, design.parameters, design.shape, design.axes, opened.in_input, team
    )
    if isinstance(matrix, Stored) and matrix.address:
        record.attributes.update(address_attributes("matrix", matrix.address, opened.in_input))
    else:
        record.copies["matrix"] = InMemory(design.matrix)
    held = {name: copy for name, copy in record.copies.items() if not (name == "radius" and copy.on_disk)}
    checksums = {name: zlib.crc32(copy.read(0, copy.size).tobytes()) for name, copy in held.items()}
    [axis] = design.axes.inner
    agree(
        team, {"axis": axis, "set": onto.title, "matrix and parameters": str((record.attributes, checksums))}
    )
    is_paired = "paired" in record.attributes or (design.is_matrix_paired and "matrix" not in record.copies)
    record_inputs(record, source, y, [matrix, *opened.values.values()], is_paired=is_paired)

    inputs = dataclasses.replace(
        inputs,
        onto=design.onto,
        axes=design.axes,
        parameters=Parameters(design.parameters.radius, design.parameters.masked_as),
        files=[*inputs.files, *files_of(radius), *opened.files],
        record=record,
    )
    return FitInputs(inputs, design, matrix)


def open_fit_tiles(fit: FitInputs, team: Team, stack: contextlib.ExitStack) -> Tiles:
    """The tiles of y, small enough that their x fits in memory too. Collective."""
    rows, columns = fit.design.matrix.shape
    return open_tiles(fit.inputs, team, stack, growth=ceil_div(columns, rows))
