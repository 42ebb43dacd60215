"""Other packages' arrays, with their masks, packing and labels. None of those packages is imported here.

Every call in memory imports this module, and h5py takes 50 ms to import. So the modules that need h5py are imported
only when an array of a file turns up.
"""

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
from mpiproj.arrays.labels import Context, Dimension
from mpiproj.errors import InputError
from mpiproj.storage.coordinates import Coordinate, Frame, labels_of
from mpiproj.storage.stored import Address, Stored
from mpiproj.storage.times import clock_of

_PLAIN_NUMBERS = {float, int, bool, complex, np.float64, np.float32, np.int64}

_NOT_NUMBERS = (str, bytes, np.datetime64, np.timedelta64)
"""NumPy's scalars of these types have `__float__` too."""

_USER_DEFINED = 2
"""The `isbuiltin` of a dtype that another package has added to NumPy, such as ml_dtypes' bfloat16."""

_WORTH_SLICING = 1 << 18
"""Fewer entries take less time to read than dask and xarray take to begin."""

_OF_TIME = ("units", "calendar", "dtype")

_ONE_AT_A_TIME = threading.RLock()
"""The netCDF library crashes when two threads are in it."""


def _package(value: Any) -> str:
    return type(value).__module__.partition(".")[0]


def _is_instance(value: Any, module_name: str, *class_names: str) -> bool:
    """`isinstance` without an import: nothing is an instance of a class whose module is not loaded."""
    module = sys.modules.get(module_name)
    return module is not None and isinstance(value, tuple(getattr(module, name) for name in class_names))


def _hdf5_dataset(value: Any) -> Any:
    """The h5py dataset that this is, or that h5netcdf or h5py's `astype` wraps; else None."""
    if _package(value) == "h5netcdf":
        value = getattr(value, "_h5ds", None)
    elif type(value).__name__ in ("AsTypeView", "AstypeWrapper") and np.dtype(value._dtype).kind == "f":
        value = value._dset
    return value if _is_instance(value, "h5py", "Dataset") else None


def _with_mask(data: Any, mask: Any) -> NDArray:
    return np.ma.MaskedArray(np.asarray(data), np.asarray(mask))


def _from_pandas(value: Any) -> NDArray:
    """pd.NA is masked. NaN stays NaN."""
    dtypes = list(value.dtypes) if value.ndim == 2 else [value.dtype]
    is_nullable = [hasattr(dtype, "numpy_dtype") for dtype in dtypes]
    if not any(is_nullable):
        return np.asarray(value)
    # Of pandas' types of numbers, the sparse ones have a subtype.
    if any(dtype.kind not in "biuf" or hasattr(dtype, "subtype") for dtype in dtypes):
        return np.asarray(value)
    common_type = np.result_type(*(getattr(dtype, "numpy_dtype", dtype) for dtype in dtypes))
    missing = np.asarray(value.isna())
    if not missing.any():
        return value.to_numpy(common_type)
    float_type = np.result_type(common_type, 0.0)
    # isna also counts the NaN of an ordinary column.
    return _with_mask(value.to_numpy(float_type, na_value=np.nan), missing & np.array(is_nullable))


def _column_names(value: Any) -> list[str]:
    """Of a table of pyarrow or polars; empty for any other of their arrays."""
    attribute = "column_names" if _package(value) == "pyarrow" else "columns"
    return getattr(value, attribute, [])


def _from_arrow(value: Any) -> NDArray:
    """An array or table of pyarrow or polars. Nulls are masked."""
    data = np.asarray(value)
    if names := _column_names(value):
        columns = [value[name] for name in names]
    elif hasattr(value, "is_null") and data.ndim == 1:
        columns = [value]
    else:
        return data
    mask = np.array([np.asarray(column.is_null()) for column in columns]).T
    return _with_mask(data, mask.reshape(data.shape)) if mask.any() else data


def _from_torch(tensor: Any, name: str) -> NDArray:
    if tensor.requires_grad or tensor.device.type != "cpu":
        raise InputError(
            f"{name} is a tensor that needs a gradient or is not on the CPU; use mpiproj.torch.project"
        )
    if tensor.is_floating_point() and tensor.element_size() < 4:  # NumPy has no bfloat16
        tensor = tensor.float()
    return np.asarray(tensor)


def _from_file(value: Any, name: str) -> NDArray:
    """All entries of an HDF5 dataset or a Zarr array."""
    with contextlib.ExitStack() as stack:
        stored = open_lazily(value, name, stack)
        assert stored is not None
        array = stored.column.load()
    if hasattr(value, "_dset"):  # h5py's astype
        return array.astype(value._dtype)
    return array


