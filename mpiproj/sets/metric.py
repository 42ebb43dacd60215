"""A set together with the metric of a call."""

import dataclasses
from typing import Any

from mpiproj.errors import InputError
from mpiproj.sets.base import ConvexSet, describe
from mpiproj.sets.description import Description


@dataclasses.dataclass(frozen=True, eq=False)
class _WithMetric(ConvexSet):
    onto: Any
    metric: Any

    def _describe(self) -> Description:
        onto = describe(self.onto)
        if onto.is_parity:
            raise InputError("the parity polytope takes no metric")
        return onto._replace(per_entry={**onto.per_entry, "metric": self.metric}, takes_complex=False)


def with_metric(onto: ConvexSet, metric: Any) -> ConvexSet:
    """A set that has the metric as one more parameter, so that it is laid out, read and recorded as weights are.

    Nothing is checked here, as a call does that on all ranks alike.
    """
    return onto if metric is None else _WithMetric(onto, metric)
