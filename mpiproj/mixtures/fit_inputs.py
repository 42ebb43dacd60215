"""The inputs of a least-squares fit on files: y and large stored parameters are streamed, and the matrix is held."""

import contextlib
import dataclasses
import functools
import zlib
from typing import Any, NamedTuple

import numpy as np

from mpiproj.arrays.boxes import Axes, ceil_div
from mpiproj.arrays.columns import (
    FLOAT64,
    Column,
    InMemory,
    as_column,
    column_without_repeats,
    working_column,
)
from mpiproj.arrays.labels import Dimension
from mpiproj.arrays.parameters import Parameters
from mpiproj.files.inputs import (
    Inputs,
    files_of,
    open_inputs,
    open_like_d,
    open_parameters,
    open_same_in_all,
    rules_for,
)
from mpiproj.files.radii import open_radius
from mpiproj.files.record import Record, address_attributes, record_inputs, record_parameters
from mpiproj.files.tiles import Tiles, open_tiles
from mpiproj.mixtures.design import MOST_FREE, Design, check_axis, check_design
from mpiproj.mixtures.terms import GivenTerms, Terms
from mpiproj.parallel.agreement import agree
from mpiproj.parallel.team import Team
from mpiproj.sets.description import Description
from mpiproj.storage.foreign import dimensions_of
from mpiproj.storage.input_files import InputFiles
from mpiproj.storage.results import VERSION
from mpiproj.storage.stored import Address, Stored
from mpiproj.storage.text_table import is_table, open_table


class FitInputs(NamedTuple):
    """An open least-squares problem."""

    inputs: Inputs
    """y as its d, with all that the result records. Parameters with a value an entry fit x, and are the design's."""
    design: Design
    matrix: Any
    """As it was given, or opened."""


def _record_terms(record: Record, terms: Terms, sample_weight: Any, in_input: set[str]) -> None:
    """`sample_weight` is as it was given, or opened."""
    if terms.ridge:
        record.attributes["ridge"] = terms.ridge
    if terms.intercept:
        record.attributes["fits_intercept"] = True
    if isinstance(sample_weight, Stored) and sample_weight.address:
        record.attributes.update(address_attributes("sample_weight", sample_weight.address, in_input))
    elif terms.shared_weights is not None:
        record.copies["sample_weight"] = InMemory(terms.shared_weights)
    elif terms.own_weights is not None:
        distinct = column_without_repeats(as_column(terms.own_weights))
        record.copies["sample_weight"] = working_column(distinct, FLOAT64)


def _record_matrix(record: Record, design: Design, matrix: Any, in_input: set[str]) -> None:
    """`matrix` is as it was given, or opened."""
    if isinstance(matrix, Stored) and matrix.address:
        record.attributes.update(address_attributes("matrix", matrix.address, in_input))
    else:
        record.copies["matrix"] = InMemory(design.matrix)
    if design.unknown_rows.size or design.matrix.shape[1] > MOST_FREE:  # an older verify would refuse these
        record.attributes[VERSION] = 3


def _as_copy_if_paired(value: Any) -> Any:
    """A stored array that has no address is copied into the result."""
    is_paired = isinstance(value, Stored) and value.paired
    return dataclasses.replace(value, address=None) if is_paired else value


def _checksum(column: Column) -> int:
    return zlib.crc32(np.ascontiguousarray(column.read(0, column.size)).data)


def _open_like_x(source: InputFiles, y: Stored, axis: int, team: Team, stack: contextlib.ExitStack) -> Stored:
    """Open a parameter of the set that is a dataset of the inputs. `y` is that of the first input. Collective."""
    if axis == 0 or not source.are_joined:  # inputs that are joined along the rows of A do not make x grow
        return open_same_in_all(source, team, stack)
    # x has the dimensions of y, but for that of A's columns. Its name is the one that y lacks.
    names = source._replace(new_axis=None).open(source.paths[0], stack).names
    new_names = set(names) - set(y.names)
    dimensions = list(y.dimensions)
    if dimensions and len(new_names) == 1:
        dimensions[axis] = Dimension(new_names.pop())
    x = dataclasses.replace(y, dimensions=tuple(dimensions))
    return open_like_d(source, x, (axis,), team, stack)


