"""A reaction: a change of counts, at a propensity that is a product of pieces.

Each piece is a function of a few species. Keeping them apart is what lets a
propensity be tabulated over its own species, and never over the whole grid.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy import special

from .._types import EPS, Array

Item = TypeVar("Item")

#: Above this, float64 no longer tells a count from the next.
LARGEST_COUNT = 2**53


class Piece(NamedTuple):
    """A factor of a propensity. `function` maps flat arrays of counts to one."""

    species: tuple[str, ...]
    function: Callable[..., Array]


class Reaction(NamedTuple):
    """The counts move by `change`, at `constant` times the product of the pieces."""

    name: str
    #: No entry is zero.
    change: dict[str, int]
    constant: float
    #: Their product is zero wherever `change` would make a count negative.
    pieces: tuple[Piece, ...]
    #: The counts that the equation asks for, where it lists more than it consumes and
    #: the propensity is given apart from it.
    catalysts: tuple[tuple[str, int], ...] = ()

    @property
    def reads(self) -> list[str]:
        """The species on which the propensity depends."""
        return list(dict.fromkeys(s for piece in self.pieces for s in piece.species))

    def pieces_within(self, species: Iterable[str]) -> list[Piece]:
        """Return the pieces that depend on no other species than these."""
        known = set(species)
        return [piece for piece in self.pieces if known.issuperset(piece.species)]

    def as_power(
        self, fixed: Mapping[str, int]
    ) -> tuple[str | None, int, float] | None:
        """Return s, n and c if the propensity is c times s choose n. Otherwise None.

        A constant one has no species, and n is zero.
        """
        known = self.pieces_within(fixed)
        constant = self.constant * float(evaluate(known, fixed, 1)[0])
        others = [piece for piece in self.pieces if piece not in known]
        match [piece for piece in others if not isinstance(piece.function, _AtLeast)]:
            case [] if not others:
                return None, 0, constant
            case [Piece((s,), _Choose(n)) as power]:
                gates = [Piece((s,), _AtLeast(k + 1)) for k in range(n)]
                if all(piece == power or piece in gates for piece in others):
                    return s, n, constant
        return None

    def is_monotone(self, fixed: Mapping[str, int], tops: Mapping[str, int]) -> bool:
        """Say whether more molecules, up to `tops`, are seen never to stop it.

        A function of several species is not tabulated. It must say so by its form.
        """
        for piece in self.pieces:
            read = [s for s in piece.species if s not in fixed]
            if read and not getattr(piece.function, "is_monotone", False):
                if len(read) > 1:
                    return False
                counts = np.arange(tops[read[0]] + 1)
                fires = evaluate([piece], {**fixed, read[0]: counts}, len(counts)) > 0
                if (fires[:-1] > fires[1:]).any():
                    return False
        return True


@dataclass(frozen=True)
class _Choose:
    """The number of ways to pick `count` molecules."""

    count: int
    is_monotone = True

    def __call__(self, x: Array) -> Array:
        return x if self.count == 1 else special.binom(x, self.count)


@dataclass(frozen=True)
class _AtLeast:
    count: int
    is_monotone = True

    def __call__(self, x: Array) -> Array:
        return (x >= self.count).astype(float)


def count_of(species: str) -> Piece:
    """Return the factor that is a count itself, in the form that `as_power` knows."""
    return Piece((species,), _Choose(1))


def presence_of(species: str) -> Piece:
    """Return the factor that is one if a species is there, and otherwise zero."""
    return Piece((species,), _AtLeast(1))


def mass_action(
    name: str, reactants: Mapping[str, int], products: Mapping[str, int], rate: float
) -> Reaction:
    """Return the reaction that each choice of reactant molecules makes at `rate`."""
    pieces = tuple(Piece((s,), _Choose(n)) for s, n in reactants.items() if n)
    return Reaction(name, net_change(reactants, products), rate, pieces)


def with_propensity(
    name: str,
    reactants: Mapping[str, int],
    products: Mapping[str, int],
    constant: float,
    pieces: Iterable[Piece],
) -> Reaction:
    """Return the reaction with this propensity, halted where a species runs out."""
    change = net_change(reactants, products)
    gates = [Piece((s,), _AtLeast(-by)) for s, by in change.items() if by < 0]
    catalysts = [(s, n) for s, n in reactants.items() if n > max(-change.get(s, 0), 0)]
    return Reaction(name, change, constant, (*pieces, *gates), tuple(catalysts))


def net_change(
    reactants: Mapping[str, int], products: Mapping[str, int]
) -> dict[str, int]:
    net = {s: products.get(s, 0) - reactants.get(s, 0) for s in (*reactants, *products)}
    return {s: by for s, by in net.items() if by}


def evaluate(pieces: Iterable[Piece], counts: Mapping[str, Any], size: int) -> Array:
    """Return the product of the pieces at `size` states. Zero times anything is zero.

    A count is an array with one entry a state, or a number.
    """
    product, vanishes = np.ones(size), np.zeros(size, bool)
    with np.errstate(all="ignore"):
        for species, function in pieces:
            values = function(*(np.full(size, counts[s], float) for s in species))
            vanishes |= values == 0
            product *= values
    product[vanishes] = 0.0
    return product


def check_propensities(
    reaction: Reaction, values: Array, counts: Mapping[str, Array]
) -> None:
    """Raise unless the `values` at these reachable counts are rates."""
    roundoff = 16 * EPS * values[np.isfinite(values)].max(initial=0)
    if not (faults := np.isinf(values) | ~(values >= -roundoff)).any():
        return
    first = int(faults.argmax())
    where = ", ".join(f"{s} = {x[first]}" for s, x in counts.items())
    fault, remedy = "undefined or infinite", "Give it a finite value there."
    if values[first] < 0:
        fault = "negative"
        remedy = (
            "If it is a net rate, write each direction as a reaction. Otherwise "
            "take its maximum with 0."
        )
    raise ValueError(
        f"The propensity of {reaction.name!r} is {fault} at "
        f"{where or 'the initial counts'}. {remedy}"
    )


def clusters(
    items: Sequence[Item], keys: Callable[[Item], Iterable[Hashable]]
) -> list[tuple[set[Any], list[Item]]]:
    """Partition the items so that no two parts share a key. Give each part's keys."""
    parts: list[tuple[set[Any], list[Item]]] = []
    for item in items:
        shared, members, apart = set(keys(item)), [item], []
        for part in parts:
            if shared.isdisjoint(part[0]):
                apart.append(part)
            else:
                shared, members = shared | part[0], part[1] + members
        parts = [*apart, (shared, members)]
    return parts
