"""What netCDF-4 adds to HDF5: named dimensions, their coordinates, and records."""

import contextlib
import functools
import itertools
import math
import posixpath
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.boxes import Box, Shape, sides
from mpiproj.arrays.columns import Column
from mpiproj.arrays.labels import Dimension
from mpiproj.errors import InputError
from mpiproj.storage.conventions import DEFAULT_FILLS, Conventions, as_text, conventions_of, text_attribute
from mpiproj.storage.coordinates import Coordinate, Unusable, as_words, labels_of
from mpiproj.storage.hdf5 import HDF5_ERRORS, ThroughLibrary, load_filters, stored_column

BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"
"""How the NAME of a scale starts, if it only names a dimension."""

_MOST_SEARCHED = 100
"""A variable without dimensions shows netCDF only by its neighbours, and opening thousands would be slow."""


def is_coordinate(dataset: h5py.Dataset) -> bool:
    return text_attribute(dataset.attrs, "CLASS") == "DIMENSION_SCALE"


def is_bare_dimension(dataset: h5py.Dataset) -> bool:
    """Whether this only names a dimension. It has no values, though it reads as zeros."""
    return text_attribute(dataset.attrs, "NAME").startswith(BARE_DIMENSION)


def _shows_netcdf(item: object) -> bool:
    if not isinstance(item, h5py.Dataset):
        return False
    return bool({"_Netcdf4Dimid", "_Netcdf4Coordinates"} & set(item.attrs)) or is_bare_dimension(item)


def is_netcdf(dataset: h5py.Dataset) -> bool:
    """Whether a dataset lies in a netCDF file."""
    # Recent writers mark the file. Older ones leave marks only on variables and dimensions.
    file = dataset.file
    if {"_NCProperties", "_nc3_strict"} & set(file.attrs):
        return True
    scales = _scales_of(dataset)
    neighbours = [file.get(name) for name in itertools.islice(file, _MOST_SEARCHED)]
    return any(map(_shows_netcdf, [dataset, *scales, *neighbours]))


def read_conventions(dataset: h5py.Dataset, name: str) -> Conventions:
    """How a dataset's values are packed and marked as missing."""
    default_fill = dataset.dtype.str[1:] in DEFAULT_FILLS and is_netcdf(dataset)
    return conventions_of(dataset.attrs, dataset.dtype, name, default_fill=default_fill)


def _scale_of(dataset: h5py.Dataset, axis: int) -> h5py.Dataset | None:
    """The dataset that stands for an axis. A coordinate stands for its own first one."""
    if "DIMENSION_LIST" in dataset.attrs:
        with contextlib.suppress(*HDF5_ERRORS, IndexError):  # a copied dataset refers to scales that are gone
            references = dataset.attrs["DIMENSION_LIST"][axis]
            return dataset.file[references[0]]
    return dataset if axis == 0 and is_coordinate(dataset) else None


def _scales_of(dataset: h5py.Dataset) -> list[h5py.Dataset | None]:
    return [_scale_of(dataset, axis) for axis in range(dataset.ndim)]


def _name_of(scale: h5py.Dataset | None) -> str:
    return posixpath.basename(scale.name or "") if scale else ""


def attributes_of(holder: h5py.HLObject) -> dict[str, Any]:
    """All but the lists of references that tie datasets to their scales. One that h5py cannot read is None."""
    attributes: dict[str, Any] = {
        key: None for key in holder.attrs if isinstance(key, str) and not key.endswith("_LIST")
    }
    for key in attributes:
        with contextlib.suppress(*HDF5_ERRORS):
            attributes[key] = holder.attrs[key]
    return attributes


def _as_coordinate(
    dataset: h5py.Dataset, dimensions: tuple[str, ...], column: Column
) -> Coordinate | Unusable:
    attributes = attributes_of(dataset)
    if dataset.dtype == "S1" and dataset.ndim == len(dimensions) + 1:
        attributes.pop("_Encoding", None)
        attributes.pop("_FillValue", None)
        return Coordinate(dimensions, _Words(column), attributes)
    if h5py.check_string_dtype(dataset.dtype) and dataset.dtype.kind == "O":
        return Coordinate(dimensions, as_words(column), attributes)
    if dataset.dtype.kind not in "biufS":
        return Unusable("it holds neither real numbers nor text")
    return Coordinate(dimensions, column, attributes)


class _Words(Column):
    """Classic netCDF keeps words as rows of letters, along a last axis of their own."""

    dtype = np.dtype(object)

    def __init__(self, letters: Column) -> None:
        self.letters = letters
        self.shape = letters.shape[:-1]
        self.size = math.prod(self.shape)

    def box(self, box: Box) -> NDArray:
        length = self.letters.shape[-1]
        rows = self.letters.box((*box, slice(0, length))).reshape(math.prod(sides(box)), length)
        words = [as_text(b"".join(letters)) for letters in rows.tolist()]
        return np.array(words, object).reshape(sides(box))


def through_library(dataset: h5py.Dataset) -> Column:
    """The entries as they are stored, for as long as the dataset is held."""
    return ThroughLibrary(
        dataset, dataset.name, dataset.chunks, compressed=load_filters(dataset, dataset.name)
    )


def _labels(scale: h5py.Dataset | None) -> NDArray | Column | None:
    if scale is None or scale.shape is None or is_bare_dimension(scale):
        return None
    return labels_of(_as_coordinate(scale, (_name_of(scale),), through_library(scale)))


