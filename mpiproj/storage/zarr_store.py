"""Zarr stores of versions 2 and 3, in a folder or a zip archive.

zarr is optional, so its arrays and groups have the type `Any` here.
"""

import base64
import contextlib
import functools
import math
import os
import posixpath
import struct
import zipfile
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.boxes import Box
from mpiproj.arrays.columns import Column, Converted, InMemory
from mpiproj.arrays.labels import Dimension
from mpiproj.errors import InputError, require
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
from mpiproj.storage.coordinates import Coordinate, frame_of, labels_of
from mpiproj.storage.raw import unreadable
from mpiproj.storage.stored import Address, Stored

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
    return tuple(names) if len(names) == array.ndim else ()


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


def _find_coordinate(group: Any, name: str) -> Coordinate | None:
    """A member of a group, if it has dimensions, in a form that an HDF5 result can hold."""
    if group is None:
        return None
    array = group.get(name)
    if not _is_array(array):
        return None
    dimensions = _axis_names(array)
    if len(dimensions) != array.ndim:
        return None

    column = _ZarrColumn(array, name)
    attributes = {
        key: value for key, value in _attributes(array).items() if np.asarray(value).dtype.kind in "iufU"
    }
    if column.dtype.kind in "OSUT":
        attributes.pop("_FillValue", None)
        return Coordinate(dimensions, InMemory(column.load().astype(object)), attributes)
    if column.dtype.kind == "b":  # as xarray writes it to netCDF
        as_bytes = Converted(column, lambda piece: piece.astype(np.int8), np.int8)
        return Coordinate(dimensions, as_bytes, {"dtype": "bool"})
    if column.dtype.kind not in "iuf":
        return None
    if "_FillValue" in attributes:
        attributes["_FillValue"] = np.asarray(attributes["_FillValue"]).astype(column.dtype)
    return Coordinate(dimensions, column, attributes)


def _labels(group: Any, dimension: str | None) -> NDArray | None:
    coordinate = _find_coordinate(group, dimension) if dimension else None
    if coordinate is None or coordinate.dimensions != (dimension,):
        return None
    return labels_of(coordinate)


def adopt_array(array: Any, group: Any = None, address: Address | None = None) -> Stored:
    """An open array, unpacked and masked. Its coordinates are looked for in the group that holds it."""
    name = str(address or "the Zarr array")
    attributes = _attributes(array)
    column = _ZarrColumn(array, name)
    if column.dtype.kind not in "biufc":
        raise InputError(f"{name} holds {column.dtype}, not numbers")
    conventions = conventions_of(attributes, column.dtype, name, default_fill=False)

    axis_names = _axis_names(array)
    dimensions = tuple(
        Dimension(axis_name, labels=functools.cache(functools.partial(_labels, group, axis_name)))
        for axis_name in axis_names
    )
    group_attributes = {} if group is None else dict(group.attrs)
    find = functools.partial(_find_coordinate, group)
    frame = functools.partial(frame_of, axis_names, attributes, group_attributes, find)

    store_path = address.file if address else getattr(array.store, "root", None)
    files = (str(store_path),) if store_path else ()
    return Stored(decoded(column, conventions, name), address, files, dimensions, frame)


def _is_data(array: Any, leaf: str) -> bool:
    """Whether an array holds numbers, and is neither its dimension's coordinate nor the codes of categories."""
    if np.dtype(array.dtype).kind not in "biufc":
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
        group = _member(root, posixpath.dirname(name))
        return adopt_array(member, group, Address(path, name))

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
