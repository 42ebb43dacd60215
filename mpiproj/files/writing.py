"""What every result file holds beside its entries: the header, copied parameters, and the input's coordinates."""

import contextlib
import json
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from mpiproj.arrays.blocks import share
from mpiproj.arrays.boxes import Shape
from mpiproj.arrays.columns import FLOAT64
from mpiproj.files.inputs import Inputs
from mpiproj.parallel.team import Team
from mpiproj.sets.description import Description
from mpiproj.storage.coordinates import Frame
from mpiproj.storage.layout import Dataset
from mpiproj.storage.output import Draft, Output
from mpiproj.storage.results import OWN_NAMES, header

_COPIED_AT_ONCE = 1 << 20


def sparse_datasets(count: int, dtype: np.dtype) -> dict[str, Dataset]:
    return {"indices": Dataset((count,), np.dtype(np.int64)), "values": Dataset((count,), dtype)}


@contextlib.contextmanager
def result_file(
    output: Output,
    inputs: Inputs,
    shape: Shape,
    facts: dict[str, Any],
    datasets: Mapping[str, Dataset],
    frame: Frame,
    team: Team,
) -> Iterator[Draft]:
    """Write a result whose own datasets the caller fills. A `frame` names the axes of v. Collective."""
    frame, copies, all_datasets = frame.renamed(OWN_NAMES), dict(inputs.copies), dict(datasets)
    names = {
        "v": frame.dimensions,
        "tau": inputs.axes.across(frame.dimensions) if inputs.axes and frame.dimensions else (),
    }
    for name, column in inputs.copies.items():
        is_whole = (
            name not in ("radius", "matrix")
            and column.size == math.prod(shape)
            and (not inputs.axes or column.shape == shape)
        )
        all_datasets[name] = Dataset(shape if is_whole else column.shape, FLOAT64)
        names[name] = frame.dimensions if is_whole else ()
    for name in all_datasets.keys() & names.keys() if frame.dimensions else ():
        all_datasets[name] = all_datasets[name]._replace(
            dimensions=names[name], attributes=frame.links(names[name])
        )
    for name, (dimensions, column, attributes) in frame.coordinates.items():
        if all(
            side == shape[frame.dimensions.index(each)]
            for each, side in zip(dimensions, column.shape, strict=True)
        ):
            words = column.load() if column.dtype == object else None
            all_datasets[name] = Dataset(column.shape, column.dtype, None, dimensions, attributes, words)
            copies |= {name: column} if words is None else {}

    attributes = {"set": inputs.onto.name, "dataset": inputs.dataset}
    attributes |= {"axis": np.array(inputs.axes.inner)} if inputs.axes else {}
    attributes |= (
        {"frame": json.dumps(sorted({*frame.dimensions, *frame.coordinates}))} if frame.dimensions else {}
    )
    with output.create(
        header(shape, attributes | inputs.attributes | facts, inputs.copies), all_datasets
    ) as draft:
        for name, column in copies.items():
            start, stop = share(column.size, team.rank, team.size)
            write = draft.piece(name, start, stop)
            for first in range(start, stop, _COPIED_AT_ONCE):
                write(first, column.read(first, min(first + _COPIED_AT_ONCE, stop)))
        yield draft


def described(onto: Description, radius: Any, inputs: Inputs, method: str) -> dict[str, Any]:
    """The keys of a summary that say what the job was."""
    radius = radius if np.isscalar(radius) else None
    return {
        "set": onto.name,
        "at_most": bool(onto.switches),
        "radius": radius,
        "dataset": inputs.dataset,
        "method": method,
    }
