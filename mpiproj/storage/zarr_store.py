"""Zarr stores of versions 2 and 3, in a folder or a zip archive.

zarr is optional, so its arrays and groups have the type `Any` here.
"""

import base64
import contextlib
import dataclasses
import functools
import math
import numbers
import os
import posixpath
import struct
import zipfile
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.boxes import Box
from mpiproj.arrays.columns import Column, Converted
from mpiproj.arrays.labels import Dimension
from mpiproj.errors import InputError, require
from mpiproj.storage import anndata
from mpiproj.storage.catalogue import (
    SPARSE_PARTS,
    Contents,
    NotData,
    group_encoding,
    is_internal,
    referred_to,
    with_rivals,
)
from mpiproj.storage.conventions import conventions_of, decoded
from mpiproj.storage.coordinates import Coordinate, Find, Unusable, as_words, frame_of, labels_of
from mpiproj.storage.raw import unreadable
from mpiproj.storage.stored import Address, Stored
from mpiproj.storage.times import ORIGIN

_METADATA_FILES = (".zarray", ".zgroup", "zarr.json")


def is_store_folder(path: str) -> bool:
    return os.path.isdir(path) and any(os.path.exists(os.path.join(path, name)) for name in _METADATA_FILES)


def root_in_archive(path: str) -> str | None:
    """The folder of a zip archive in which a store starts, or None if the file holds no store."""
    try:
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
    except (OSError, zipfile.BadZipFile):
        return None
    folders = [folder for folder, leaf in map(posixpath.split, names) if leaf in _METADATA_FILES]
    return min(folders, key=len, default=None)


class _ZarrColumn(Column):
    """An array with its entries as they are stored."""

    on_disk = True
    compressed = True

    def __init__(self, array: Any, name: str) -> None:
        self.array = array
        self.name = name
        self.dtype = np.dtype(array.dtype)
        self.shape = tuple(array.shape)
        self.size = math.prod(array.shape)
        self.chunks = tuple(array.chunks) or None

    def box(self, box: Box) -> NDArray:
        try:
            return np.asarray(self.array[box])
        except MemoryError:
            raise
        except Exception as error:  # each codec has its own
            raise unreadable(self.name, f"its data is corrupt ({error})") from error


def _is_array(member: Any) -> bool:
    return hasattr(member, "dtype")


def _axis_names(array: Any) -> tuple[Any, ...]:
    """A name or None for each axis, or none at all. Version 3 has them in its metadata; in 2, xarray adds them."""
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS") or ()
    if len(names) != array.ndim:
        return ()
    return tuple(None if name is None else str(name) for name in names)


def _from_base64(value: Any) -> Any:
    """In version 3, xarray writes the bytes of a float in base 64. Any other value stays."""
    if isinstance(value, str) and value.endswith("="):
        with contextlib.suppress(ValueError, struct.error):
            [value] = struct.unpack("<d", base64.standard_b64decode(value))
    return value


def _attributes(array: Any) -> dict[str, Any]:
    """An array's attributes, with _FillValue as netCDF would have it."""
    attributes = dict(array.attrs)
    fill = attributes.get("_FillValue")
    is_xarrays_version_2 = array.metadata.zarr_format == 2 and "_ARRAY_DIMENSIONS" in attributes
    if is_xarrays_version_2 and array.metadata.fill_value is not None:
        # Zarr's own fill value masks nothing, but in version 2 xarray keeps _FillValue there.
        attributes.setdefault("_FillValue", array.metadata.fill_value)
    elif isinstance(fill, list) and len(fill) == 2 and np.dtype(array.dtype).kind == "c":
        with contextlib.suppress(TypeError):  # what is left as it is gets a warning when it is applied
            attributes["_FillValue"] = complex(*map(_from_base64, fill))
    elif fill is not None:
        attributes["_FillValue"] = _from_base64(fill)
    return attributes


