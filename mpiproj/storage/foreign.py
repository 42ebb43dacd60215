"""Other packages' arrays, with their masks, packing and labels. None of those packages is imported here."""

import contextlib
import functools
import math
import numbers
import os
import sys
import threading
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.boxes import Box, Shape, sides, tile_shape
from mpiproj.arrays.columns import Column, InMemory
from mpiproj.arrays.labels import Dimension
from mpiproj.errors import InputError
from mpiproj.storage.coordinates import Coordinate, labels_of
from mpiproj.storage.stored import Address, Stored

_PLAIN = {float, int, bool, complex, np.float64, np.float32, np.int64}

_WORTH_SLICING = 1 << 18
"""Fewer entries take less time to read than dask and xarray take to begin."""

_ONE_AT_A_TIME = threading.RLock()
"""The netCDF library crashes when two threads are in it."""


def _package(value: Any) -> str:
    return type(value).__module__.partition(".")[0]


def _is(value: Any, package: str, *kinds: str) -> bool:
    module = sys.modules.get(package)
    return module is not None and isinstance(value, tuple(getattr(module, kind) for kind in kinds))


def _hdf5_dataset(value: Any) -> Any:
    """The h5py dataset that this is, or that h5netcdf or h5py's `astype` wraps; else None."""
    if _package(value) == "h5netcdf":
        value = getattr(value, "_h5ds", None)
    elif type(value).__name__ in ("AsTypeView", "AstypeWrapper") and np.dtype(value._dtype).kind == "f":
        value = value._dset
    return value if _is(value, "h5py", "Dataset") else None


def _with_mask(data: Any, mask: Any) -> NDArray:
    return np.ma.MaskedArray(np.asarray(data), np.asarray(mask))


def _from_pandas(value: Any) -> NDArray:
    """pd.NA is masked. NaN stays NaN."""
    types = list(value.dtypes) if value.ndim == 2 else [value.dtype]
    nullable = [hasattr(dtype, "numpy_dtype") for dtype in types]
    if not any(nullable) or any(dtype.kind not in "biuf" or hasattr(dtype, "subtype") for dtype in types):
        return np.asarray(value)
    dtype = np.result_type(
        *(
            getattr(dtype, "numpy_dtype", np.float64) if n else dtype
            for dtype, n in zip(types, nullable, strict=True)
        )
    )
    missing = np.asarray(value.isna())
    if not missing.any():
        return value.to_numpy(dtype)
    return _with_mask(
        value.to_numpy(np.result_type(dtype, 0.0), na_value=np.nan), missing & np.array(nullable)
    )


def _from_arrow(value: Any) -> NDArray:
    """Nulls are masked."""
    data, names = np.asarray(value), _column_names(value)
    parts = (
        [value[name] for name in names]
        if names
        else [value]
        if hasattr(value, "is_null") and data.ndim == 1
        else []
    )
    mask = np.array([np.asarray(part.is_null()) for part in parts]).T
    return _with_mask(data, mask.reshape(data.shape)) if mask.any() else data


def _column_names(value: Any) -> list[str]:
    """Of a table of pyarrow or polars."""
    return getattr(value, "column_names" if _package(value) == "pyarrow" else "columns", [])


def _from_objects(array: NDArray) -> NDArray:
    """An array of Python objects as numbers, if that is what they are."""
    markers = (np.ma.masked, getattr(sys.modules.get("pandas"), "NA", np.ma.masked))
    items, mask = np.asarray(array).ravel().tolist(), np.ma.getmaskarray(array).ravel().tolist()
    mask = [
        masked or item is markers[0] or item is markers[1] for item, masked in zip(items, mask, strict=True)
    ]
    items = [0 if masked else item for item, masked in zip(items, mask, strict=True)]
    kinds = set(map(type, items))
    imaginary = {
        kind for kind in kinds if issubclass(kind, numbers.Complex) and not issubclass(kind, numbers.Real)
    }
    others = (str, bytes, np.datetime64, np.timedelta64)
    if any(issubclass(kind, others) or not hasattr(kind, "__float__") for kind in kinds - imaginary):
        return array
    data = np.array(items, np.complex128 if imaginary else np.float64).reshape(array.shape)
    return _with_mask(data, np.reshape(mask, array.shape)) if any(mask) else data


