"""What the objects of an HDF5 file are, and which of them is meant when no dataset is named."""

import contextlib
import posixpath
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import h5py
import numpy as np

from mpiproj.errors import InputError
from mpiproj.storage import netcdf
from mpiproj.storage.conventions import text
from mpiproj.storage.hdf5 import HDF5_ERRORS

_MATLAB_NUMBERS = {"", "double", "single", "logical"} | {
    f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)
}
_REFERRING = ("coordinates", "bounds", "climatology", "grid_mapping")
"""The attributes by which the CF conventions name variables that only describe another."""

_MOST_LISTED = 60


class Contents(NamedTuple):
    """The arrays of data in a file, and what else it has that a user may be looking for: each with what it is."""

    data: list[str]
    others: dict[str, str]

    def __str__(self) -> str:
        more = f", and {len(self.data) - _MOST_LISTED} more" * (len(self.data) > _MOST_LISTED)
        listed = f"its numeric datasets are {', '.join(self.data[:_MOST_LISTED])}{more}"
        others = [f"{name} {what}" for name, what in list(self.others.items())[:3]]
        return "; ".join([listed if self.data else "it has no numeric dataset that holds data", *others])

    def default(self, path: str) -> str:
        """The only array of data, or else d. What cannot be read, such as a sparse matrix, may be the data too."""
        if "/d" in self.data:
            return "/d"
        if len(self.data) == 1 and not any(
            "sparse" in what or "pickled" in what or "link" in what for what in self.others.values()
        ):
            return self.data[0]
        raise InputError(
            f"choose a dataset of {path} with --dataset; {self}" if self.data else f"{path}: {self}"
        )


def is_internal(name: str) -> bool:
    """Whether a path leads into MATLAB's cells, PyTables' indexes, or the levels of AnnData's categories."""
    return bool(re.search(r"/(#refs#|#subsystem#|_i_[^/]*/|__categories/)", name))


def encoded_as(attributes: Mapping[str, Any], members: set[str]) -> str | None:
    """What a group is, if its members are the parts of one array."""
    kind = text(attributes, "encoding-type")
    if "MATLAB_sparse" in attributes:
        return "is a MATLAB sparse matrix; save it with full()"
    if {"data", "indices", "indptr"} <= members:
        return "is a sparse matrix; save it as a dense array, with toarray()"
    if kind == "categorical" or kind.startswith("nullable"):
        return f"is an AnnData {kind} column; save it as floats"
    if text(attributes, "pandas_type").endswith("_table"):
        return "is a pandas table, whose rows are records; save it with format='fixed'"
    return None


def describing(attributes: Mapping[str, Any], folder: str) -> set[str]:
    """The paths of the variables that these attributes name as coordinates and the like."""
    words = (
        " ".join(text(attributes, key) for key in _REFERRING if key in attributes).replace(":", " ").split()
    )
    return {posixpath.normpath(posixpath.join(folder, word)) for word in words}


def is_complex_pair(dtype: np.dtype) -> bool:
    names = tuple(name.lower() for name in dtype.names or ())
    return names in (("real", "imag"), ("re", "im"), ("r", "i")) and all(
        dtype[k].kind in "iuf" for k in (0, 1)
    )


def objection(item: object) -> str | None:
    """Why an object of a file is not an array of numbers."""
    if not isinstance(item, h5py.Dataset):
        what = isinstance(item, h5py.Group) and encoded_as(item.attrs, set(item))
        return what or "is a group, not a dataset"
    try:
        dtype = item.dtype
    except (ValueError, TypeError):
        return f"has a {8 * item.id.get_type().get_size()}-bit type whose precision NumPy cannot represent"
    kind = text(item.attrs, "MATLAB_class")
    if item.attrs.get("MATLAB_empty", 0):
        return "is an empty MATLAB array"
    if kind not in _MATLAB_NUMBERS:
        return (
            "is MATLAB text, not numbers"
            if kind in ("char", "string")
            else f"is a MATLAB {kind}, not numbers"
        )
    if netcdf.is_bare_dimension(item):
        return "is a netCDF dimension, which has no values"
    if text(item.attrs, "PSEUDOATOM") == "object":
        return "holds pickled Python objects, not numbers; save it after astype(float)"
    if dtype.kind not in "biufc" and not is_complex_pair(dtype):
        return f"holds {'text' if h5py.check_string_dtype(dtype) else 'records' if dtype.names else dtype}, not numbers"
    return "is empty" if item.shape is None else None


