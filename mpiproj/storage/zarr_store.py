"""Zarr stores of versions 2 and 3, in a folder or a zip archive."""

import base64
import contextlib
import functools
import math
import os
import posixpath
import struct
import warnings
import zipfile
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpiproj.arrays.boxes import Box
from mpiproj.arrays.columns import Column, Converted, InMemory
from mpiproj.arrays.labels import Dimension
from mpiproj.errors import InputError, require
from mpiproj.storage.catalogue import Contents, describing, encoded_as, is_internal
from mpiproj.storage.conventions import conventions_of, decoded
from mpiproj.storage.coordinates import Coordinate, frame_of, labels_of
from mpiproj.storage.raw import unreadable
from mpiproj.storage.stored import Address, Stored

_MARKS = (".zarray", ".zgroup", "zarr.json")


def root_of(path: str) -> str | None:
    """Where a store starts within a folder or archive, or None if it holds none."""
    if os.path.isdir(path):
        return "" if any(os.path.exists(os.path.join(path, mark)) for mark in _MARKS) else None
    if not (os.path.isfile(path) and zipfile.is_zipfile(path)):
        return None
    with contextlib.suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        places = (posixpath.split(name) for name in archive.namelist())
        return min((folder for folder, leaf in places if leaf in _MARKS), key=len, default=None)
    return None


class _Chunks(Column):
    on_disk = compressed = True

    def __init__(self, array: Any, name: str) -> None:
        self.array, self.name, self.dtype = array, name, np.dtype(array.dtype)
        self.shape, self.size, self.chunks = (
            tuple(array.shape),
            math.prod(array.shape),
            tuple(array.chunks) or None,
        )

    def box(self, box: Box) -> NDArray:
        try:
            return np.asarray(self.array[box])
        except MemoryError:
            raise
        except Exception as error:  # each codec has its own
            raise unreadable(self.name, f"its data is corrupt ({error})") from error


def _names(array: Any) -> tuple[str | None, ...]:
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS") or ()
    return tuple(names) if len(names) == array.ndim else ()


def _attributes(array: Any) -> dict[str, Any]:
    """Zarr's own fill value masks nothing, but in version 2 xarray keeps _FillValue there. In 3 it encodes a float."""
    attributes, fill = dict(array.attrs), array.attrs.get("_FillValue")
    if (
        array.metadata.zarr_format == 2
        and "_ARRAY_DIMENSIONS" in attributes
        and array.metadata.fill_value is not None
    ):
        attributes.setdefault("_FillValue", array.metadata.fill_value)
    elif isinstance(fill, str) and fill.endswith("="):
        with contextlib.suppress(ValueError, struct.error):
            [attributes["_FillValue"]] = struct.unpack("<d", base64.standard_b64decode(fill))
    return attributes


def _coordinate(group: Any, name: str) -> Coordinate | None:
    array: Any = None if group is None else group.get(name)
    if not hasattr(array, "dtype") or len(_names(array)) != array.ndim:
        return None
    column: Column = _Chunks(array, name)
    attributes = {
        key: value for key, value in _attributes(array).items() if np.asarray(value).dtype.kind in "iufU"
    }
    if column.dtype.kind in "OSUT":
        column = InMemory(column.load().astype(object))
        attributes.pop("_FillValue", None)
    elif column.dtype.kind == "b":  # as xarray writes it to netCDF
        column, attributes = (
            Converted(column, lambda piece: piece.astype(np.int8), np.int8),
            {"dtype": "bool"},
        )
    elif "_FillValue" in attributes:
        attributes["_FillValue"] = np.asarray(attributes["_FillValue"]).astype(column.dtype)
    return Coordinate(_names(array), column, attributes) if column.dtype.kind in "iufO" else None  # type: ignore[arg-type]


def _labels(group: Any, name: str | None) -> NDArray | None:
    found = _coordinate(group, name) if name else None
    return labels_of(found) if found and found.dimensions == (name,) else None


def adopt(array: Any, group: Any = None, address: Address | None = None) -> Stored:
    """An open array. Its coordinates are looked for in the group that holds it."""
    name, attributes = str(address or "the Zarr array"), _attributes(array)
    column = _Chunks(array, name)
    if column.dtype.kind not in "biufc":
        raise InputError(f"{name} holds {column.dtype}, not numbers")
    dimensions = tuple(
        Dimension(each, functools.cache(functools.partial(_labels, group, each))) for each in _names(array)
    )
    around = {} if group is None else dict(group.attrs)
    frame = functools.partial(
        frame_of, _names(array), attributes, around, functools.partial(_coordinate, group)
    )
    conventions = conventions_of(attributes, column.dtype, name, False)
    folder = address.file if address else getattr(array.store, "root", None)
    return Stored(
        decoded(column, conventions, name), address, (str(folder),) if folder else (), dimensions, frame
    )


def _contents(root: Any) -> Contents:
    with warnings.catch_warnings(action="ignore"):  # of files that are not Zarr's
        members = {
            f"/{name}": member for name, member in sorted(root.members(max_depth=None), key=lambda m: m[0])
        }
    others, data, described = dict[str, str](), list[str](), describing(root.attrs, "/")
    for name, member in members.items():
        folder, leaf = posixpath.split(name)
        if is_internal(name) or folder in others:
            continue
        if not hasattr(member, "dtype"):
            parts = {part for part in ("data", "indices", "indptr") if f"{name}/{part}" in members}
            others |= {name: what} if (what := encoded_as(member.attrs, parts)) else {}
            continue
        described |= describing(member.attrs, folder)
        if (
            np.dtype(member.dtype).kind in "biufc"
            and _names(member) != (leaf,)
            and "categories" not in member.attrs
        ):
            data.append(name)
    return Contents([name for name in data if name not in described], others)


def open_zarr(address: Address, start: str, stack: contextlib.ExitStack) -> Stored:
    """Open an array of the store that starts at this place within a folder or archive."""
    path, zarr = address.file, require("zarr", f"reading the Zarr store {address.file}")
    if not hasattr(zarr.storage, "LocalStore"):
        raise InputError(f"reading {path} needs version 3 of the zarr package: pip install --upgrade zarr")
    try:
        kind = zarr.storage.LocalStore if os.path.isdir(path) else zarr.storage.ZipStore
        store = kind(path, read_only=True)
        root = zarr.open(store, mode="r", path=start)
        stack.callback(store.close)
        if hasattr(root, "dtype"):
            if address.dataset not in (None, "", "/", "d"):
                raise InputError(f"{path} is one Zarr array, and has no dataset {address.dataset}")
            return adopt(root, None, Address(path))
        name = "/" + (address.dataset or _contents(root).default(path)).strip("/")
        array, folder = root.get(name[1:]) if name[1:] else root, posixpath.dirname(name)[1:]
        if not hasattr(array, "dtype"):
            contents = _contents(root)
            what = (
                "does not exist" if array is None else contents.others.get(name, "is a group, not an array")
            )
            raise InputError(f"{name} in {path} {what}; {contents._replace(others={})}")
        return adopt(array, root[folder] if folder else root, Address(path, name))
    except InputError:
        raise
    except Exception as error:
        raise unreadable(path, f"it is not a sound Zarr store ({error})") from error
