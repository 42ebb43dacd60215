"""The axes of the arrays in an AnnData file or store, which the indexes of its tables `obs` and `var` label."""

import dataclasses
import functools
import posixpath
import re
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

from mpiproj.arrays.boxes import Shape
from mpiproj.arrays.columns import Column
from mpiproj.arrays.labels import Dimension
from mpiproj.storage.conventions import text_attribute
from mpiproj.storage.coordinates import Coordinate, as_words, frame_of, labels_of
from mpiproj.storage.stored import Stored

_TABLES = {
    "raw/X": ("obs", "raw/var"),
    "raw/var/[^/]+": ("raw/var",),
    "X|layers/[^/]+": ("obs", "var"),
    "obs/[^/]+": ("obs",),
    "var/[^/]+": ("var",),
    "obsm/[^/]+": ("obs", None),
    "varm/[^/]+": ("var", None),
    "obsm/[^/]+/[^/]+": ("obs",),
    "varm/[^/]+/[^/]+": ("var",),
}
"""By an array's path: the table whose index labels each of its axes."""


class Indexes(NamedTuple):
    """The axes of an array, with the paths of their indexes."""

    names: tuple[str | None, ...]
    paths: dict[str, str]
    open_index: Callable[[str], Column]

    def find(self, name: str) -> Coordinate | None:
        if name not in self.paths:
            return None
        index = self.open_index(self.paths[name])
        return Coordinate((name,), index if index.dtype.kind in "iuf" else as_words(index), attributes={})

    def label(self, stored: Stored, attributes: Mapping[str, Any], file: Hashable) -> Stored:
        """An open array that has these attributes, with its axes."""
        frame = functools.partial(frame_of, self.names, attributes, {}, self.find)
        return dataclasses.replace(stored, dimensions=self.dimensions(file), frame=frame, older_dimensions=())

    def dimensions(self, file: Hashable) -> tuple[Dimension, ...]:
        """`file` stands for what holds the array, or is None."""

        def dimension(name: str | None) -> Dimension:
            if name is None:
                return Dimension()
            labels = functools.cache(lambda: labels_of(self.find(name)))
            return Dimension(name, labels, source=file and (file, self.paths[name]))

        return tuple(map(dimension, self.names))


def _index_path(root: Any, table_path: str, length: int) -> str | None:
    table = root.get(table_path)
    leaf = "" if table is None else text_attribute(table.attrs, "_index")
    if not leaf:
        return None
    # An index that may have missing names is a group, of values and a mask.
    for path in (f"{table_path}/{leaf}", f"{table_path}/{leaf}/values"):
        if getattr(root.get(path), "shape", None) == (length,):
            return path
    return None


def indexes_of(root: Any, path: str, shape: Shape, open_index: Callable[[str], Column]) -> Indexes | None:
    """The indexes that label the array at a path, if it is AnnData's. `root` is a group of h5py or of zarr."""
    for pattern, tables in _TABLES.items():
        match = re.fullmatch(f"/?(.*/)?({pattern})", path)
        if not match or len(tables) != len(shape):
            continue
        folder = (match[1] or "").lstrip("/")  # a file may hold several, as MuData's does
        names = tuple(table and posixpath.basename(table) for table in tables)
        paths = {}
        for name, table, length in zip(names, tables, shape, strict=True):
            if name and (index_path := _index_path(root, f"{folder}{table}", length)):
                paths[name] = index_path
        if paths.keys() == set(names) - {None}:
            return Indexes(names, paths, open_index)
    return None