def _as_counts(column: Column) -> tuple[Column, dict[str, Any]]:
    """NumPy's dates or durations as netCDF has them: whole numbers, and the attributes that say of what."""
    is_fine = np.datetime_data(column.dtype)[0] in ("ns", "ps", "fs", "as")
    code, unit = ("ns", "nanoseconds") if is_fine else ("us", "microseconds")
    dtype = np.dtype(f"{column.dtype.kind}8[{code}]")
    counts = Converted(column, lambda piece: piece.astype(dtype).view(np.int64), np.int64)
    if dtype.kind == "m":
        return counts, {"units": unit, "dtype": str(dtype)}
    return counts, {"units": f"{unit} since {ORIGIN}", "calendar": "proleptic_gregorian"}


def _find_coordinate(root: Any, folder: str, name: str) -> Coordinate | Unusable | None:
    """What an array in a folder of a store means by a name or path, in a form that an HDF5 result can hold."""
    path = posixpath.normpath(posixpath.join("/", folder, name))
    array: Any = None if root is None else _member(root, path)
    if not _is_array(array):
        return None
    dimensions = _axis_names(array)
    if len(dimensions) != array.ndim or not all(dimensions):
        return Unusable("its axes have no names")

    column = _ZarrColumn(array, name)
    attributes = _attributes(array)
    fill = attributes.pop("_FillValue", None)
    if column.dtype.kind in "OSUT":
        return Coordinate(dimensions, as_words(column), attributes)
    if column.dtype.kind == "b":  # as xarray writes it to netCDF
        as_bytes = Converted(column, lambda piece: piece.astype(np.int8), np.int8)
        return Coordinate(dimensions, as_bytes, attributes | {"dtype": "bool"})
    if column.dtype.kind in "mM":
        counts, of_time = _as_counts(column)
        return Coordinate(dimensions, counts, attributes | of_time)
    if column.dtype.kind not in "iuf":
        return Unusable("it holds neither real numbers nor text")
    if isinstance(fill, numbers.Real):
        attributes["_FillValue"] = np.asarray(fill).astype(column.dtype)
    return Coordinate(dimensions, column, attributes)


def _labels(find: Find, dimension: str | None) -> NDArray | Column | None:
    coordinate = find(dimension) if dimension else None
    if not isinstance(coordinate, Coordinate) or coordinate.dimensions != (dimension,):
        return None
    return labels_of(coordinate)


def _place_in_store(array: Any) -> tuple[Any, str] | None:
    """The outermost group around an array that was opened by itself, and its path there; None if it is in none."""
    import zarr

    store = array.store
    path = array.path
    if isinstance(store, zarr.storage.LocalStore):
        folder = os.path.abspath(store.root)
        while os.path.basename(folder) and is_store_folder(os.path.dirname(folder)):
            folder, leaf = os.path.split(folder)
            path = posixpath.join(leaf, path)
        store = zarr.storage.LocalStore(folder, read_only=True)
    if not path:
        return None
    try:
        return zarr.open_group(store, mode="r"), "/" + path.strip("/")
    except (FileNotFoundError, ValueError):  # a store need not have a group at its root
        return None


def adopt_array(array: Any, address: Address | None = None) -> Stored:
    """An array that was opened by itself, with the coordinates that its store has for it."""
    root, path = _place_in_store(array) or (None, "/")
    stored = _adopt(array, root, path, address)
    if root is None:
        return stored
    return dataclasses.replace(stored, older_dimensions=tuple(map(Dimension, _axis_names(array))))


