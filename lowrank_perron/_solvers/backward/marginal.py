"""Leaving out the axes that cannot influence an answer, as the end of a cascade cannot.

If every term that moves one of some axes acts on those axes alone, they form a Markov
chain of their own.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from ..._classify import Classification
from ..._operators.factor import Identity, is_diagonal
from ..._operators.functions import Observable, Product, Target
from ..._operators.grid import from_terms
from ..._operators.stochastic import conserving_terms
from ..._operators.terms import Term
from .question import Mean, Passage, Question


def marginal(question: Question) -> Question | None:
    """Return the same question on fewer axes, or None if it needs them all."""
    assert isinstance(question, Mean | Passage)
    asked = question.f if isinstance(question, Mean) else question.target
    terms = question.chain._terms
    if terms is None or asked.array is not None or any(question.chain._misfit):
        return None
    products = asked.products or ()
    axes, needed = _influences(terms, {axis for p in products for axis in p})
    if not 0 < len(axes) < len(asked.shape):
        return None

    spare = [Identity(1)] * (len(axes) == 1)  # a grid has two axes at least
    own = [Term(t.weight, *(t.factors[k] for k in axes), *spare) for t in needed]
    still = Term(0.0, *(Identity(asked.shape[k]) for k in axes), *spare)
    chain = from_terms([*conserving_terms(own), still])
    chain._chain_eigenvalue = 0.0
    job = replace(question.job, facts=Classification(chain))
    moved: list[Product] = [{axes.index(k): v for k, v in p.items()} for p in products]
    if isinstance(question, Mean):
        return replace(
            question, chain=chain, job=job, f=Observable(chain.grid_shape, moved)
        )
    start = (*(question.start[k] for k in axes), *(0 for _ in spare))
    target = Target(chain.grid_shape, moved)
    return replace(question, chain=chain, job=job, target=target, start=start)


def _influences(terms: Sequence[Term], axes: set[int]) -> tuple[list[int], list[Term]]:
    """Return all the axes that `axes` depend on, and the terms that move them."""
    acting = [term.acting() for term in terms]
    movers: dict[int, list[int]] = {}
    for t, factors in enumerate(acting):
        for axis, factor in factors.items():
            if not is_diagonal(factor):
                movers.setdefault(axis, []).append(t)
    pending, needed = list(axes), set()
    while pending:
        for t in movers.get(pending.pop(), ()):
            needed.add(t)
            pending += acting[t].keys() - axes
            axes = axes | acting[t].keys()
    return sorted(axes), [terms[t] for t in sorted(needed)]
