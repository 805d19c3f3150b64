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
#: A direction, 1 or -1, and a law that is never negative.
Rate = tuple[int, Formula]

#: Counts at which to look for a net rate: a few far apart, or some 10% apart.
_FAR_COUNTS = 1000.0 ** np.arange(5)
_ALL_COUNTS = np.unique(np.rint(np.logspace(0, 12, 301)))


def runs_backwards(
    law: Formula,
    change: Mapping[str, int],
    few: Mapping[str, int],
    plainly: bool = False,
) -> bool:
    """Say whether a law turns negative when products abound and reactants are `few`.

    Level 2 calls a reaction reversible by default, so the flag alone tells nothing.
    A law does so `plainly` if a few far counts show it, with modifiers abounding too.
    """
    constant, factors = _term(law)
    signed = _signed(factors)
    responds = any(_is_net(f) or change.keys() & species_in(f) for f in signed)
    if constant >= 0 and not responds:
        return False  # a factor such as 1 - repressed is a switch, and no net rate
    # A product of differences, as in (N - B) / (K + N - B), is negative between their
    # zeros, where a one-way reaction never gets. So it is judged from far beyond.
    probes = _FAR_COUNTS if plainly or len(signed) > 1 else _ALL_COUNTS
    counts = dict.fromkeys(species_in(law), probes)
    for s in counts:
        if change.get(s, 0) < 0:
            counts[s] = np.array([[0.0], [few[s]]])
        elif s not in change and not plainly:
            counts[s] = np.array(np.broadcast_arrays(probes, few[s]))[:, None]
    return bool(np.any(value_of(law, counts) < 0))


def split(law: Formula, change: Mapping[str, int]) -> list[Rate] | None:
    """Return the terms of a net rate, or None if it is no plain difference."""
    terms = _expanded(_term(law), is_outermost=True)
    if terms is None:
        return None
    rates = [rate for c, f in terms for rate in _by_sign((c, _cancelled(f)))]
    for sign, rate in rates:
        needed = {s for s, by in change.items() if sign * by < 0}
        if any(_fails_without(s, rate) for s in set(species_in(rate)) - needed):
            return None
    return rates


def by_sign(law: Formula) -> list[Rate]:
    """Return a law where it is positive, and its reverse where it is negative."""
    return _by_sign(_term(law))


def has_net_factor(law: Formula) -> bool:
    """Recognise the form ``k A - d B``, as against a capacity such as ``1 - X / K``."""
    return any(map(_is_net, _signed(_term(law)[1])))


def _by_sign(term: Term) -> list[Rate]:
    constant, factors = term
    sign, signed = 1 if constant > 0 else -1, _signed(factors)
    plain = ("times", abs(constant), *filter(is_nonnegative, factors))
    if not signed:
        return [(sign, plain)]
    return [
        (sign * way, (*plain, ("max", 0.0, ("times", float(way), *signed))))
        for way in (1, -1)
    ]


def _signed(factors: list[Formula]) -> list[Formula]:
    return [factor for factor in factors if not is_nonnegative(factor)]


def _expanded(term: Term, is_outermost: bool) -> list[Term] | None:
    """Multiply out the outermost difference, and no other.

    One inside it, as in ``k A (A - 1)`` or ``k (total - B)``, counts molecules.
    """
    constant, factors = term
    signed = _signed(factors)
    nets = [factor for factor in signed if _is_net(factor)]
    if not (is_outermost and signed):
        return None if nets else [term]
    candidates = nets or signed
    if len(candidates) > 1 or candidates[0][0] not in ("plus", "minus"):
        return None
    common = [*factors]
    common.remove(candidates[0])
    summands = list(_summands(candidates[0]))
    is_difference = candidates[0][0] == "minus" or len({c > 0 for c, _ in summands}) > 1
    terms = []
    for c, own in summands:
        inner = _expanded((constant * c, own), not is_difference)
        if inner is None:
            return None
        terms += [(k, common + rest) for k, rest in inner]
    return terms


def _is_net(factor: Formula) -> bool:
    """Recognise a sum whose terms all depend on counts, unlike ``total - B``."""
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
