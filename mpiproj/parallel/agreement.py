"""The check that all ranks were given the same problem."""

import contextlib
import functools
import hashlib
from collections.abc import Iterator
from typing import Any

from mpiproj.errors import InputError, OutOfStepError
from mpiproj.parallel.team import Team

_Opinions = dict[str, dict[Any, int]]
"""For each fact, some of its values, each with a rank that has it."""


@functools.lru_cache(256)
def digest_of(facts: tuple[Any, ...]) -> float:
    """48 bits, which a float holds."""
    digest = hashlib.blake2b(ascii(facts).encode(), digest_size=6).digest()
    return float(int.from_bytes(digest))


@contextlib.contextmanager
def agreeing(team: Team, facts: dict[str, Any]) -> Iterator[None]:
    """Check that all ranks have the same facts, by the first collective inside this context."""
    # Only a digest travels, so that nothing is pickled unless the ranks differ.
    team.assume(digest_of(tuple(facts.values())))
    try:
        yield
    except OutOfStepError:
        refuse_disagreement(team, facts)
        raise


def agree(team: Team, facts: dict[str, Any]) -> None:
    """Check that all ranks have the same facts. Collective."""
    with agreeing(team, facts):
        team.check()


def _merge(lower_ranks: _Opinions, higher_ranks: _Opinions) -> _Opinions:
    """Two values of a fact are enough to show that ranks differ, so no more are kept."""
    merged = {}
    for fact in lower_ranks.keys() | higher_ranks.keys():
        values = higher_ranks.get(fact, {}) | lower_ranks.get(fact, {})
        merged[fact] = dict(list(values.items())[-2:])
    return merged


def refuse_disagreement(team: Team, facts: dict[str, Any]) -> None:
    """Raise for the first fact on which ranks differ; a rank that lacks it has no opinion. Collective."""
    team.assume(0.0)
    opinions = team.combine({fact: {value: team.rank} for fact, value in facts.items()}, _merge)
    for fact in sorted(opinions):
        if len(opinions[fact]) > 1:
            by_rank = {rank: value for value, rank in opinions[fact].items()}
            views = " and ".join(f"rank {rank} has {by_rank[rank]}" for rank in sorted(by_rank))
            raise InputError(f"the ranks disagree on the {fact}: {views}")