def _from_objects(array: NDArray) -> NDArray:
    """An array of Python objects as numbers, if that is what they are; else unchanged."""
    numpy_missing = np.ma.masked
    pandas_missing = getattr(sys.modules.get("pandas"), "NA", numpy_missing)
    items = np.asarray(array).ravel().tolist()
    mask = np.ma.getmaskarray(array).ravel().tolist()
    for k, item in enumerate(items):
        if mask[k] or item is numpy_missing or item is pandas_missing:
            mask[k] = True
            items[k] = 0

    dtype: type = np.float64
    for item_type in set(map(type, items)):
        if issubclass(item_type, numbers.Complex) and not issubclass(item_type, numbers.Real):
            dtype = np.complex128
        elif issubclass(item_type, _NOT_NUMBERS) or not hasattr(item_type, "__float__"):
            return array
    data: NDArray = np.array(items, dtype).reshape(array.shape)
    return _with_mask(data, np.reshape(mask, array.shape)) if any(mask) else data


def is_plain(value: Any) -> bool:
    """Whether NumPy loses nothing of this value, or of what nested lists hold."""
    if isinstance(value, list | tuple):
        # The first test is only a short cut for a long list of numbers.
        return set(map(type, value)) <= _PLAIN_NUMBERS or all(map(is_plain, value))
    if type(value) is np.ndarray:
        return value.dtype != object
    return np.isscalar(value) or not (hasattr(value, "__array__") or hasattr(value, "shape"))


def _to_numpy(value: Any, name: str) -> NDArray:
    """A value as an array of any type, by the route of its package that keeps its mask."""
    if isinstance(value, list | tuple):
        if is_plain(value):
            return np.asarray(value)
        return np.ma.stack([as_array(item, name) for item in value])
    if _hdf5_dataset(value) is not None or _is_instance(value, "zarr", "Array"):
        return _from_file(value, name)
    if _is_instance(value, "pandas", "Series", "DataFrame") or _package(value) == "pandas":
        return _from_pandas(value) if hasattr(value, "isna") else np.asarray(value)
    if _is_instance(value, "dask.array", "Array"):
        return as_array(value.compute(), name)
    if _is_instance(value, "torch", "Tensor"):
        return _from_torch(value, name)
    if _is_instance(value, "jax.core", "Tracer"):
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
    if hasattr(type(value), "var_names"):  # NumPy would take it apart row by row, for minutes
        raise InputError(
            f"{name} is an AnnData object, not an array; pass its X, or to_df() to keep the names"
        )
    try:
        array = _to_numpy(value, name)
        if array.dtype == object:
            array = _from_objects(array)
    except InputError:
        raise
    except (TypeError, ValueError, OverflowError, RuntimeError) as error:
        raise InputError(f"{name} is not an array of numbers: {error}") from None
    if array.dtype.isbuiltin == _USER_DEFINED and np.can_cast(array.dtype, np.float32):
        return array.astype(np.float32)
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name} must hold numbers, not {array.dtype}")
    return array


def _netcdf4_labels(dimension: Any) -> NDArray | Column | None:
    variable = dimension.group().variables.get(dimension.name)
    if variable is None:
        return None
    # netCDF4 unpacks the values itself, so only the attributes of time are still to be applied.
    attributes = {key: variable.getncattr(key) for key in _OF_TIME if key in variable.ncattrs()}
    values = variable[...]
    if values.dtype == "S1" and values.ndim == 2:  # classic netCDF's words
        return np.array([b"".join(letters) for letters in np.ma.filled(values, b"").tolist()])
    return labels_of(Coordinate((), InMemory(values), attributes))


def _xarray_labels(array: Any, name: Any) -> Any:
    coordinates = getattr(array, "coords", {})  # a Variable has none
    if name not in coordinates or coordinates[name].dims != (name,):
        return None
    coordinate = coordinates[name]
    if coordinate.dtype.kind in "iuf" and clock_of(coordinate.attrs):  # as with decode_times=False
        return labels_of(Coordinate((), InMemory(coordinate.to_numpy()), coordinate.attrs))
    return array.indexes[name] if name in array.xindexes else coordinate.to_numpy()


def _xarray_context(array: Any, name: Any) -> Context:
    coordinates = {
        key: Coordinate((name,), InMemory(coordinate.to_numpy()), coordinate.attrs)
        for key, coordinate in getattr(array, "coords", {}).items()
        if coordinate.dims == (name,) and (key == name or key not in array.xindexes)
    }
    return Frame((name,), coordinates).context_of(name)


