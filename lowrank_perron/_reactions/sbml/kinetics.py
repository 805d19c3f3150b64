"""From a file's reactions, written for rate equations, to those of a Markov chain."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from ..._warnings import warn
from ..axes import live_reactions
from ..reaction import Reaction, with_propensity
from .formulas import as_pieces, species_in, value_of
from .model import Step
from .net_rates import Rate, by_sign, has_net_factor, runs_backwards, split


def one_way(
    steps: Sequence[Step], counts: Mapping[str, int], level: int, is_scaled: bool
) -> list[Step]:
    """Return the reactions, with each net rate as its terms in their directions.

    Once amounts are scaled, a capacity falls between two counts, and is overstepped.
    A file of level 2 in counts is likely to be reversible by default alone.
    """
    parts, doubtful, trusts_flags = [], [], level > 2 or is_scaled
    for step in steps:
        law, change, rates = step.law, step.change, [(1, step.law)]
        few = {**counts, **{s: step.reactants[s] for s in change if change[s] < 0}}
        if change and runs_backwards(law, change, few):
            if step.is_reversible and (
                trusts_flags or runs_backwards(law, change, few, plainly=True)
            ):
                rates = _split(step)
            elif is_scaled or step.is_reversible or has_net_factor(law):
                rates = by_sign(law) if is_scaled else rates
                doubtful.append(repr(step.name))
        back = Step(f"{step.name} (reverse)", step.products, step.reactants, 0.0, False)
        parts += [(step if sign > 0 else back)._replace(law=r) for sign, r in rates]
    if doubtful:
        reading = "runs backwards only there" if is_scaled else "was read as one way"
        remedy = "mark it reversible" + ("" if trusts_flags else " and pass size=1")
        warn(
            f"The law of {', '.join(doubtful)} can turn negative, and the reaction "
            f"{reading}. If it is the net of two directions, {remedy}, or the "
            "fluctuations will be too small."
        )
    return parts


def _split(step: Step) -> list[Rate]:
    if (rates := split(step.law, step.change)) is None:
        raise ValueError(
            f"Reaction {step.name!r} is reversible, and its law is a net rate that is "
            "no plain difference, so it does not tell how often each direction fires. "
            "Split it into two irreversible ones, or mark it irreversible if it is."
        )
    return rates


def as_reactions(steps: Sequence[Step], constant: Collection[str]) -> list[Reaction]:
    """Return the reactions, with the `constant` species left off their sides."""
    return [
        with_propensity(
            step.name,
            {s: n for s, n in step.reactants.items() if s not in constant},
            {s: n for s, n in step.products.items() if s not in constant},
            *as_pieces(step.law),
        )
        for step in steps
    ]


def placeholders(
    steps: Sequence[Step], counts: Mapping[str, int], marked: Collection[str]
) -> tuple[set[str], set[str]]:
    """Return the reactants that stand for nothing: those `marked`, and those inferred.

    Drawing tools want a reactant for every reaction, and may leave it an ordinary
    species that no law reads. But a queue served at a constant rate looks the same.
    So one is inferred only if it starts at zero, and either nothing makes it or the
    network could not move at all.
    """
    read = {s for step in steps for s in species_in(step.law)}
    unread = {s for step in steps for s, by in step.change.items() if by < 0} - read
    known = unread.intersection(marked)
    empty = {s for s in unread - known if not counts[s]}
    if empty and live_reactions(as_reactions(steps, known), counts):
        empty -= {s for step in steps for s, by in step.change.items() if by > 0}
    return known, empty


def warn_of_exhaustion(
    steps: Sequence[Step], counts: Mapping[str, int], constant: Collection[str]
) -> None:
    """Warn of laws that stay positive when a reactant is used up."""
    stopped = {
        f"{step.name!r} without {s!r}": s
        for step in steps
        for s, by in step.change.items()
        if by < 0 and s not in constant and _outlasts(step, s, counts)
    }
    if not stopped:
        return
    read = {s for step in steps for s in species_in(step.law)}
    unread = [s for s in dict.fromkeys(stopped.values()) if s not in read]
    advice = f" If it cannot run out, pass ignore={unread}." if unread else ""
    warn(
        f"A law stays positive when its reactant is used up: {', '.join(stopped)}. The "
        f"reaction stops there, though the file's rate equations go on.{advice}"
    )


def _outlasts(step: Step, species: str, counts: Mapping[str, int]) -> bool:
    """Say whether a law is positive once its own firing has used up a reactant.

    That state keeps the totals, so ``k (total - product)`` is seen to vanish.
    """
    change = step.change
    firings = counts[species] / -change[species]
    scarce_or_not = np.array([1.0, 1000.0])
    state = {
        s: max(counts[s] + firings * change[s], 1.0)
        if s in change
        else max(counts[s], 1.0) * scarce_or_not
        for s in species_in(step.law)
    }
    return bool(np.any(value_of(step.law, state | {species: 0.0}) > 0))
