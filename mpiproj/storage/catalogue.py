"""What the objects of an HDF5 file are, and which of them is meant when no dataset is named."""

import contextlib
import posixpath
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import h5py

from mpiproj.errors import InputError
from mpiproj.storage import netcdf
from mpiproj.storage.conventions import is_complex_pair, text_attribute
from mpiproj.storage.hdf5 import HDF5_ERRORS
from mpiproj.storage.raw import unreadable

_MATLAB_NUMBERS = re.compile(r"double|single|logical|u?int(8|16|32|64)")

_INTERNAL = re.compile(r"/(#refs#|#subsystem#|_i_[^/]*/|__categories/)")

_REFERRING = ("coordinates", "bounds", "climatology", "grid_mapping")
"""The attributes by which the CF conventions name variables that only describe another."""

SPARSE_PARTS = frozenset({"data", "indices", "indptr"})
"""The members of a group that is a sparse matrix."""

_MOST_DATA_LISTED = 60
_MOST_OTHERS_LISTED = 3


class NotData(NamedTuple):
    """Why an object of a file is not taken as an array of data."""

    words: str
    """What a message says after the object's name."""
    may_be_meant: bool = False
    """Whether it may be the user's data all the same, so that no other array is chosen in its place."""


_COORDINATE = NotData("is a coordinate")


class Contents(NamedTuple):
    """The arrays of data in a file, and what else it has that a user may be looking for."""

    data: list[str]
    others: dict[str, NotData]

    def list_data(self) -> str:
        """The arrays of data, in words for a message."""
        if not self.data:
            return "it has no numeric dataset that holds data"
        words = f"its numeric datasets are {', '.join(self.data[:_MOST_DATA_LISTED])}"
        if len(self.data) > _MOST_DATA_LISTED:
            words += f", and {len(self.data) - _MOST_DATA_LISTED} more"
        return words

    def list_all(self) -> str:
        """The arrays of data and the first few other objects, in words for a message."""
        others = [f"{name} {reason.words}" for name, reason in self.others.items()]
        return "; ".join([self.list_data(), *others[:_MOST_OTHERS_LISTED]])

    def default(self, path: str) -> str:
        """The only array of data, or else d. What cannot be read, such as a sparse matrix, may be the data too."""
        if not self.data:
            raise InputError(f"{path}: {self.list_all()}")
        if "/d" in self.data:
            return "/d"
        if len(self.data) > 1 or any(reason.may_be_meant for reason in self.others.values()):
            raise InputError(f"choose a dataset of {path} with --dataset; {self.list_all()}")
        return self.data[0]


def with_rivals(
    contents: Contents, size_of: Callable[[str], int], passed_over: dict[str, NotData]
) -> Contents:
    """A lone number, such as a counter of steps, is not taken for the data while any array has been passed over."""
    if len(contents.data) != 1 or size_of(contents.data[0]) > 1:
        return contents
    rivals = {name: reason._replace(may_be_meant=True) for name, reason in passed_over.items()}
    return Contents(contents.data, contents.others | rivals)


def is_internal(name: str) -> bool:
    """Whether a path leads into MATLAB's cells, PyTables' indexes, or the levels of AnnData's categories."""
    return bool(_INTERNAL.search(name))


def group_encoding(attributes: Mapping[str, Any], members: set[str]) -> NotData | None:
    """What a group is, if its members are the parts of one array."""
    encoding = text_attribute(attributes, "encoding-type")
    if "MATLAB_sparse" in attributes:
        return NotData("is a MATLAB sparse matrix; save it with full()", may_be_meant=True)
    if members >= SPARSE_PARTS:
        return NotData("is a sparse matrix; save it as a dense array, with toarray()", may_be_meant=True)
    if encoding == "categorical" or encoding.startswith("nullable"):
        return NotData(f"is an AnnData {encoding} column; save it as floats")
    if text_attribute(attributes, "pandas_type").endswith("_table"):
        return NotData("is a pandas table, whose rows are records; save it with format='fixed'")
    return None


