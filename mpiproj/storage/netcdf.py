"""netCDF's conventions for packed and missing values."""

import math
import warnings
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from mpiproj.errors import InputError
from mpiproj.vectors.columns import FLOAT64, Column, Converted

_SEARCHED_FOR_MARKS = 100
"""A netCDF file shows itself in its first few objects, and opening thousands would be slow."""

# Bytes have no default: their range is too small to give up a value.
_DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}


def text(attributes: Any, name: str) -> str:
    """An attribute as a string, however it was stored; empty if there is none."""
    value = np.ravel(attributes.get(name, ""))
    first = value[0] if value.size else ""
    return first.decode(errors="replace") if isinstance(first, bytes) else str(first)


def is_bare_dimension(dataset: h5py.Dataset) -> bool:
    """Whether this only names a dimension. It has no values, though it reads as zeros."""
    return text(dataset.attrs, "NAME").startswith("This is a netCDF dimension but not a netCDF variable")


def _is_netcdf(dataset: h5py.Dataset) -> bool:
    """Recent writers mark the file. Older ones leave marks only on variables and dimensions."""
    if {"_NCProperties", "_nc3_strict"} & set(dataset.file.attrs):
        return True
    with_marks = [dataset, *(dataset.file.get(name) for name in list(dataset.file)[:_SEARCHED_FOR_MARKS])]
    return any(
        {"_Netcdf4Dimid", "_Netcdf4Coordinates"} & set(each.attrs) or is_bare_dimension(each)
        for each in with_marks
        if isinstance(each, h5py.Dataset)
    )


class _Padded(Converted):
    """A column followed by masked entries."""

    def __init__(self, source: Column, size: int) -> None:
        super().__init__(source, lambda piece: piece, source.dtype)
        self.size, self.masks = size, True

    def _pad(self, piece: NDArray, length: int) -> NDArray:
        return np.ma.concatenate([piece, np.ma.MaskedArray(np.zeros(length - piece.size, self.dtype), True)])

    def read(self, start: int, stop: int) -> NDArray:
        return self._pad(
            self.source.read(min(start, self.source.size), min(stop, self.source.size)), stop - start
        )

    def take(self, places: NDArray) -> NDArray:
        return self._pad(self.source.take(places[places < self.source.size]), places.size)

    def restrict(self, start: int, stop: int) -> None:
        self.source.restrict(min(start, self.source.size), min(stop, self.source.size))


def _length(dataset: h5py.Dataset, axis: int) -> int:
    """An unlimited dimension is as long as the longest variable on it."""
    scales = dataset.dims[axis].values() if "DIMENSION_LIST" in dataset.attrs else [dataset] * (axis == 0)
    users = [(scale, 0) for scale in scales if not is_bare_dimension(scale)]
    users += [
        (dataset.file[link], k) for scale in scales for link, k in scale.attrs.get("REFERENCE_LIST", ())
    ]
    return max([dataset.shape[axis], *(user.shape[k] for user, k in users)])


def with_all_records(column: Column, dataset: h5py.Dataset, name: str) -> tuple[Column, tuple[int, ...]]:
    """The column and its shape. In netCDF, records that only other variables have reached count as masked."""
    if None not in dataset.maxshape or not _is_netcdf(dataset):
        return column, dataset.shape
    shape = tuple(
        side if dataset.maxshape[k] else _length(dataset, k) for k, side in enumerate(dataset.shape)
    )
    if shape[1:] != dataset.shape[1:]:
        raise InputError(
            f"{name} is only partly written along an inner unlimited dimension; copy it with nccopy -u"
        )
    return column if shape == dataset.shape else _Padded(column, math.prod(shape)), shape


def _marks(
    dataset: h5py.Dataset, key: str, seen_as: np.dtype, name: str, count: int | None = None
) -> NDArray:
    """A masking attribute in the type of the data. Like netCDF4, ignore one that the type cannot hold."""
    values = np.ravel(dataset.attrs.get(key, []))
    if values.dtype.kind in "iuf" and (count is None or values.size in (0, count)):
        for dtype in (dataset.dtype.newbyteorder("="), seen_as):
            with np.errstate(all="ignore"):
                cast = values.astype(dtype)
            if dtype.kind == "f" or np.array_equal(cast, values):
                return cast.view(seen_as)
    warnings.warn(
        f"{name}: ignoring {key} {values.tolist()}, which does not fit {dataset.dtype.name}", stacklevel=2
    )
    return np.empty(0, seen_as)


def _factor(dataset: h5py.Dataset, key: str, name: str) -> float | None:
    if key not in dataset.attrs:
        return None
    try:
        return float(np.ravel(dataset.attrs[key]).item())
    except (TypeError, ValueError):
        raise InputError(
            f"{name} cannot be unpacked: its {key} is {dataset.attrs[key]!r}, not one number"
        ) from None


def decoded(column: Column, dataset: h5py.Dataset, name: str) -> Column:
    """The column with its dataset's packing undone and its missing entries masked."""
    native = column.dtype.newbyteorder("=")
    if native.kind not in "iuf":
        return column
    unsigned = native.kind == "i" and text(dataset.attrs, "_Unsigned").lower() == "true"
    seen_as = np.dtype(f"u{native.itemsize}") if unsigned else native
    scale, offset = (_factor(dataset, key, name) for key in ("scale_factor", "add_offset"))
    fills = _marks(dataset, "_FillValue", seen_as, name)
    missing = [*fills, *_marks(dataset, "missing_value", seen_as, name)]
    if not fills.size and native.str[1:] in _DEFAULT_FILLS and _is_netcdf(dataset):
        missing.append(native.type(_DEFAULT_FILLS[native.str[1:]]).view(seen_as))
    valid = _marks(dataset, "valid_range", seen_as, name, 2)
    least = valid[:1] if valid.size else _marks(dataset, "valid_min", seen_as, name, 1)
    most = valid[1:] if valid.size else _marks(dataset, "valid_max", seen_as, name, 1)
    packed, masks = scale is not None or offset is not None, bool(missing or least.size or most.size)
    if not (packed or masks or unsigned):
        return column

    @np.errstate(all="ignore")
    def decode(piece: NDArray) -> NDArray:
        stored = piece.astype(native, copy=False).view(seen_as)
        tests = [stored == mark if mark == mark else np.isnan(stored) for mark in missing]
        tests += [stored < mark for mark in least] + [stored > mark for mark in most]
        values = (
            stored.astype(FLOAT64) * (1.0 if scale is None else scale) + (offset or 0.0) if packed else stored
        )
        return np.ma.MaskedArray(values, np.logical_or.reduce(tests)) if tests else values

    result = Converted(column, decode, FLOAT64 if packed else seen_as)
    result.masks = masks
    return result
