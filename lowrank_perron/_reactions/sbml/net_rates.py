"""A reversible reaction's net rate, as the rates of its two directions.

The net rate sets the drift, but the noise depends on how often each direction fires.
So a law is split only where it is a plain difference, up to common factors, as mass
action and the reversible Michaelis-Menten law are.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping

import numpy as np

from .formulas import Formula, factors_of, is_nonnegative, species_in, value_of

#: A constant, which carries the sign, and the other factors.
Term = tuple[float, list[Formula]]

_PROBES = 1000.0 ** np.arange(5)  # counts of products at which to look for a net rate


def runs_backwards(
    law: Formula, change: Mapping[str, int], few: Mapping[str, int]
) -> bool:
    """Say whether a law turns negative when products abound and reactants are `few`.

    Level 2 calls a reaction reversible by default, so the flag alone tells nothing.
    """
    constant, factors = _term(law)
    signed = [factor for factor in factors if not is_nonnegative(factor)]
    if constant >= 0 and not any(
        _is_net(f) or change.keys() & species_in(f) for f in signed
    ):
        return False  # a factor such as 1 - repressed is a switch, and no net rate
    counts = {}
    for s in species_in(law):
        counts[s] = _PROBES
        if change.get(s, 0) < 0:
            counts[s] = np.array([[0.0], [few[s]]])
        elif s not in change:  # a modifier, which may be scarce or abound too
            counts[s] = np.array(np.broadcast_arrays(_PROBES, few[s]))[:, None]
    return bool(np.any(value_of(law, counts) < 0))


def split(law: Formula, change: Mapping[str, int]) -> list[tuple[int, Formula]] | None:
    """Return the law's terms with their directions, 1 or -1, or None if not plain."""
    terms = _expanded(_term(law), is_outermost=True)
    if terms is None:
        return None
    rates = []
    for constant, factors in terms:
        sign = 1 if constant > 0 else -1
        rate = ("times", abs(constant), *_cancelled(factors))
        needed = {s for s, by in change.items() if sign * by < 0}
        if any(_fails_without(s, rate) for s in set(species_in(rate)) - needed):
            return None
        rates.append((sign, rate))
    return rates


def _expanded(term: Term, is_outermost: bool) -> list[Term] | None:
    """Multiply out the outermost difference, and no other.

    One inside it, as in ``k A (A - 1)`` or ``k (total - B)``, counts molecules.
    """
    constant, factors = term
    signed = [factor for factor in factors if not is_nonnegative(factor)]
    nets = [factor for factor in signed if _is_net(factor)]
    if not (is_outermost and signed):
        return None if nets else [term]
    candidates = nets or signed
    if len(candidates) > 1 or candidates[0][0] not in ("plus", "minus"):
        return None
    common = [*factors]
    common.remove(candidates[0])
    summands = list(_summands(candidates[0]))
    is_difference = len({c > 0 for c, _ in summands}) > 1
    terms = []
    for c, own in summands:
        inner = _expanded((constant * c, own), not is_difference)
        if inner is None:
            return None
        terms += [(k, common + rest) for k, rest in inner]
    return terms


def _is_net(factor: Formula) -> bool:
    """Recognise a sum that may be negative, and whose terms all depend on counts."""
    return factor[0] in ("plus", "minus") and all(f for _, f in _summands(factor))


def _term(formula: Formula) -> Term:
    factors = list(factors_of(formula))
    constant = math.prod(f for f in factors if isinstance(f, float))
    return constant, [f for f in factors if not isinstance(f, float)]


def _summands(formula: Formula, sign: float = 1.0) -> Iterator[Term]:
    operation = formula[0] if isinstance(formula, tuple) else None
    if operation in ("plus", "minus"):
        for k, operand in enumerate(formula[1:]):
            yield from _summands(operand, -sign if operation == "minus" and k else sign)
    elif (term := _term(formula))[0]:
        yield sign * term[0], term[1]


def _cancelled(factors: list[Formula]) -> list[Formula]:
    """Drop S and 1 / S, as the reverse term of ``k S (1 - P / (S K))`` has them."""
    kept = list(factors)
    for factor in factors:
        if (inverse := ("divide", 1.0, factor)) in kept and factor in kept:
            kept.remove(factor)
            kept.remove(inverse)
    return kept


def _fails_without(species: str, rate: Formula) -> bool:
    """Say whether a rate is 0 / 0 where one species is absent, and only there."""
    counts: dict[str, Formula] = dict.fromkeys(species_in(rate), 1.0)
    counts[species] = np.array([0.0, 1.0])
    absent, present = np.isnan(value_of(rate, counts))
    return bool(absent and not present)
