"""The inputs of a job on files: d, its weights and its bounds, as this rank's block."""

import contextlib
import dataclasses
import os
from typing import Any

import numpy as np

from mpiproj.checks.agreement import agree
from mpiproj.checks.arrays import check_type
from mpiproj.checks.parameters import PER_ENTRY, resolve_parameters
from mpiproj.errors import InputError
from mpiproj.parallel.team import Team
from mpiproj.sets import Description
from mpiproj.storage import hdf5
from mpiproj.storage.results import reference
from mpiproj.storage.source import open_vector
from mpiproj.storage.stored import Address, Stored
from mpiproj.vectors.blocks import Block, split
from mpiproj.vectors.columns import Column, Sliced, working, working_type


@dataclasses.dataclass(frozen=True)
class Inputs:
    """An open problem, and what a result file has to record about it."""

    block: Block
    radius: float
    shape: tuple[int, ...]
    dataset: str
    files: list[str]
    attributes: dict[str, Any]
    """The switches, and weights and bounds that are numbers or that can be found again in a file."""
    copies: dict[str, Column]
    """Those that have to be stored with the result."""


def _open_parameter(value: Any, stack: contextlib.ExitStack) -> Stored | None:
    """Weights or a bound that are to be streamed; None for those in memory."""
    if isinstance(value, Address):
        return open_vector(value, stack)
    if hdf5.is_dataset(value):
        return hdf5.adopt(value, stack)
    lazy = not isinstance(value, np.ndarray) and isinstance(getattr(value, "dtype", None), np.dtype)
    if lazy and np.ndim(value) and value.dtype.kind in "biuf" and not hasattr(value, "iloc"):
        return Stored(Sliced(value), tuple(value.shape), None, ())
    return None


def open_inputs(
    source: str,
    dataset: str | None,
    onto: Description,
    team: Team,
    stack: contextlib.ExitStack,
    facts: dict[str, Any],
) -> Inputs:
    """Open a problem, and check that the ranks agree on it and on the further `facts`. Collective."""
    if dataset is not None and not isinstance(dataset, str):
        raise InputError(f"dataset must be a name, not {type(dataset).__name__}")
    d = open_vector(Address(source, dataset), stack)
    assert d.address is not None
    if not d.column.size:
        raise InputError(f"{source} holds an empty array; there is nothing to project")
    check_type(d.column.dtype, onto, f"{d.address.dataset or 'the array'} in {source}")
    parameters = resolve_parameters(onto, d.shape, opener=lambda value, name: _open_parameter(value, stack))
    columns = parameters.columns(d.column.size)
    files, attributes, copies = list(d.files), dict[str, Any](onto.switches), {}
    for name, value, column in zip(PER_ENTRY, parameters[1:], columns, strict=True):
        given = onto.per_entry.get(name)
        files += value.files if isinstance(value, Stored) else []
        files += [given.file] if isinstance(given, Address) else []
        files += [os.fspath(given.filename)] if isinstance(given, np.memmap) and given.filename else []
        if isinstance(value, Stored) and value.address:
            attributes |= reference(name, value.address, d.address)
        elif isinstance(value, float):
            attributes[name] = value
        elif column is not None:
            copies[name] = column
    described = {"input": f"{source} {d.address.dataset} {d.column.dtype} {d.shape}", "set": onto.title}
    described["weights and bounds"] = str((attributes, list(copies)))
    agree(team, facts | described | {"radius": parameters.radius})
    block = split((working(d.column, working_type(d.column.dtype), onto.masked_as), *columns), team)
    return Inputs(block, parameters.radius, d.shape, d.address.dataset or "", files, attributes, copies)
