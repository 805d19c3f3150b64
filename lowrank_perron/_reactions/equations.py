"""Reactions as people write them: ``("2 A + B -> C", rate)``."""

from __future__ import annotations

import inspect
import numbers
import re
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._types import Array
from .._validation import check_number
from .._warnings import warn
from .reaction import Piece, Reaction, mass_action, with_propensity

_ARROW = re.compile(r"(<--?>|<=>|⇌|↔|--?>|=>|→)")
_BOTH_WAYS = ("<", "⇌", "↔")
_TERM = re.compile(r"(?:([0-9]{1,9})\s*\*?\s*)?([^\W\d]\w*)")
_NOTHING = ("", "0", "∅", "⌀", "{}")
#: Names that people write for the empty set, in lower case: the letter that looks like
#: it, words that other programs reserve for it, and words that may also be species.
_SLASHED_O = "ø"
_RESERVED = (_SLASHED_O, "null", "nil", "none", "nothing", "emptyset", "empty_set")
_AMBIGUOUS = ("empty", "void", "source", "sink", "phi", "φ", "ϕ")
_EXAMPLE = '("2 A + B -> C", 0.5)'
_SAME_VALUE = 1e-9  # numpy's loops over arrays and its scalars may round differently

Side = dict[str, int]
#: The text, the reactants, the products and the rate.
Step = tuple[str, Side, Side, Any]


def parse_reactions(
    entries: Any, others: Collection[str]
) -> tuple[list[str], list[Reaction]]:
    """Return the species, in order of appearance, and the reactions.

    A propensity may also read the species in `others`, and a name in them is a species
    whatever it looks like.
    """
    if isinstance(entries, Mapping):
        entries = entries.items()
    if isinstance(entries, str | bytes) or not isinstance(entries, Iterable):
        raise TypeError(
            f"reactions must be a list of pairs such as {_EXAMPLE}, got "
            f"{type(entries).__name__}. For an SBML file, use read_sbml."
        )
    steps = [
        step
        for index, entry in enumerate(entries)
        for step in _one_way_steps(entry, f"reactions[{index}]", others)
    ]
    if not steps:
        raise ValueError(f"reactions is empty. Give at least one, such as {_EXAMPLE}.")
    _check_lookalikes(steps, others)
    species = dict.fromkeys(s for _, left, right, _ in steps for s in (*left, *right))
    known = {*species, *others}
    reactions = [_reaction(*step, known) for step in steps]
    read = (s for r in reactions for s in r.reads)
    return list(species | dict.fromkeys(read)), reactions


def _check_lookalikes(steps: list[Step], declared: Collection[str]) -> None:
    """Object to a name for nothing among the reactants: as a species it runs out."""
    consumed = {
        s: name for name, left, _, _ in steps for s in left if s not in declared
    }
    for s, name in consumed.items():
        message = (
            f"reactions has {s!r} in {name!r}. If that means nothing, write 0 or leave "
            f"the side empty. If it is a species, give its count, as in "
            f"initial={{{s!r}: 0}}."
        )
        if s.lower() in _RESERVED:
            raise ValueError(message)
        if s.lower() in _AMBIGUOUS:
            warn(f"{message} It was taken for a species.")


def _one_way_steps(entry: Any, label: str, declared: Collection[str]) -> list[Step]:
    if not (
        isinstance(entry, tuple | list)
        and len(entry) == 2
        and isinstance(entry[0], str)
    ):
        raise TypeError(
            f"{label} must be an equation and its rate, such as {_EXAMPLE}, got "
            f"{entry!r}."
        )
    text, rate = entry
    parts = _ARROW.split(text)
    if len(parts) != 3:
        raise ValueError(
            f"{label} has {len(parts) // 2} arrows in {text!r}. Write one reaction "
            f"with one '->' or '<->', as in {_EXAMPLE}."
        )
    left, right = (_side(part.strip(), text, label, declared) for part in parts[::2])
    if not (left or right):
        raise ValueError(f"{label} has no species in {text!r}. Name one, as in '-> A'.")
    if not parts[1].startswith(_BOTH_WAYS):
        return [(text.strip(), left, right, rate)]
    if not isinstance(rate, tuple | list) or len(rate) != 2:
        raise TypeError(
            f"{label} runs both ways, so it needs a pair (forward, backward) of "
            f"rates, got {rate!r}."
        )
    first, second = parts[0].strip(), parts[2].strip()
    return [
        (f"{first} -> {second}".strip(), left, right, rate[0]),
        (f"{second} -> {first}".strip(), right, left, rate[1]),
    ]