def _adopt(array: Any, root: Any, path: str, address: Address | None) -> Stored:
    """An open array, unpacked and masked. It lies at `path` in the `root` group, if it has one."""
    name = str(address or "the Zarr array")
    attributes = _attributes(array)
    column = _ZarrColumn(array, name)
    if column.dtype.kind not in "biufc":
        raise InputError(f"{name} holds {column.dtype}, not numbers")
    conventions = conventions_of(attributes, column.dtype, name, default_fill=False)
    store_path = address.file if address else getattr(array.store, "root", None)
    files = (str(store_path),) if store_path else ()
    stored = Stored(decoded(column, conventions, name), address, files)

    if root is not None:
        indexes = anndata.indexes_of(root, path, column.shape, lambda index: _ZarrColumn(root[index], index))
        if indexes:
            return indexes.label(stored, attributes, store_path)
    folder = posixpath.dirname(path)
    find = functools.partial(_find_coordinate, root, folder)
    axis_names = _axis_names(array)
    dimensions = []
    for axis_name in axis_names:
        labels = functools.cache(functools.partial(_labels, find, axis_name))
        source = None if root is None else (store_path, folder, axis_name)
        dimensions.append(Dimension(axis_name, labels, source))
    group_attributes = {} if root is None else dict(_member(root, folder).attrs)
    frame = functools.partial(frame_of, axis_names or [None] * array.ndim, attributes, group_attributes, find)
    return stored.with_frame(dimensions, frame, find)


def _is_data(array: Any, leaf: str) -> bool:
    """Whether an array holds numbers, and is neither its dimension's coordinate nor the codes of categories."""
    is_anndatas_none = array.attrs.get("encoding-type") == "null"
    if np.dtype(array.dtype).kind not in "biufc" or is_anndatas_none:
        return False
    return _axis_names(array) != (leaf,) and "categories" not in array.attrs


def _contents_of(root: Any) -> Contents:
    members = {f"/{name}": member for name, member in root.members(max_depth=None)}
    data = []
    others: dict[str, NotData] = {}
    passed_over = {}
    coordinates = referred_to(root.attrs, "/")
    for name in sorted(members):  # a group comes before its members
        member = members[name]
        folder, leaf = posixpath.split(name)
        if is_internal(name) or folder in others:
            continue
        if _is_array(member):
            coordinates |= referred_to(member.attrs, folder)
            if _is_data(member, leaf):
                data.append(name)
            elif member.size > 1 and np.dtype(member.dtype).kind not in "biufc":
                passed_over[name] = NotData(f"holds {member.dtype}, not numbers")
        else:
            parts = {part for part in SPARSE_PARTS if f"{name}/{part}" in members}
            if encoding := group_encoding(member.attrs, parts):
                others[name] = encoding
    contents = Contents([name for name in data if name not in coordinates], others)
    return with_rivals(contents, lambda name: members[name].size, passed_over)


def _member(root: Any, name: str) -> Any:
    """The group or array at a path that starts with a slash, or None."""
    return root if name == "/" else root.get(name[1:])


def _adopt_member(root: Any, address: Address) -> Stored:
    """The array that an address names in an open store, or the store's default one."""
    path = address.file
    if _is_array(root):
        if address.dataset not in (None, "", "/", "d"):
            raise InputError(f"{path} is one Zarr array, and has no dataset {address.dataset}")
        return adopt_array(root, address=Address(path))

    name = address.dataset or _contents_of(root).default(path)
    name = "/" + name.strip("/")
    member = _member(root, name)
    if _is_array(member):
        return _adopt(member, root, name, Address(path, name))

    contents = _contents_of(root)
    if member is None:
        problem = "does not exist"
    elif name in contents.others:
        problem = contents.others[name].words
    else:
        problem = "is a group, not an array"
    raise InputError(f"{name} in {path} {problem}; {contents.list_data()}")


def open_zarr(address: Address, root_folder: str, stack: contextlib.ExitStack) -> Stored:
    """Open an array of the store that starts at `root_folder` within a folder or archive."""
    path = address.file
    zarr = require("zarr", f"reading the Zarr store {path}")
    if not hasattr(zarr.storage, "LocalStore"):
        raise InputError(f"reading {path} needs version 3 of the zarr package: pip install --upgrade zarr")
    try:
        store_type = zarr.storage.LocalStore if os.path.isdir(path) else zarr.storage.ZipStore
        store = store_type(path, read_only=True)
        root = zarr.open(store, mode="r", path=root_folder)
        stack.callback(store.close)
        return _adopt_member(root, address)
    except InputError:
        raise
    except Exception as error:
        raise unreadable(path, f"it is not a sound Zarr store ({error})") from error