def referred_to(attributes: Mapping[str, Any], folder: str) -> set[str]:
    """The paths of the variables that these attributes name as coordinates and the like."""
    listed = " ".join(text_attribute(attributes, key) for key in _REFERRING if key in attributes)
    names = listed.replace(":", " ").split()  # a grid mapping may be written as "crs: x y"
    return {posixpath.normpath(posixpath.join(folder, name)) for name in names}


def objection_to(item: object) -> NotData | None:
    """Why an object of a file is not an array of numbers, or None if it is one."""
    if isinstance(item, h5py.Dataset):
        return _objection_to_dataset(item)
    encoding = group_encoding(item.attrs, set(item)) if isinstance(item, h5py.Group) else None
    return encoding or NotData("is a group, not a dataset")


def _objection_to_dataset(dataset: h5py.Dataset) -> NotData | None:
    try:
        dtype = dataset.dtype
    except (ValueError, TypeError):
        bits = 8 * dataset.id.get_type().get_size()
        return NotData(f"has a {bits}-bit type whose precision NumPy cannot represent", may_be_meant=True)

    # These are stored as numbers, which would read without an error and mean nothing.
    matlab_class = text_attribute(dataset.attrs, "MATLAB_class")
    if dataset.attrs.get("MATLAB_empty", 0):
        return NotData("is an empty MATLAB array")
    if matlab_class in ("char", "string"):
        return NotData("is MATLAB text, not numbers")
    if matlab_class and not _MATLAB_NUMBERS.fullmatch(matlab_class):
        return NotData(f"is a MATLAB {matlab_class}, not numbers")
    if netcdf.is_bare_dimension(dataset):
        return NotData("is a netCDF dimension, which has no values")

    if text_attribute(dataset.attrs, "PSEUDOATOM") == "object":
        return NotData(
            "holds pickled Python objects, not numbers; save it after astype(float)", may_be_meant=True
        )
    if dtype.kind not in "biufc" and not is_complex_pair(dtype):
        if h5py.check_string_dtype(dtype):
            return NotData("holds text, not numbers")
        if dtype.names:
            return NotData("holds records, not numbers")
        # HDF5 has no bfloat16, so arrays of it are saved as opaque bytes.
        is_opaque_array = dtype.kind == "V" and dataset.ndim > 0
        return NotData(f"holds {dtype}, not numbers", may_be_meant=is_opaque_array)
    if dataset.shape is None:
        return NotData("is empty")
    return None


def _supporting_role(dataset: h5py.Dataset, name: str) -> NotData | None:
    """What a dataset of numbers is, if it only supports the data."""
    folder, leaf = posixpath.split(name)
    group_attributes = dataset.file[folder].attrs if folder in dataset.file else {}
    if netcdf.is_coordinate(dataset) and ("REFERENCE_LIST" in dataset.attrs or netcdf.is_netcdf(dataset)):
        return _COORDINATE
    if leaf == text_attribute(group_attributes, "_index"):  # AnnData's
        return NotData("is an index")
    if "pandas_type" in group_attributes:
        if not leaf.endswith("values"):
            return NotData("is an index")
        if "value_type" in dataset.attrs:
            return NotData("holds dates or no rows")
    if "categories" in dataset.attrs and "_index" in group_attributes:
        return NotData("holds the codes of categories")
    return None


def _links_in(file: h5py.File) -> list[str]:
    """The path of each link, with the hard ones first. Among those, a group comes before its members."""
    links: list[str | bytes] = []
    file.visit_links(links.append)

    def is_indirect(link: str) -> bool:
        return not isinstance(file.get(link, getlink=True), h5py.HardLink)

    # h5py gives bytes for a name that is not UTF-8.
    return sorted((link for link in links if isinstance(link, str)), key=is_indirect)


