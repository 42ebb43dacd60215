"""What every job writes beside its entries: a result's header, parameters and coordinates, and the summary."""

import contextlib
import json
import math
import time
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from mpiproj.arrays.blocks import share
from mpiproj.arrays.boxes import Shape
from mpiproj.arrays.columns import FLOAT64, Column
from mpiproj.errors import InputError, holding_warnings
from mpiproj.files.inputs import Inputs
from mpiproj.parallel.team import Team
from mpiproj.result import Summary
from mpiproj.storage.carrying import carried, links, root_links
from mpiproj.storage.coordinates import Frame
from mpiproj.storage.input_files import InputFiles
from mpiproj.storage.layout import Dataset
from mpiproj.storage.matching import why_not_joinable
from mpiproj.storage.output import Draft, Output, open_output
from mpiproj.storage.results import OWN_NAMES, result_attributes
from mpiproj.storage.source import open_array
from mpiproj.storage.stored import Address

_COPIED_AT_ONCE = 1 << 20


def _refuse_a_forgotten_target(target: str, source: InputFiles) -> None:
    """With several inputs, an output that could be one more of them most likely is."""
    with contextlib.ExitStack() as stack, holding_warnings():
        try:
            first = open_array(Address(source.paths[0], source.dataset), stack)
            assert first.address
            last = open_array(Address(target, first.address.dataset), stack)
        except InputError:
            return
        if not why_not_joinable(last, first, 0):
            raise InputError(
                f"{target} could be one more of the inputs, and is not replaced, even with --force; is OUT missing? "
                "If it is meant, remove it first"
            )


def open_target(
    target: str,
    source: InputFiles,
    inputs: Inputs,
    *,
    force: bool,
    need: int,
    team: Team,
) -> Output:
    """Check, before any work, that a result of `need` bytes can be written, and costs nobody's data. Collective."""
    if source.are_joined:
        team.decide(lambda: _refuse_a_forgotten_target(target, source))
    return open_output(target, inputs.files, force, team, need)


def sparse_datasets(count: int, dtype: np.dtype) -> dict[str, Dataset]:
    return {"indices": Dataset((count,), np.dtype(np.int64)), "values": Dataset((count,), dtype)}


def _on_dimensions(dataset: Dataset, dimensions: tuple[str, ...], frame: Frame) -> Dataset:
    """A dataset with the names of its axes and the links to their coordinates, if the result has any."""
    if not frame.dimensions:
        return dataset
    return dataset._replace(
        dimensions=dimensions, attributes={**dataset.attributes, **links(frame, dimensions)}
    )


def _own_datasets(datasets: Mapping[str, Dataset], inputs: Inputs, frame: Frame) -> dict[str, Dataset]:
    """The datasets that the job fills. Only a dense result has a frame."""
    own = dict(datasets)
    if frame.dimensions:
        own["v"] = _on_dimensions(own["v"], frame.dimensions, frame)
        for name in own.keys() - {"v"}:  # the others have a number for each vector
            assert inputs.axes
            own[name] = _on_dimensions(own[name], inputs.axes.across(frame.dimensions), frame)
    if "v" in own:
        own["v"] = own["v"]._replace(attributes={**own["v"].attributes, **frame.attributes})
    return own


def _parameter_dataset(name: str, column: Column, shape: Shape, frame: Frame) -> Dataset:
    """A parameter with a value for each entry gets the result's dimensions, and one of length 1 where it repeats."""
    if name in ("radius", "matrix", "sample_weight"):
        return _on_dimensions(Dataset(column.shape, FLOAT64), (), frame)
    own_shape = shape if column.size == math.prod(shape) else column.shape
    dimensions = []
    for dimension, own_length, length in zip(frame.dimensions, own_shape, shape, strict=False):
        if own_length != length:
            dimension = f"every_{dimension}"
            while dimension in frame.dimensions or dimension in frame.coordinates:
                dimension += "_"
        dimensions.append(dimension)
    return _on_dimensions(Dataset(own_shape, FLOAT64), tuple(dimensions), frame)


def _attributes(inputs: Inputs, frame: Frame, datasets: Mapping[str, Dataset]) -> dict[str, Any]:
    attributes: dict[str, Any] = {"set": inputs.onto.name, "dataset": inputs.dataset}
    if inputs.axes:
        attributes["axis"] = np.array(inputs.axes.inner)
    if frame.dimensions:
        dimensions = [dimension for dataset in datasets.values() for dimension in dataset.dimensions]
        attributes["frame"] = json.dumps(sorted({*dimensions, *frame.coordinates}))
    return attributes | root_links(frame) | inputs.record.attributes


def _copy_share(column: Column, name: str, draft: Draft, team: Team) -> None:
    """Write this rank's share of a column as the dataset `name`."""
    start, stop = share(column.size, team.rank, team.size)
    write = draft.range_writer(name, start, stop)
    for first in range(start, stop, _COPIED_AT_ONCE):
        write(first, column.read(first, min(first + _COPIED_AT_ONCE, stop)))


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
    """Write a result of this shape, whose own `datasets` the caller fills. Collective.

    `facts` are further attributes, and a `frame` gives the names and coordinates of the axes of v.
    """
    frame = carried(frame, shape, OWN_NAMES.union(inputs.record.copies, datasets))
    all_datasets = _own_datasets(datasets, inputs, frame)
    to_copy = dict(inputs.record.copies)
    for name, column in to_copy.items():
        all_datasets[name] = _parameter_dataset(name, column, shape, frame)
    for name, (dimensions, column, attributes) in frame.coordinates.items():
        is_text = column.dtype == object  # which is laid out with the metadata, and not written later
        words = column if is_text else None
        all_datasets[name] = Dataset(column.shape, column.dtype, None, dimensions, attributes, words)
        if not is_text:
            to_copy[name] = column

    root_attributes = result_attributes(
        shape, _attributes(inputs, frame, all_datasets) | facts, inputs.record.copies
    )
    with output.create(root_attributes, all_datasets) as draft:
        for name, column in to_copy.items():
            _copy_share(column, name, draft, team)
        yield draft


class Tally(NamedTuple):
    """What a job has counted on one rank."""

    nonzeros: int
    skipped: int
    """The vectors that were left out."""
    passes: int = 1
    gathered: int = 0
    tau: float = math.nan
    """Of a job on one vector."""


def summarise(tally: Tally, inputs: Inputs, size: int, method: str, began: float, team: Team) -> Summary:
    """The summary of a job whose result has `size` entries, the same on all ranks. Collective."""
    nonzeros, missing, skipped = team.totals(tally.nonzeros, inputs.missing.total, tally.skipped)
    [passes] = team.maxima(tally.passes)
    radius = inputs.parameters.radius
    summary = Summary(
        size=size,
        nonzeros=int(nonzeros),
        tau=None if inputs.axes or math.isnan(tally.tau) else tally.tau,
        vectors=inputs.vectors,
        missing=int(missing),
        skipped=int(skipped),
        set=inputs.onto.name,
        at_most=bool(inputs.onto.switches),
        radius=radius if np.isscalar(radius) and inputs.onto.has_given_radius else None,
        dataset=inputs.dataset,
        method=method,
        gathered=tally.gathered,
        passes=int(passes),
        ranks=team.size,
        threads=team.threads,
        seconds=time.perf_counter() - began,
    )
    return team.broadcast(summary)
