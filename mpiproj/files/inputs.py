"""The inputs of a job on files: d, its weights and its bounds, as this rank's block."""

import contextlib
import dataclasses
from typing import Any

from mpiproj.checks.agreement import agree
from mpiproj.checks.arrays import check_type
from mpiproj.checks.foreign import files_behind, open_lazily
from mpiproj.checks.parameters import PER_ENTRY, Parameters, pair_parameters, resolve_parameters
from mpiproj.errors import InputError
from mpiproj.parallel.team import Team
from mpiproj.sets import Description
from mpiproj.storage.reorder import in_c_order
from mpiproj.storage.results import reference
from mpiproj.storage.source import open_vector
from mpiproj.storage.stored import Address, Stored
from mpiproj.vectors.blocks import Block, split
from mpiproj.vectors.columns import Column, working, working_type


@dataclasses.dataclass(frozen=True)
class Inputs:
    """An open problem, and what a result file has to record about it."""

    d: Column
    """In the working type, with masked entries filled."""
    parameters: Parameters
    address: Address
    files: list[str]
    attributes: dict[str, Any]
    """The switches, and weights and bounds that are numbers or that can be found again in a file."""
    copied: list[str]
    """The names of those that have to be stored with the result."""

    def block(self, team: Team, stack: contextlib.ExitStack) -> Block:
        """This rank's share. An input that has to be reordered is read here. Collective."""
        columns = zip(
            (str(self.address), *PER_ENTRY), (self.d, *self.parameters.columns(self.d.size)), strict=True
        )
        return split(tuple(column and in_c_order(column, name, stack) for name, column in columns), team)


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
        raise InputError(f"{d.address} is empty; there is nothing to project")
    check_type(d.column.dtype, onto, str(d.address))
    opened = {name: open_lazily(value, name, stack) or value for name, value in onto.per_entry.items()}
    files = [*d.files]
    for value in opened.values():
        files += value.files if isinstance(value, Stored) else files_behind(value)
    onto = pair_parameters(onto._replace(per_entry=opened), d.dimensions, d.shape, None)
    parameters = resolve_parameters(onto, d.shape)
    attributes, copied = dict[str, Any](onto.switches), []
    for name, value in zip(PER_ENTRY, parameters[1:], strict=True):
        if isinstance(value, Stored) and value.address:
            attributes |= reference(name, value.address, d.address) | (
                {"paired": True} if value.paired else {}
            )
        elif isinstance(value, float):
            attributes[name] = value
        elif value is not None:
            copied.append(name)
    described = {"input": f"{d.address} {d.column.dtype} {d.shape}", "set": onto.title}
    described["weights and bounds"] = str((attributes, copied))
    agree(team, facts | described | {"radius": parameters.radius})
    column = working(d.column, working_type(d.column.dtype), onto.masked_as)
    return Inputs(column, parameters, d.address, files, attributes, copied)
