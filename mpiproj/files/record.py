"""What a result file records of its problem."""

import os
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.boxes import Axes, Shape
from mpiproj.arrays.columns import (
    FLOAT64,
    Column,
    as_column,
    column_without_repeats,
    working_column,
)
from mpiproj.arrays.parameters import PER_ENTRY, Parameters
from mpiproj.files.radii import check_radii
from mpiproj.parallel.team import Team
from mpiproj.sets.description import OWN, Description
from mpiproj.storage.input_files import InputFiles
from mpiproj.storage.results import CURRENT_RULES_NUMBER, RULES, VERSION
from mpiproj.storage.stored import Address, Stored


class Record(NamedTuple):
    """What a result file has to say of its problem, so that `verify` can open it again."""

    attributes: dict[str, Any]
    """The switches, and the parameters that are numbers or that can be found again in a file."""
    copies: dict[str, Column]
    """The parameters that have to be stored with the result."""


def address_attributes(name: str, address: Address, in_input: set[str]) -> dict[str, Any]:
    """How a result records where a parameter is."""
    path = "" if name in in_input else os.path.abspath(address.file)
    return {f"{name}_file": path, f"{name}_dataset": address.dataset or ""}


def _copy_of(value: NDArray | Column, shape: Shape) -> Column:
    """A parameter as a result of this shape stores it: with length 1 where it repeats."""
    column = as_column(value)
    return working_column(column_without_repeats(column) if column.shape == shape else column, FLOAT64)


def record_parameters(
    onto: Description, parameters: Parameters, shape: Shape, axes: Axes | None, in_input: set[str], team: Team
) -> Record:
    """How a result of this shape records a set, whose opened parameters have been resolved to these. Collective."""
    record = Record(dict(onto.switches), {})
    has_nan_radius = check_radii(parameters.radius, onto, team)
    if has_nan_radius or not onto.has_given_radius:
        record.attributes[VERSION] = 3
    if onto.own_radius:
        record.attributes["radius"] = OWN
    elif not isinstance(parameters.radius, float):
        record.copies["radius"] = _copy_of(parameters.radius, parameters.radius.shape)
    elif onto.has_sum:
        record.attributes["radius"] = parameters.radius

    for name in PER_ENTRY:
        if onto.per_entry.get(name) is None or (name == "weights" and not onto.has_sum):
            continue
        value = getattr(parameters, name)
        if isinstance(value, float):
            record.attributes[name] = value
        elif isinstance(value, np.ndarray) or onto.per_entry[name].address is None:
            record.copies[name] = _copy_of(value, shape)
            if axes is None and record.copies[name].size < value.size:
                record.attributes[VERSION] = 3
        else:
            stored = onto.per_entry[name]
            record.attributes.update(address_attributes(name, stored.address, in_input))
            if stored.paired:
                record.attributes["paired"] = True
    return record


def record_inputs(
    record: Record, source: InputFiles, d: Stored, arrays: Iterable[Any], *, is_paired: bool
) -> None:
    """Add how the inputs were joined, and paired with those of these `arrays` that `verify` will open again."""
    in_files = [array for array in arrays if isinstance(array, Stored) and array.address]
    if len(source.paths) > 1:
        record.attributes["inputs"] = len(source.paths)
    if source.new_axis is not None:
        record.attributes["stack"] = source.new_axis
    if in_files or source.are_joined:
        record.attributes[RULES] = CURRENT_RULES_NUMBER
    if is_paired and any(array.older_dimensions is not None for array in (d, *in_files)):
        record.attributes[VERSION] = 3
