"""Carrying an input's frame into a result, in a form that HDF5 holds and netCDF reads. What is lost gets a warning."""

import re
from collections.abc import Collection, Mapping
from typing import Any

import h5py
import numpy as np

from mpiproj.arrays.boxes import Shape
from mpiproj.errors import warn
from mpiproj.storage.coordinates import BOUNDS, Coordinate, Frame

_NOT_IN_A_NAME = re.compile(r"[/\0\ud800-\udfff]|^\.+$")


def _storable(value: Any) -> Any:
    """An attribute as numbers or text along at most one axis, or None if it is anything else."""
    if isinstance(value, h5py.Empty):  # how netCDF stores empty text
        return value
    if isinstance(value, list) and any(isinstance(item, list | dict) for item in value):
        return None
    values = np.asarray(value)
    if values.ndim > 1:
        return None
    if values.dtype.kind == "b":  # which netCDF lacks
        return values.astype(np.int8)
    if values.dtype.kind in "iufS":
        return value
    words = values.reshape(-1).tolist()
    if not words or not all(isinstance(word, str) and "\0" not in word for word in words):
        return None
    return words if values.ndim else words[0]


def _storable_attributes(attributes: Mapping[str, Any], owner: str) -> dict[str, Any]:
    kept = {}
    for key, value in attributes.items():
        storable = _storable(value) if key and not _NOT_IN_A_NAME.search(key) else None
        if storable is None:
            warn(f"the attribute {key!r} of {owner} is left out of the result, as netCDF cannot hold it")
        else:
            kept[key] = storable
    return kept


def _new_names(frame: Frame, reserved: Collection[str]) -> dict[str, str]:
    """A name for each dimension and coordinate that HDF5 takes, with underscores added until it is free."""
    inner_dimensions = [name for each in frame.coordinates.values() for name in each.dimensions]
    old_names = dict.fromkeys([*frame.dimensions, *inner_dimensions, *frame.coordinates])
    used = {*reserved, *old_names}
    names = {}
    for old in old_names:
        new = _NOT_IN_A_NAME.sub("_", old)
        if old not in frame.dimensions:  # an attribute lists the others, with spaces between them
            new = re.sub(r"\s", "_", new)
        if new != old or old in reserved:
            while new in used:
                new += "_"
            used.add(new)
        if new != old and old not in reserved:
            warn(f"{old!r} cannot be a name in the result, and is called {new!r} there")
        names[old] = new
    return names


def _fits(coordinate: Coordinate, lengths: dict[str, int]) -> bool:
    """Whether a coordinate has the lengths of its dimensions. Those that are new are added to `lengths`."""
    own_lengths = zip(coordinate.dimensions, coordinate.column.shape, strict=True)
    return all(lengths.setdefault(dimension, length) == length for dimension, length in own_lengths)


def carried(frame: Frame, shape: Shape, reserved: Collection[str]) -> Frame:
    """The frame as a result of this shape can hold it, beside datasets with the `reserved` names."""
    attributes = _storable_attributes(frame.attributes, "the data")
    if not frame.dimensions:
        return Frame(attributes=attributes)
    lengths = dict(zip(frame.dimensions, shape, strict=True))
    left_out = dict(frame.left_out)
    kept = {}
    for name, coordinate in frame.coordinates.items():
        if _fits(coordinate, lengths):
            kept[name] = coordinate
        else:
            left_out[name] = f"its shape {coordinate.column.shape} does not fit the data"
    for name, why in left_out.items():
        warn(f"the coordinate {name} is left out of the result, as {why}")

    names = _new_names(frame._replace(coordinates=kept), reserved)
    coordinates = {}
    for name, (dimensions, column, own_attributes) in kept.items():
        own_attributes = _storable_attributes(own_attributes, name)
        for key in BOUNDS:
            bounds = own_attributes.pop(key, None)
            if bounds in kept:
                own_attributes[key] = names[bounds]
        coordinates[names[name]] = Coordinate(tuple(names[old] for old in dimensions), column, own_attributes)
    grid_mappings = {
        names[mapping]: tuple(names[name] for name in served if name in kept)
        for mapping, served in frame.grid_mappings.items()
        if mapping in kept
    }
    return Frame(tuple(names[old] for old in frame.dimensions), coordinates, grid_mappings, attributes)


def links(frame: Frame, dimensions: Collection[str]) -> dict[str, str]:
    """The attributes that tie an array on some of the dimensions to its coordinates."""
    own = [name for name, each in frame.coordinates.items() if set(each.dimensions) <= set(dimensions)]
    mappings = []
    for mapping, served in frame.grid_mappings.items():
        if not served and mapping in own:
            mappings.append(mapping)
        elif {mapping, *served} <= set(own):
            mappings.append(f"{mapping}: {' '.join(served)}")
    auxiliary = [name for name in own if name not in frame.dimensions]
    attributes = {"coordinates": " ".join(auxiliary), "grid_mapping": " ".join(mappings)}
    return {key: value for key, value in attributes.items() if value}


def root_links(frame: Frame) -> dict[str, str]:
    """The attribute by which xarray knows the edges of cells for coordinates too, and not for data."""
    edges = [
        name for name, each in frame.coordinates.items() if not set(each.dimensions) <= set(frame.dimensions)
    ]
    return {"coordinates": " ".join(edges)} if edges else {}