def _coordinate_in_group(owner: h5py.Dataset, scale: h5py.Dataset | None) -> h5py.Dataset | None:
    """A dimension's coordinate that lies with a dataset in a group below the dimension, and so is not its scale."""
    if scale is None or not is_bare_dimension(scale):
        return None
    found = _find_variable(owner, _name_of(scale))
    is_along = isinstance(found, h5py.Dataset) and found.ndim == 1 and _scale_of(found, 0) == scale
    return found if is_along and found != scale else None


def older_dimensions_of(dataset: h5py.Dataset) -> tuple[Dimension, ...] | None:
    """mpiproj 0.2 took labels only from scales. This is None if there are no others."""
    are_elsewhere = [bool(_coordinate_in_group(dataset, scale)) for scale in _scales_of(dataset)]
    if not any(are_elsewhere):
        return None
    pairs = zip(dimensions_of(dataset), are_elsewhere, strict=True)
    return tuple(
        Dimension(dimension.name) if is_elsewhere else dimension for dimension, is_elsewhere in pairs
    )


def _axis_names(dataset: h5py.Dataset, scales: list[h5py.Dataset | None]) -> list[str]:
    """Each axis is named after its scale, or else by its HDF5 label."""
    names = [_name_of(scale) for scale in scales]
    if "DIMENSION_LABELS" in dataset.attrs:
        return [name or axis.label for name, axis in zip(names, dataset.dims, strict=True)]
    return names


def dimensions_of(dataset: h5py.Dataset) -> tuple[Dimension, ...]:
    """There are none if no axis has a name."""
    scales = _scales_of(dataset)
    names = _axis_names(dataset, scales)
    if not any(names):
        return ()
    dimensions = []
    for name, scale in zip(names, scales, strict=True):
        scale = _coordinate_in_group(dataset, scale) or scale
        labels = functools.cache(functools.partial(_labels, scale))
        dimensions.append(Dimension(name or None, labels, source=scale and scale.id))
    return tuple(dimensions)


def _find_variable(owner: h5py.Dataset, name: str) -> object:
    """What a dataset means by a name or path: one of its scales, or else the nearest object in the groups above it."""
    for scale in _scales_of(owner):
        if scale and _name_of(scale) == name and not is_bare_dimension(scale):
            return scale
    folder = owner.name or "/"
    while True:
        folder = posixpath.dirname(folder)
        found = owner.file.get(posixpath.normpath(posixpath.join(folder, name)))
        if found is not None or folder == "/":
            return found


def find_coordinate(
    owner: h5py.Dataset, stack: contextlib.ExitStack, name: str
) -> Coordinate | Unusable | None:
    """A variable that a dataset refers to. It can be read as long as `stack` is open."""
    dataset = _find_variable(owner, name)
    if not isinstance(dataset, h5py.Dataset) or dataset.shape is None or is_bare_dimension(dataset):
        return None
    dimensions = _axis_names(dataset, _scales_of(dataset))
    has_letters = dataset.dtype == "S1" and dataset.ndim > 0
    if has_letters and dimensions[-1] not in {dimension.name for dimension in dimensions_of(owner)}:
        dimensions.pop()  # it counts the letters
    if not all(dimensions):
        return Unusable("its axes have no names")
    return _as_coordinate(dataset, tuple(dimensions), stored_column(dataset, name, stack))


class _Padded(Column):
    """A column whose first axis goes on with masked entries."""

    masks = True
    on_disk = True

    def __init__(self, source: Column, shape: Shape) -> None:
        self.source = source
        self.shape = shape
        self.size = math.prod(shape)
        self.dtype = source.dtype
        self.chunks = source.chunks
        self.compressed = source.compressed

    def box(self, box: Box) -> NDArray:
        result = np.ma.MaskedArray(np.zeros(sides(box), self.dtype), mask=True)
        start = box[0].start
        stop = min(box[0].stop, self.source.shape[0])
        if start < stop:
            result[: stop - start] = self.source.box((slice(start, stop), *box[1:]))
        return result


def _unlimited_length(dataset: h5py.Dataset, axis: int) -> int:
    """An unlimited dimension is as long as the longest variable on it."""
    if "DIMENSION_LIST" in dataset.attrs:
        scales = dataset.dims[axis].values()
    elif axis == 0:  # it may be the dimension's own coordinate
        scales = [dataset]
    else:
        scales = []
    lengths = [dataset.shape[axis]]
    for scale in scales:
        if not is_bare_dimension(scale):
            lengths.append(scale.shape[0])
        for reference, axis_there in scale.attrs.get("REFERENCE_LIST", ()):
            lengths.append(dataset.file[reference].shape[axis_there])
    return max(lengths)


def with_all_records(column: Column, dataset: h5py.Dataset, name: str) -> Column:
    """In netCDF, records that only other variables have reached count as masked."""
    if None not in dataset.maxshape or not is_netcdf(dataset):
        return column
    shape = tuple(
        length if dataset.maxshape[axis] else _unlimited_length(dataset, axis)
        for axis, length in enumerate(dataset.shape)
    )
    if shape[1:] != dataset.shape[1:]:
        raise InputError(
            f"{name} is only partly written along an inner unlimited dimension; copy it with nccopy -u"
        )
    return column if shape == dataset.shape else _Padded(column, shape)