def open_fit(
    A: Any,
    terms: GivenTerms,
    source: InputFiles,
    onto: Description,
    axis: Any,
    team: Team,
    stack: contextlib.ExitStack,
    facts: dict[str, Any],
) -> FitInputs:
    """Open a problem, and check that the ranks agree on it and on the further `facts`. Collective.

    An address without a file is in the inputs, which must all have the same matrix.
    """
    # The set is x's, so y is opened with one that has no parameters and refuses no type.
    bare = Description(onto.name, 1.0, {}, takes_complex=True, nan_policy=onto.nan_policy)
    inputs = open_inputs(source, bare, None, team, stack, facts)
    y = inputs.d
    axis = check_axis(axis, y.shape, y.dimensions)
    if isinstance(A, Address) and is_table(A.file):
        A = open_table(A, y.dimensions[axis] if y.dimensions else Dimension(), y.shape[axis])

    @functools.cache
    def first_y() -> Stored:
        return source.open(source.paths[0], stack)

    def open_for_x(each: InputFiles) -> Stored:
        return _open_like_x(each, first_y(), axis, team, stack)

    def open_for_y(each: InputFiles) -> Stored:
        return open_like_d(each, first_y(), (axis,), team, stack)

    of_fit = open_parameters({"matrix": A}, source, lambda each: open_same_in_all(each, team, stack), stack)
    of_x = open_parameters(onto.per_entry, source, open_for_x, stack)
    of_y = open_parameters({"sample_weight": terms.sample_weight}, source, open_for_y, stack)
    matrix = of_fit.values["matrix"]
    sample_weight = of_y.values["sample_weight"]
    radius = open_radius(onto.radius, source, y, Axes.of((axis,), len(y.shape)), team, stack)
    onto = onto._replace(radius=radius, per_entry=of_x.values)
    terms = terms._replace(sample_weight=sample_weight)
    design = check_design(
        matrix, y.shape, y.column.dtype, y.dimensions, onto, axis, terms, rules_for(source, team)
    )

    recorded = design.onto
    if dimensions_of(matrix) and not (isinstance(matrix, Stored) and matrix.address):
        # The result's copy of the matrix has no labels, so what those may have put in order is copied in that order.
        per_entry = {name: _as_copy_if_paired(value) for name, value in recorded.per_entry.items()}
        recorded = recorded._replace(per_entry=per_entry)
        if design.terms.are_weights_paired:
            sample_weight = dataclasses.replace(sample_weight, address=None)

    record = record_parameters(recorded, design.parameters, design.shape, design.axes, of_x.in_input, team)
    _record_matrix(record, design, matrix, of_fit.in_input)
    _record_terms(record, design.terms, sample_weight, of_y.in_input)
    # Radii and weights of rows may be as many as the entries of y. If they are in a file, they stay there.
    streamed = {
        name for name in ("radius", "sample_weight") if name in record.copies and record.copies[name].on_disk
    }
    checksums = {name: _checksum(copy) for name, copy in record.copies.items() if name not in streamed}
    agree(
        team, {"axis": axis, "set": onto.title, "matrix and parameters": str((record.attributes, checksums))}
    )
    is_paired = "paired" in record.attributes or (design.is_matrix_paired and "matrix" not in record.copies)
    record_inputs(record, source, y, [matrix, sample_weight, *of_x.values.values()], is_paired=is_paired)

    inputs = dataclasses.replace(
        inputs,
        onto=design.onto,
        axes=design.axes,
        parameters=Parameters(design.parameters.radius, design.parameters.masked_as),
        files=[*inputs.files, *files_of(radius), *of_fit.files, *of_x.files, *of_y.files],
        record=record,
    )
    return FitInputs(inputs, design, matrix)


def open_fit_tiles(fit: FitInputs, team: Team, stack: contextlib.ExitStack) -> Tiles:
    """The tiles of y and of its own weights, small enough that their x fits in memory too. Collective."""
    rows, columns = fit.design.matrix.shape
    own_weights = fit.design.terms.own_weights
    others = {} if own_weights is None else {"sample_weight": as_column(own_weights)}
    return open_tiles(fit.inputs, team, stack, others, growth=ceil_div(columns, rows))
