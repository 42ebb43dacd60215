"""The inputs of a job on files: d, its weights and its bounds, as this rank's block."""

import contextlib
import dataclasses
import os
from typing import Any

import numpy as np

from mpiproj.checks import arguments
from mpiproj.checks.arguments import VECTORS, Parameters, Rules
from mpiproj.errors import InputError
from mpiproj.parallel.team import Team
from mpiproj.storage import hdf5
from mpiproj.storage.results import reference
from mpiproj.storage.source import open_vector
from mpiproj.storage.stored import Address, Stored
from mpiproj.vectors.blocks import Block, split
from mpiproj.vectors.columns import FLOAT64, Column, Constant, InMemory, Sliced, working, working_type


@dataclasses.dataclass(frozen=True)
class Inputs:
    """An open problem, and what a result file has to record about it."""

    block: Block
    rules: Rules
    radius: float
    shape: tuple[int, ...]
    dataset: str
    files: list[str]
    attributes: dict[str, Any]
    """Weights and bounds that are numbers, or that can be found again in a file."""
    copies: dict[str, Column]
    """Those that have to be stored with the result."""


def file_name(path: Any, name: str) -> str:
    """An argument as a file's name."""
    if not isinstance(path, str | bytes | os.PathLike):
        raise InputError(f"{name} must be a file's path, not {type(path).__name__}")
    return os.fsdecode(path)


def _open(value: Any, name: str, rules: Rules, stack: contextlib.ExitStack) -> Stored | float | None:
    if isinstance(value, Address):
        return open_vector(value, stack)
    if hdf5.is_dataset(value):
        return hdf5.adopt(value, stack)
    lazy = not isinstance(value, np.ndarray) and isinstance(getattr(value, "dtype", None), np.dtype)
    if lazy and np.ndim(value) and value.dtype.kind in "biuf" and not hasattr(value, "iloc"):
        return Stored(Sliced(value), tuple(value.shape), None, ())
    array = arguments.vector(value, name, rules)
    if not isinstance(array, np.ndarray):
        return array
    mapped = getattr(value, "filename", None)
    return Stored(InMemory(array), array.shape, None, (os.fspath(mapped),) if mapped else ())


def open_inputs(
    source: str,
    dataset: str | None,
    rules: Rules,
    parameters: Parameters,
    team: Team,
    stack: contextlib.ExitStack,
    facts: dict[str, Any],
) -> Inputs:
    """Open a problem, and check that the ranks agree on it and on the further `facts`. Collective."""
    if dataset is not None and not isinstance(dataset, str):
        raise InputError(f"dataset must be a name, not {type(dataset).__name__}")
    radius = arguments.number(parameters.radius, "radius")
    d = open_vector(Address(source, dataset), stack)
    assert d.address is not None
    if not d.column.size:
        raise InputError(f"{source} holds an empty array; there is nothing to project")
    arguments.check_type(d.column.dtype, rules, f"{d.address.dataset or 'the array'} in {source}")
    columns: list[Column | None] = [working(d.column, working_type(d.column.dtype), rules.masked)]
    files, attributes, copies = list(d.files), dict[str, Any](), {}
    for name, given in zip(VECTORS, parameters[1:], strict=True):
        value, column = _open(given, name, rules, stack), None
        if isinstance(value, Stored) and not value.shape:
            value = arguments.vector(working(value.column, FLOAT64).read(0, 1)[0], name, rules)  # type: ignore[assignment]
        if isinstance(value, Stored):
            arguments.check_shape(value.shape, d.shape, name)
            if value.column.dtype.kind == "c":
                raise InputError(f"{name} must be real, not complex")
            column, files = working(value.column, FLOAT64), [*files, *value.files]
            if value.address:
                attributes |= reference(name, value.address, d.address)
            else:
                copies[name] = column
        elif value is not None:
            column = None if name == "weights" and value == 1 else Constant(value, d.column.size)
            attributes[name] = value
        files += [given.file] if isinstance(given, Address) else []
        columns.append(column)
    described = {"input": f"{source} {d.address.dataset} {d.column.dtype} {d.shape}", "set": rules.name}
    described["weights and bounds"] = str((attributes, list(copies)))
    arguments.agree(team, 0, facts | described | {"radius": radius})
    block = split(tuple(columns), team)
    return Inputs(block, rules, radius, d.shape, d.address.dataset or "", files, attributes, copies)