def is_plain(value: Any) -> bool:
    """Whether NumPy loses nothing of this value, or of what nested lists hold."""
    if not isinstance(value, list | tuple):
        if type(value) is np.ndarray:
            return value.dtype != object
        return np.isscalar(value) or not (hasattr(value, "__array__") or hasattr(value, "shape"))
    return set(map(type, value)) <= _PLAIN or all(map(is_plain, value))


def _converted(value: Any, name: str) -> NDArray:
    if isinstance(value, list | tuple):
        return np.asarray(value) if is_plain(value) else np.ma.stack([as_array(each, name) for each in value])
    if _hdf5_dataset(value) is not None or _is(value, "zarr", "Array"):
        with contextlib.ExitStack() as stack:
            stored = open_lazily(value, name, stack)
            assert stored is not None
            array = stored.column.load()
        return array.astype(value._dtype) if hasattr(value, "_dset") else array
    if _is(value, "pandas", "Series", "DataFrame") or _package(value) == "pandas":
        return _from_pandas(value) if hasattr(value, "isna") else np.asarray(value)
    if _is(value, "dask.array", "Array"):
        return as_array(value.compute(), name)
    if _is(value, "torch", "Tensor"):
        if value.requires_grad or value.device.type != "cpu":
            raise InputError(
                f"{name} is a tensor that needs a gradient or is not on the CPU; use mpiproj.torch.project"
            )
        small = value.is_floating_point() and value.element_size() < 4  # NumPy has no bfloat16
        return np.asarray(value.float() if small else value)
    if _is(value, "jax.core", "Tracer"):
        raise InputError(f"{name} is being traced by JAX; use mpiproj.jax.project")
    if hasattr(value, "unmasked") and hasattr(value, "mask"):  # astropy's Masked
        return _with_mask(value.unmasked, value.mask)
    if _package(value) in ("pyarrow", "polars"):
        return _from_arrow(value)
    if hasattr(value, "maskandscale"):  # a variable of scipy.io.netcdf_file
        return value[...]
    array = np.asanyarray(value)  # netCDF4 gives a masked array, unless its switch is off
    return array if isinstance(array, np.ma.MaskedArray) else np.asarray(array)


def as_array(value: Any, name: str) -> NDArray:
    """An argument as an array of numbers, masked where its owner has marked it so, with no copy if it is one."""
    if type(value) is np.ndarray and value.dtype.kind in "biufc":
        return value
    if hasattr(type(value), "toarray") or _package(value) == "sparse":
        raise InputError(f"{name} is a sparse matrix; make it dense first, with toarray() or todense()")
    try:
        array = _converted(value, name)
        array = _from_objects(array) if array.dtype == object else array
    except InputError:
        raise
    except (TypeError, ValueError, OverflowError, RuntimeError) as error:
        raise InputError(f"{name} is not an array of numbers: {error}") from None
    if array.dtype.isbuiltin == 2 and np.can_cast(
        array.dtype, np.float32
    ):  # ml_dtypes' bfloat16 and the like
        return array.astype(np.float32)
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name} must hold numbers, not {array.dtype}")
    return array


def _netcdf_labels(dimension: Any) -> NDArray | None:
    variable = dimension.group().variables.get(dimension.name)
    if variable is None:
        return None
    time = {key: variable.getncattr(key) for key in ("units", "calendar") if key in variable.ncattrs()}
    return labels_of(Coordinate((), InMemory(np.asarray(variable[...])), time))


