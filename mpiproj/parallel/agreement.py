"""The check that all ranks were given the same problem."""

import functools
import hashlib
from typing import Any

from mpiproj.errors import InputError
from mpiproj.parallel.team import Team


@functools.lru_cache(256)
def _digest(facts: tuple[Any, ...]) -> float:
    """48 bits, which a float holds."""
    return float(int.from_bytes(hashlib.blake2b(ascii(facts).encode(), digest_size=6).digest()))


def agree(team: Team, facts: dict[str, Any], *numbers: float) -> list[list[float]]:
    """Check that all ranks have the same facts, and list all ranks' values of each number. Collective."""
    digests, *others = team.meet(_digest(tuple(facts.values())), *numbers)
    if digests.count(digests[0]) != len(digests):
        refuse_disagreement(team, facts)
    return others


def refuse_disagreement(team: Team, facts: dict[str, Any]) -> None:
    """Raise for the first fact on which ranks differ; a rank that lacks it has no opinion. Collective."""

    def merge(a: dict, b: dict) -> dict:
        """For each fact, up to two of its values, each with a rank that has it."""
        views = {key: b.get(key, {}) | a.get(key, {}) for key in a.keys() | b.keys()}
        return {key: dict(list(view.items())[-2:]) for key, view in views.items()}

    opinions = team.combine({key: {value: team.rank} for key, value in facts.items()}, merge)
    for key in sorted(opinions):
        if len(opinions[key]) > 1:
            views = (
                f"rank {rank} has {value}"
                for value, rank in sorted(opinions[key].items(), key=lambda o: o[1])
            )
            raise InputError(f"the ranks disagree on the {key}: {' and '.join(views)}")
