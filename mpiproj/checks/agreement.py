"""The check that all ranks were given the same problem."""

from typing import Any

from mpiproj.errors import InputError
from mpiproj.parallel.team import Team


def agree(team: Team, length: int, facts: dict[str, Any]) -> tuple[int, dict[str, Any]]:
    """The total length, and the facts that all ranks must share. None is no opinion. Collective."""

    def merge(a: tuple[int, dict], b: tuple[int, dict]) -> tuple[int, dict]:
        """For each fact, up to two of its values, each with a rank that has it."""
        views = {key: b[1].get(key, {}) | a[1].get(key, {}) for key in a[1].keys() | b[1].keys()}
        return a[0] + b[0], {key: dict(list(view.items())[-2:]) for key, view in views.items()}

    mine = {key: {value: team.rank} for key, value in facts.items() if value is not None}
    total, opinions = team.combine((length, mine), merge)
    for key in sorted(opinions):
        if len(opinions[key]) > 1:
            views = (
                f"rank {rank} has {value}"
                for value, rank in sorted(opinions[key].items(), key=lambda o: o[1])
            )
            raise InputError(f"the ranks disagree on the {key}: {' and '.join(views)}")
    return total, {key: next(iter(opinion)) for key, opinion in opinions.items()}