def _side(part: str, text: str, label: str, declared: Collection[str]) -> Side:
    side: Side = {}
    if part in _NOTHING or (part.lower() == _SLASHED_O and part not in declared):
        return side
    for term in map(str.strip, part.split("+")):
        if not (match := _TERM.fullmatch(term)):
            raise ValueError(
                f"{label} has {term!r} in {text!r}, which is no species. Write names "
                "of letters, digits and underscores, each after an optional whole "
                "number, and join them with '+'."
            )
        side[match[2]] = side.get(match[2], 0) + int(match[1] or 1)
    return side


def _reaction(
    name: str, reactants: Side, products: Side, rate: Any, known: set[str]
) -> Reaction:
    label = f"The rate of {name!r}"
    if callable(rate):
        function = _UserPropensity.of(rate, reactants, known, label)
        piece = Piece(function.species, function)
        return with_propensity(name, reactants, products, 1.0, [piece])
    if isinstance(rate, np.ndarray) and rate.ndim == 0:
        rate = rate.item()
    if not isinstance(rate, numbers.Real):
        raise TypeError(
            f"{label} must be a mass-action constant, or a function of species such "
            f"as lambda A: 2 / (1 + A), got {rate!r}."
        )
    if check_number(rate, label) < 0:
        raise ValueError(f"{label} is {rate}. A rate constant must not be negative.")
    return mass_action(name, reactants, products, float(rate))


@dataclass(frozen=True)
class _UserPropensity:
    """The user's function of counts, whether written for arrays or for numbers."""

    function: Callable[..., Any]
    species: tuple[str, ...]
    #: How many of the first species go by position. The others go by name.
    positional: int
    #: The molecules of each that the equation lists as reactants.
    needs: tuple[int, ...]
    label: str

    @classmethod
    def of(
        cls, function: Any, reactants: Side, known: set[str], label: str
    ) -> _UserPropensity:
        try:
            parameters = inspect.signature(function).parameters.values()
        except (TypeError, ValueError):
            raise TypeError(
                f"{label} is a function with no signature. Wrap it in a lambda whose "
                "arguments are named after species."
            ) from None
        species, positional = [], 0
        for p in parameters:
            if p.name in known and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD):
                species.append(p.name)
                positional += p.kind == p.POSITIONAL_ONLY
            elif p.default is p.empty:
                raise ValueError(
                    f"{label} takes the argument {p.name!r}, which is no species. Name "
                    f"its arguments after {', '.join(sorted(known))}, or give "
                    f"{p.name!r} a default value."
                )
        needs = tuple(reactants.get(s, 0) for s in species)
        return cls(function, tuple(species), positional, needs, label)

    def __call__(self, *counts: Array) -> Array:
        if not counts:
            return np.array(self._at(()))
        values = self._on_arrays(counts)
        if values is None:
            values = np.array([self._at(state) for state in zip(*counts, strict=True)])
        for x, need in zip(counts, self.needs, strict=True):
            if need:  # 0 / 0, for want of a reactant
                values[(x < need) & np.isnan(values)] = 0.0
        return values

    def _call(self, counts: Any) -> Any:
        named = list(zip(self.species, counts, strict=True))[self.positional :]
        return self.function(*counts[: self.positional], **dict(named))

    def _on_arrays(self, counts: tuple[Array, ...]) -> Array | None:
        """Return the values from one call, or None if that cannot be trusted."""
        try:
            values = np.array(self._call([x.copy() for x in counts]))
        except Exception:  # a true fault is raised again by the calls on numbers
            return None
        if values.shape != counts[0].shape or values.dtype.kind not in "biuf":
            return None
        # Code such as A / np.max([A, B]) runs on arrays, and means something else.
        for i in {0, len(values) // 2, len(values) - 1} if len(values) else ():
            single = self._at([x[i] for x in counts])
            if abs(single - values[i]) > _SAME_VALUE * abs(single):
                return None
        return values.astype(float)

    def _at(self, state: Any) -> float:
        """Return the value at one state, or NaN where the function is undefined."""
        try:
            try:
                value = self._call(state)
            except (TypeError, IndexError):  # it indexes, or counts, by its arguments
                value = self._call([int(x) for x in state])
        except (ArithmeticError, LookupError, ValueError):
            return np.nan
        if np.ndim(value) == 0 and not isinstance(value, str | np.complexfloating):
            try:
                return float(value)
            except OverflowError:
                return np.inf
            except TypeError:
                pass
        raise TypeError(f"{self.label} must return a real number, got {value!r}.")