def _role(dataset: h5py.Dataset, name: str) -> str | None:
    """What a dataset of numbers is, if it is not data."""
    folder, leaf = posixpath.split(name)
    around = dataset.file[folder].attrs if folder in dataset.file else {}
    if netcdf.is_coordinate(dataset) and ("REFERENCE_LIST" in dataset.attrs or netcdf.is_netcdf(dataset)):
        return "is a coordinate"
    if leaf == text(around, "_index") or ("pandas_type" in around and not leaf.endswith("values")):
        return "is an index"
    if "pandas_type" in around and "value_type" in dataset.attrs:
        return "holds dates or no rows"
    return "holds the codes of categories" if "categories" in dataset.attrs and "_index" in around else None


def contents_of(file: h5py.File) -> Contents:
    """Each object counts once, by a hard link if it has one."""
    links: list[str] = []
    file.visit_links(lambda link: links.append(link) if isinstance(link, str) else None)  # else not UTF-8
    data, seen, described = list[str](), set[Any](), describing(file.attrs, "/")
    unreadable, minor = dict[str, str](), dict[str, str]()
    # A group comes before its members.
    for link in sorted(links, key=lambda link: not isinstance(file.get(link, getlink=True), h5py.HardLink)):
        name = f"/{link}"
        with contextlib.suppress(*HDF5_ERRORS):
            if is_internal(name) or posixpath.dirname(name) in unreadable or (item := file[link]) in seen:
                continue
            seen.add(item)
            described |= describing(
                item.attrs, name if isinstance(item, h5py.Group) else posixpath.dirname(name)
            )
            if isinstance(item, h5py.Group):
                unreadable |= {name: what} if (what := encoded_as(item.attrs, set(item))) else {}
            elif what := objection(item):
                unreadable |= {name: what} if "pickled" in what else {}
            elif what := _role(item, name):
                minor[name] = what
            else:
                data.append(name)
    # Outside netCDF, an attribute such as "bounds" may mean anything.
    minor |= {name: "is a coordinate" for name in data if name in described and netcdf.is_netcdf(file[name])}
    if "d" in links and file.get("d") is None:
        unreadable["/d"] = "is a link whose target is missing"
    data = sorted(name for name in data if name not in minor)
    return Contents(data, unreadable | ({} if data or unreadable else minor))


def find(file: h5py.File, path: str, name: str | None) -> tuple[h5py.Dataset, str]:
    """A dataset of numbers, and its full name."""
    if name is None:
        contents, lone = contents_of(file), next(iter(file), None) if len(file) == 1 else "d"
        if not (contents.data or contents.others) and lone in file:  # its own fault is the best message
            return find(file, path, lone)
        is_alias = "d" in file and any(file.get("d") == file[each] for each in contents.data)
        name = "/d" if is_alias and len(contents.data) > 1 else contents.default(path)
    try:
        item = file[name]
    except HDF5_ERRORS as error:
        link = None
        with contextlib.suppress(*HDF5_ERRORS):
            link = file.get(name, getlink=True)
        if isinstance(link, h5py.SoftLink | h5py.ExternalLink):
            target = f"{link.path} in {link.filename}" if isinstance(link, h5py.ExternalLink) else link.path
            raise InputError(
                f"{name} in {path} is a link to {target}, which is missing or unreadable"
            ) from error
        if link is not None:
            raise
        raise InputError(f"{path} has no dataset {name}; {contents_of(file)}") from error
    if what := objection(item):
        others = "" if isinstance(item, h5py.Dataset) else f"; {contents_of(file)._replace(others={})}"
        raise InputError(f"{name} in {path} {what}{others}")
    return item, "/" + name.lstrip("/")