def dimensions_of(value: Any) -> tuple[Dimension, ...]:
    """The names and labels of an array's axes, or none."""
    if type(value) is np.ndarray or type(value) is float:
        return ()
    if isinstance(value, Stored):
        return value.dimensions
    if _is(value, "pandas", "Series", "DataFrame"):
        return tuple(Dimension(None, index.view) for index in value.axes)
    if _package(value) in ("pyarrow", "polars") and (names := _column_names(value)):
        return Dimension(), Dimension(None, lambda: np.array(names))
    if _is(value, "xarray", "DataArray", "Variable"):
        indexes = {
            name: each.variable for name, each in getattr(value, "coords", {}).items() if each.dims == (name,)
        }
        indexes |= getattr(value, "indexes", {})
        return tuple(Dimension(name, functools.partial(indexes.get, name)) for name in value.dims)
    if _is(value, "netCDF4", "Variable"):
        return tuple(
            Dimension(each.name, functools.partial(_netcdf_labels, each)) for each in value.get_dims()
        )
    if _is(value, "zarr", "Array"):
        from mpiproj.storage import zarr_store

        return zarr_store.adopt(value).dimensions
    if dataset := _hdf5_dataset(value):
        from mpiproj.storage import netcdf

        return netcdf.dimensions_of(dataset)
    return ()


def _chunks_of(array: Any) -> Shape:
    """The largest chunk of a dask array, or of the file behind a variable; else one entry."""
    chunks = array.chunking() if _is(array, "netCDF4", "Variable") else getattr(array, "chunks", None)
    if isinstance(chunks, list | tuple):
        return tuple(int(np.max(each)) for each in chunks)
    stored = array.encoding.get("preferred_chunks", {}) if _package(array) == "xarray" else {}
    return tuple(stored.get(name, 1) for name in getattr(array, "dims", range(len(array.shape))))


class _Sliced(Column):
    """Another package's array that is read or computed when it is sliced."""

    masks = on_disk = compressed = True

    def __init__(self, array: Any, name: str) -> None:
        self.array, self.name, self.shape, self.size = array, name, tuple(array.shape), math.prod(array.shape)
        self.dtype = as_array(array[tuple(slice(0, 1) for _ in self.shape)], name).dtype  # once unpacked
        self.chunks = tile_shape(_chunks_of(array), self.shape, _WORTH_SLICING)

    def box(self, box: Box) -> NDArray:
        with _ONE_AT_A_TIME:
            return as_array(self.array[box], self.name).astype(self.dtype, copy=False).reshape(sides(box))


def files_behind(value: Any) -> tuple[str, ...]:
    """The file that an array is known to read from, which a job must not replace."""
    path = None
    if isinstance(value, np.memmap):
        path = value.filename
    elif _is(value, "netCDF4", "Variable"):
        path = value.group().filepath()
    elif _is(value, "xarray", "DataArray", "Variable"):
        path = value.encoding.get("source")
    return (os.fspath(path),) if path else ()


def open_lazily(value: Any, name: str, stack: contextlib.ExitStack) -> Stored | None:
    """An array that lies outside memory, so that it can be streamed; None for any other."""
    if isinstance(value, Stored):
        return value
    if isinstance(value, Address):
        from mpiproj.storage.source import open_vector

        return open_vector(value, stack)
    if (dataset := _hdf5_dataset(value)) is not None:
        from mpiproj.storage.source import adopt

        return adopt(dataset, stack)
    if _is(value, "zarr", "Array"):
        from mpiproj.storage import zarr_store

        return zarr_store.adopt(value)
    lazy = not isinstance(value, np.ndarray) and isinstance(getattr(value, "dtype", None), np.dtype)
    if (
        lazy
        and np.ndim(value)
        and np.isfinite(value.shape).all()
        and value.dtype.kind in "biuf"
        and _package(value) != "pandas"
    ):
        return Stored(_Sliced(value, name), None, files_behind(value), dimensions_of(value))
    return None
