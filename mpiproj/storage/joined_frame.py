"""Which coordinates an array has that is joined from many files."""

from collections.abc import Sequence

from numpy.typing import NDArray

from mpiproj.arrays.columns import Column
from mpiproj.arrays.labels import Context
from mpiproj.errors import warn
from mpiproj.parallel.team import Team
from mpiproj.storage.coordinates import Coordinate, Frame, Unusable
from mpiproj.storage.input_files import InputFiles, Part, repeated_along
from mpiproj.storage.joined_coordinates import joined_coordinate, joined_label_column, joined_labels
from mpiproj.storage.matching import Model


def _warn_of_loss(name: str, why: str) -> None:
    warn(f"the inputs' coordinate {name} cannot be joined, as {why}, and is left out")


class JoinedFrame:
    """The coordinates of the joined array."""

    def __init__(self, inputs: InputFiles, model: Model, parts: Sequence[Part], team: Team) -> None:
        assert model.axis is not None
        self.inputs = inputs
        self.first = model.frame
        self.dimension = model.joined or ""
        self.lengths = [part.shape[model.axis] for part in parts]
        self.parts = parts
        self.team = team
        self.differing = frozenset().union(*(part.comparison.differing for part in parts))

    def warn_of_differences(self) -> None:
        """These may mean that the files were not meant to be joined so, whatever the result holds."""
        edges = {name for coordinate in self.first.coordinates.values() for name in coordinate.bounds}
        for name in sorted(self.differing):
            if not self.first.is_scalar(self.first.coordinates[name]):
                _warn_of_loss(name, "it differs between them")
            elif self.inputs.new_axis is None and name not in edges:
                warn(
                    f"the inputs differ in their scalar coordinate {name}, which is repeated along {self.dimension}; "
                    f"to join them along a new axis instead, pass --stack {name}"
                )

    def _along(self, name: str) -> list[Coordinate] | None:
        """Each file's part of a coordinate that changes along the joined axis, or None unless all have one."""
        first = self.first.coordinates[name]
        found = []
        for part, length in zip(self.parts, self.lengths, strict=True):
            if name not in part.coordinate_names:
                return None
            coordinate = part.coordinates.get(name, first if self.first.is_scalar(first) else None)
            if coordinate is None:
                return None
            if self.dimension not in coordinate.dimensions:
                coordinate = repeated_along(coordinate, self.dimension, length)
            if coordinate.column.shape[coordinate.dimensions.index(self.dimension)] != length:
                return None
            found.append(coordinate)
        return found

    def labels(self) -> NDArray | Column | None:
        """Of the joined dimension."""
        parts = self._along(self.dimension) if self.dimension in self.first.coordinates else None
        if parts is not None:
            return joined_labels(parts)
        if any(self.dimension in part.coordinate_names for part in self.parts):
            warn(f"only some of the inputs have the coordinate {self.dimension}, so it is paired by position")
        return None

    def context(self) -> Context:
        """Of the joined dimension."""
        units, in_first = self.first.context_of(self.dimension)
        along = {name: self._along(name) for name in in_first}
        return Context(units, {name: joined_label_column(parts) for name, parts in along.items() if parts})

    def _family(self, name: str) -> list[Coordinate]:
        """All parts of a coordinate and of the edges of its cells, which must count time in one way."""
        for parent, coordinate in self.first.coordinates.items():
            if name in coordinate.bounds:
                name = parent
        members = [name, *self.first.coordinates[name].bounds]
        return [
            part
            for member in members
            if member in self.first.coordinates
            for part in self._along(member) or ()
        ]

    def _coordinate(self, name: str) -> Coordinate | Unusable:
        """Collective."""
        is_in_all = all(name in part.coordinate_names for part in self.parts)
        if not is_in_all or name not in self.first.coordinates:
            return Unusable("some of them lack it")
        first = self.first.coordinates[name]
        if self.dimension not in first.dimensions and name not in self.differing:
            return first
        parts = self._along(name)
        if parts is None:
            return Unusable("it does not span the joined dimension in all of them")
        return joined_coordinate(parts, self.dimension, self._family(name), self.team)

    def frame(self) -> Frame:
        """Collective."""
        later_names = frozenset().union(*(part.coordinate_names for part in self.parts))
        coordinates = {}
        for name in dict.fromkeys([*self.first.coordinates, *sorted(later_names)]):
            if name in self.differing and not self.first.is_scalar(self.first.coordinates[name]):
                continue  # that has been said
            coordinate = self._coordinate(name)
            if isinstance(coordinate, Unusable):
                _warn_of_loss(name, coordinate.why)
            else:
                coordinates[name] = coordinate
        attributes = dict(self.first.attributes)
        if len({part.units for part in self.parts} - {""}) > 1:
            attributes.pop("units", None)
        return self.first._replace(coordinates=coordinates, attributes=attributes)