class _Inventory:
    """The objects of a file by kind, as far as they have been added."""

    def __init__(self, file: h5py.File) -> None:
        self.file = file
        self.data: list[str] = []
        self.unreadable: dict[str, NotData] = {}
        self.supporting: dict[str, NotData] = {}
        self.passed_over: dict[str, NotData] = {}
        """Arrays that are not numbers, and objects that do not open."""
        self.referred_to = referred_to(file.attrs, "/")
        self._seen: set[h5py.HLObject] = set()

    def add(self, link: str) -> None:
        name = f"/{link}"
        folder = posixpath.dirname(name)
        if is_internal(name) or folder in self.unreadable:
            return
        item = self.file[link]
        if item in self._seen:
            return
        self._seen.add(item)

        if isinstance(item, h5py.Group):
            self.referred_to |= referred_to(item.attrs, name)
            if encoding := group_encoding(item.attrs, set(item)):
                self.unreadable[name] = encoding
            return
        self.referred_to |= referred_to(item.attrs, folder)
        if objection := objection_to(item):
            if objection.may_be_meant:
                self.unreadable[name] = objection
            elif isinstance(item, h5py.Dataset) and item.shape and item.size > 1:
                self.passed_over[name] = objection
        elif role := _supporting_role(item, name):
            self.supporting[name] = role
        else:
            self.data.append(name)


def _contents_of(file: h5py.File) -> Contents:
    """What a file holds. Each object counts once, by a hard link if it has one."""
    links = _links_in(file)
    inventory = _Inventory(file)
    for link in links:
        try:
            inventory.add(link)
        except HDF5_ERRORS:  # one broken object must not hide the others
            inventory.passed_over[f"/{link}"] = NotData("is corrupt, or a link whose target is missing")

    data = []
    for name in inventory.data:
        # Outside netCDF, an attribute such as "bounds" may mean anything.
        if name in inventory.referred_to and netcdf.is_netcdf(file[name]):
            inventory.supporting[name] = _COORDINATE
        else:
            data.append(name)
    if "d" in links and file.get("d") is None:
        inventory.unreadable["/d"] = NotData("is a link whose target is missing", may_be_meant=True)

    if data or inventory.unreadable:
        contents = Contents(sorted(data), inventory.unreadable)
        return with_rivals(contents, lambda name: file[name].size, inventory.passed_over)
    return Contents([], inventory.supporting)


def _default_name(file: h5py.File, path: str) -> str:
    """The dataset that is meant when none is named."""
    contents = _contents_of(file)
    if not contents.data and not contents.others:
        # The file's only object, or else d, is then refused for what it is.
        members = list(file)
        name = members[0] if len(members) == 1 else "d"
        if name in file:
            return name
    if len(contents.data) > 1 and "d" in file:
        # If d is a second link to a dataset, that is listed under its other name.
        d = file.get("d")
        if any(d == file[name] for name in contents.data):
            return "/d"
    return contents.default(path)


def _has_link(file: h5py.File, name: str) -> bool:
    with contextlib.suppress(*HDF5_ERRORS):  # as for a name that is not UTF-8
        return name in file
    return False


def find_dataset(file: h5py.File, path: str, name: str | None) -> tuple[h5py.Dataset, str]:
    """The dataset of numbers with this name, or the default one, and its full name. `path` is for messages."""
    if name is None:
        name = _default_name(file, path)
    try:
        item = file[name]
    except HDF5_ERRORS as error:
        if not _has_link(file, name):
            raise InputError(f"{path} has no dataset {name}; {_contents_of(file).list_all()}") from error
        cause = f"it is corrupt, or a link whose target is missing ({error})"
        raise unreadable(f"{name} in {path}", cause) from error
    if objection := objection_to(item):
        message = f"{name} in {path} {objection.words}"
        if not isinstance(item, h5py.Dataset):
            message += f"; {_contents_of(file).list_data()}"
        raise InputError(message)
    return item, "/" + name.lstrip("/")