def _xarray_dimension(array: Any, name: Any) -> Dimension:
    labels = functools.cache(functools.partial(_xarray_labels, array, name))
    return Dimension(name, labels, context=functools.partial(_xarray_context, array, name))


def dimensions_of(value: Any) -> tuple[Dimension, ...]:
    """The names and labels of an array's axes, or none."""
    if value is None or type(value) in (np.ndarray, float, int):
        return ()
    if isinstance(value, Stored):
        return value.dimensions
    if _is_instance(value, "pandas", "Series", "DataFrame"):
        return tuple(Dimension(labels=index.view) for index in value.axes)
    if _package(value) in ("pyarrow", "polars"):
        names = _column_names(value)
        if names:
            return Dimension(), Dimension(labels=functools.partial(np.array, names))
    if _is_instance(value, "xarray", "DataArray", "Variable"):
        return tuple(_xarray_dimension(value, name) for name in value.dims)
    if _is_instance(value, "netCDF4", "Variable"):
        return tuple(
            Dimension(dimension.name, functools.cache(functools.partial(_netcdf4_labels, dimension)))
            for dimension in value.get_dims()
        )
    if _is_instance(value, "zarr", "Array"):
        from mpiproj.storage import zarr_store

        return zarr_store.adopt_array(value).dimensions
    if dataset := _hdf5_dataset(value):
        from mpiproj.storage import source

        return source.dimensions_of_dataset(dataset)
    return ()


def _chunks_of(array: Any) -> Shape:
    """The largest chunk of a dask array, or of the file behind a variable; else one entry."""
    is_netcdf4 = _is_instance(array, "netCDF4", "Variable")
    chunks = array.chunking() if is_netcdf4 else getattr(array, "chunks", None)
    if isinstance(chunks, list | tuple):
        # For each axis, dask has the lengths of all its chunks, and the others have one length.
        return tuple(int(np.max(lengths)) for lengths in chunks)
    preferred = array.encoding.get("preferred_chunks", {}) if _package(array) == "xarray" else {}
    axes = getattr(array, "dims", range(len(array.shape)))
    return tuple(preferred.get(axis, 1) for axis in axes)


class _Sliced(Column):
    """Another package's array that is read or computed when it is sliced."""

    masks = True
    on_disk = True
    compressed = True

    def __init__(self, array: Any, name: str, dtype: np.dtype) -> None:
        self.array = array
        self.name = name
        self.dtype = dtype
        self.shape = tuple(array.shape)
        self.size = math.prod(array.shape)
        self.chunks = tile_shape(_chunks_of(array), self.shape, _WORTH_SLICING)

    def box(self, box: Box) -> NDArray:
        with _ONE_AT_A_TIME:
            piece = as_array(self.array[box], self.name)
            return piece.astype(self.dtype, copy=False).reshape(sides(box))


def files_behind(value: Any) -> tuple[str, ...]:
    """The file that an array is known to read from, which a job must not replace."""
    path = None
    if isinstance(value, np.memmap):
        path = value.filename
    elif _is_instance(value, "netCDF4", "Variable"):
        path = value.group().filepath()
    elif _is_instance(value, "xarray", "DataArray", "Variable"):
        path = value.encoding.get("source")
    return (os.fspath(path),) if path else ()


def _can_be_sliced(value: Any) -> bool:
    """Whether this is another package's array of real numbers, whose slices are those of NumPy."""
    if isinstance(value, np.ndarray) or not isinstance(getattr(value, "dtype", None), np.dtype):
        return False
    if not np.ndim(value) or not np.isfinite(value.shape).all():  # dask gives NaN for an unknown length
        return False
    return value.dtype.kind in "biuf" and _package(value) != "pandas"


def open_lazily(value: Any, name: str, stack: contextlib.ExitStack) -> Stored | None:
    """An array that lies outside memory, so that it can be streamed; None for any other."""
    if isinstance(value, Stored):
        return value
    if isinstance(value, Address):
        from mpiproj.storage import source

        return source.open_array(value, stack)
    dataset = _hdf5_dataset(value)
    if dataset is not None:
        from mpiproj.storage import source

        return source.adopt_dataset(dataset, stack)
    if _is_instance(value, "zarr", "Array"):
        from mpiproj.storage import zarr_store

        return zarr_store.adopt_array(value)
    if not _can_be_sliced(value):
        return None
    # An array that unpacks itself shows its true type only in a slice.
    corner = tuple(slice(0, 1) for _ in value.shape)
    column = _Sliced(value, name, as_array(value[corner], name).dtype)
    return Stored(column, address=None, files=files_behind(value), dimensions=dimensions_of(value))
