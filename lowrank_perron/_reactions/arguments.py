"""Checking the arguments that name a network's species."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from typing import Any

from .._validation import check_count
from .reaction import LARGEST_COUNT


def check_counts(counts: Any, name: str) -> dict[str, int]:
    """Return a dict from species to whole counts. None is an empty one."""
    if counts is None:
        return {}
    if not hasattr(counts, "items"):
        raise TypeError(
            f"{name} must be a dict from species to counts, such as {{'A': 10}}, got "
            f"{counts!r}."
        )
    checked = {}
    for s, count in counts.items():
        if isinstance(count, float) and count.is_integer():  # as in 1e3
            count = int(count)
        checked[s] = check_count(count, f"{name}[{s!r}]", minimum=0)
        if checked[s] >= LARGEST_COUNT:
            raise ValueError(f"{name}[{s!r}] is {count}. Keep counts below 2**53.")
    return checked


def check_ignore(ignore: Any, species: Collection[str]) -> set[str]:
    """Return the species to leave out."""
    is_list = isinstance(ignore, Iterable) and not isinstance(ignore, str)
    names = list(ignore) if is_list else [] if ignore is None else [ignore]
    if not all(isinstance(s, str) for s in names):
        raise TypeError(
            f"ignore must be a list of names of species, such as ['P'], got {ignore!r}."
        )
    check_names(names, species, "ignore")
    if names and set(names) == set(species):
        raise ValueError("ignore names every species. Leave at least one in.")
    return set(names)


def check_names(names: Iterable[str], species: Collection[str], name: str) -> None:
    """Raise unless all that the argument `name` lists are among the species."""
    if unknown := [s for s in names if s not in species]:
        raise ValueError(
            f"{name} has {unknown[0]!r}, which is no species of the network. Its "
            f"species are {', '.join(species)}."
        )
