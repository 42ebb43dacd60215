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
from mpiproj.storage.conventions import DEFAULT_FILLS, Conventions, conventions_of, text
from mpiproj.storage.coordinates import Coordinate, labels_of
from mpiproj.storage.hdf5 import HDF5_ERRORS, ThroughLibrary

_SEARCHED_FOR_MARKS = 100
"""A netCDF file shows itself in its first few objects, and opening thousands would be slow."""


def is_coordinate(dataset: h5py.Dataset) -> bool:
    return text(dataset.attrs, "CLASS") == "DIMENSION_SCALE"


def is_bare_dimension(dataset: h5py.Dataset) -> bool:
    """Whether this only names a dimension. It has no values, though it reads as zeros."""
    return text(dataset.attrs, "NAME").startswith("This is a netCDF dimension but not a netCDF variable")


def is_netcdf(dataset: h5py.Dataset) -> bool:
    """Recent writers mark the file. Older ones leave marks only on variables and dimensions."""
    if {"_NCProperties", "_nc3_strict"} & set(dataset.file.attrs):
        return True
    with_marks = [dataset, *map(dataset.file.get, itertools.islice(dataset.file, _SEARCHED_FOR_MARKS))]
    return any(
        {"_Netcdf4Dimid", "_Netcdf4Coordinates"} & set(each.attrs) or is_bare_dimension(each)
        for each in with_marks
        if isinstance(each, h5py.Dataset)
    )


def conventions(dataset: h5py.Dataset, name: str) -> Conventions:
    """How a dataset's values are packed and marked as missing."""
    default_fill = dataset.dtype.str[1:] in DEFAULT_FILLS and is_netcdf(dataset)
    return conventions_of(dataset.attrs, dataset.dtype, name, default_fill)


def scale_of(dataset: h5py.Dataset, axis: int) -> h5py.Dataset | None:
    """The dataset that stands for an axis. A coordinate stands for its own first one."""
    if "DIMENSION_LIST" in dataset.attrs:
        with contextlib.suppress(*HDF5_ERRORS, IndexError):  # a copied dataset refers to scales that are gone
            return dataset.file[dataset.attrs["DIMENSION_LIST"][axis][0]]
    return dataset if axis == 0 and is_coordinate(dataset) else None


def attributes_of(dataset: h5py.Dataset) -> dict[str, Any]:
    """All but the lists of references that tie datasets to their scales."""
    return {key: dataset.attrs[key] for key in dataset.attrs if not key.endswith("_LIST")}


def _labels(scale: h5py.Dataset | None) -> NDArray | None:
    if (
        scale is None
        or is_bare_dimension(scale)
        or (scale.dtype.kind not in "iufS" and not h5py.check_string_dtype(scale.dtype))
    ):
        return None
    return labels_of(Coordinate((), ThroughLibrary(scale, scale.name, None, False), attributes_of(scale)))


def dimensions_of(dataset: h5py.Dataset) -> tuple[Dimension, ...]:
    """Each axis is named after its scale, or else by its HDF5 label."""
    scales = [scale_of(dataset, axis) for axis in range(dataset.ndim)]
    names = [posixpath.basename(scale.name or "") if scale else "" for scale in scales]
    if "DIMENSION_LABELS" in dataset.attrs:
        names = [name or each.label for name, each in zip(names, dataset.dims, strict=True)]
    if not any(names):
        return ()
    return tuple(
        Dimension(name or None, functools.cache(functools.partial(_labels, scale)))
        for name, scale in zip(names, scales, strict=True)
    )


class _Padded(Column):
    """A column whose first axis goes on with masked entries."""

    masks = on_disk = True

    def __init__(self, source: Column, shape: Shape) -> None:
        self.source, self.shape, self.size, self.dtype = source, shape, math.prod(shape), source.dtype
        self.chunks, self.compressed = source.chunks, source.compressed

    def box(self, box: Box) -> NDArray:
        result = np.ma.MaskedArray(np.zeros(sides(box), self.dtype), True)
        start, stop = box[0].start, min(box[0].stop, self.source.shape[0])
        if start < stop:
            result[: stop - start] = self.source.box((slice(start, stop), *box[1:]))
        return result


def _length(dataset: h5py.Dataset, axis: int) -> int:
    """An unlimited dimension is as long as the longest variable on it."""
    scales = dataset.dims[axis].values() if "DIMENSION_LIST" in dataset.attrs else [dataset] * (axis == 0)
    users = [(scale, 0) for scale in scales if not is_bare_dimension(scale)]
    users += [
        (dataset.file[link], k) for scale in scales for link, k in scale.attrs.get("REFERENCE_LIST", ())
    ]
    return max([dataset.shape[axis], *(user.shape[k] for user, k in users)])


def with_all_records(column: Column, dataset: h5py.Dataset, name: str) -> Column:
    """In netCDF, records that only other variables have reached count as masked."""
    if None not in dataset.maxshape or not is_netcdf(dataset):
        return column
    shape = tuple(
        side if dataset.maxshape[k] else _length(dataset, k) for k, side in enumerate(dataset.shape)
    )
    if shape[1:] != dataset.shape[1:]:
        raise InputError(
            f"{name} is only partly written along an inner unlimited dimension; copy it with nccopy -u"
        )
    return column if shape == dataset.shape else _Padded(column, shape)
