"""A bound on the residual of Poisson's equation, ``f + Q h - c``, for a train h.

Under any stationary law ``Q h`` has mean zero, so the mean of f is within this bound of
c. Off a target on which h is zero, the same residual bounds a passage time. The chain
is the one with the stored rates, and a diagonal that is exactly minus their sums.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from .._memory import require_memory
from .._operators import cores
from .._operators.automaton import Step, automaton
from .._operators.cores import Core, Train
from .._operators.elimination import independent
from .._operators.factor import Diagonal, Identity
from .._operators.grid import GridOperator
from .._operators.terms import Term
from .._results import cores as tt
from .._types import EPS, TINY, Array
from .ellipsoids import largest_enclosed, largest_entry

Scales = Sequence[Array] | None

_MINOR = 0.1  # a share of the bound that is not worth a second pass
_COPIES = 10  # of the largest core, while it is checked


def residual_bound(
    chain: GridOperator,
    eigenvalue: float,
    h: tt.Cores,
    f: Sequence[Mapping[int, Array]] | tt.Cores,
    constant: float,
    order: Sequence[int],
    mask: tt.Cores | None = None,
    enough: float = math.inf,
    scales: Scales = None,
) -> float:
    """Bound ``|f + Q h - constant|`` wherever `mask`, of zeros and ones, is one.

    `chain` acts on distributions, and has the `eigenvalue` 0 or 1. f is a train, or
    products ``{axis: vector}`` to be added. The axes of all trains are in `order`: for
    a chain without terms, its own or the reverse. While the bound is above `enough`,
    further passes try to lower it. With `scales`, positive vectors in `order` that do
    not exceed one, the residual is multiplied by their outer product.
    """
    identity = Term(1.0, *map(Identity, chain.grid_shape))
    Q, q_error = _generator(chain, identity.scaled(-eigenvalue), order, scales)
    ones = tt.product([np.ones(core.size) for core in Q])
    scales = scales or [np.ones(core.size) for core in Q]
    source, f_error = _source(f, identity.scaled(-constant), order)

    def bound(x: tt.Cores, added: tt.Cores, within: tt.Cores, aim: float) -> float:
        parts = list(zip(Q, x, added, within, strict=True))
        entries = (
            math.prod(w.bonds) * a.size * m.size // w.size for w, a, _, m in parts
        )
        require_memory(
            8 * _COPIES * max(entries),
            "Proving a bound from this train",
            "Ask for a larger tolerance, which needs smaller ranks.",
        )
        makers = [
            functools.partial(_residual_core, *part, k == 0, k == len(Q) - 1)
            for k, part in enumerate(parts)
        ]
        return largest_enclosed(makers, aim)

    def rest(aim: float) -> float:
        # The stored diagonal is out by its row's sum.
        leak = bound(ones, tt.times(ones, 0.0), ones, aim) + q_error
        return f_error + (q_error + leak) * largest_entry(tt.scaled(h, scales), aim)

    main = bound(h, source, tt.scaled(mask or ones, scales), (1 - _MINOR) * enough)
    if (roundoff := rest(math.inf)) > _MINOR * main:
        roundoff = rest(0.0)
    total = main + roundoff
    return total * (1 + 4 * EPS) if math.isfinite(total) else math.inf


def _residual_core(
    Q: Core, h: Array, f: Array, mask: Array, is_first: bool, is_last: bool
) -> tuple[Array, Array]:
    """Return one core of ``mask * (Q h + f)``, and a bound on its round-off."""
    image = cores.applied([Q], [h])[0]
    sizes = cores.applied([Q._replace(blocks=np.abs(Q.blocks))], [np.abs(h)])[0]
    # The most nonzero products in any entry, each rounded once and added once.
    a, i, _, b, _ = Q.entries()
    count = np.bincount((a * Q.size + i) * Q.bonds[1] + b).max(initial=0)
    ends = is_first, is_last
    pair = [
        tt.joined(image, f, *ends),
        tt.joined(EPS * (count + 1) * sizes + TINY, EPS * np.abs(f), *ends),
    ]
    values, errors = tt.multiplied(pair, [mask, np.abs(mask)])
    return values, errors + TINY


def _generator(
    chain: GridOperator, shift: Term, order: Sequence[int], scales: Scales
) -> tuple[Train, float]:
    """Return the train of Q, and a bound on the rows' sums of its errors."""
    shifts = [shift] if shift.weight else []
    own = list(range(len(order)))
    # Cores can be turned round, but any other change of order would round them.
    if chain._cores is None or list(order) not in (own, own[::-1]):
        terms = [term.transposed() for term in chain._structure()]
        return _checked_train([*terms, *shifts], order, scales)
    train = [core.transposed() for core in cores.reordered(chain._cores, order)]
    return cores.added(train, cores.from_terms(shifts, order)) if shifts else train, 0.0


def _source(
    f: Sequence[Mapping[int, Array]] | tt.Cores, constant: Term, order: Sequence[int]
) -> tuple[tt.Cores, float]:
    """Return the train of f plus the constant, and a bound on its entries' errors."""
    identity = Term(1.0, *constant.factors)
    terms = [
        identity.with_factors({k: Diagonal(vector) for k, vector in product.items()})
        for product in f
        if isinstance(product, Mapping)
    ]
    train, error = _checked_train([*terms, constant], order)
    x = [core.blocks.transpose(0, 2, 1) for core in train]
    given = [core for core in f if isinstance(core, np.ndarray)]
    return tt.added(x, given) if given else x, error


def _checked_train(
    terms: Sequence[Term], order: Sequence[int], scales: Scales = None
) -> tuple[Train, float]:
    """Return a train with small bonds, and its distance from the exact sum of terms.

    The distance is in the norm of the largest sum of magnitudes along a row. It holds
    also with the rows multiplied by the `scales`, and the columns divided.
    """
    steps = automaton(terms, order)
    scales = scales or [np.ones(terms[0].grid_shape[axis]) for axis in order]
    half, first = _eliminated(
        ((cores.side_by_side(s.factors), s) for s in steps), scales
    )
    turned = _as_moves(core.flipped() for core in reversed(half))
    train, second = _eliminated(turned, scales[::-1])
    return [core.flipped() for core in reversed(train)], first + second


def _as_moves(train: Iterable[Core]) -> Iterator[tuple[Core, Step]]:
    for core in train:
        a, b = np.nonzero(np.count_nonzero(core.blocks, axis=2))
        step = Step([], a, np.arange(len(a)), b, np.ones(len(a)), core.bonds[1])
        yield core._replace(blocks=core.blocks[a, b][None]), step


def _eliminated(
    steps: Iterable[tuple[Core, Step]], scales: Sequence[Array]
) -> tuple[Train, float]:
    """Keep the independent operators on the left of each bond, and bound the loss.

    The operator that leads to state t is, within ``errors[t]``, the sum over a of
    ``carry[a, t]`` times the train so far, whose norms are at most ``sizes[a]``.
    """
    train: Train = []
    errors: Array = np.zeros(1)
    carry, sizes, slack = np.ones((1, 1)), np.ones(1), 1.0
    degrees = np.zeros(1)
    for (factors, step), scale in zip(steps, scales, strict=True):
        values, weights = factors.blocks[0].T, np.abs(step.weights)
        table = step.extended(carry, values)
        parts = step._replace(weights=weights).extended(np.abs(carry), np.abs(values))
        kept, carry, degrees = independent(table, factors.identity(), degrees)
        if step.width == 1:  # so that the last carry is exactly one
            kept, carry = table, np.ones((1, 1))
        count = np.bincount(step.targets, minlength=step.width) + 2
        misses = np.abs(table - kept @ carry) + EPS * count * parts + TINY
        misses += EPS * np.count_nonzero(carry, axis=0) * (np.abs(kept) @ np.abs(carry))

        norms = weights * _row_norms(factors, scale, np.abs(values))[step.labels]
        errors = np.bincount(step.targets, norms * errors[step.sources], step.width)
        errors = errors + _row_norms(factors, scale, np.tensordot(sizes, misses, 1))
        sizes = _row_norms(factors, scale, np.tensordot(sizes, np.abs(kept), 1))
        slack *= 1 + EPS * (len(table) + len(values) + len(weights) + 10)
        train.append(factors._replace(blocks=kept.transpose(0, 2, 1)))
    return train, slack * errors.item()


def _row_norms(pattern: Core, scale: Array, magnitudes: Array) -> Array:
    """Return the largest row sum of the matrix whose entries are each column."""
    starts = np.searchsorted(pattern.rows, np.arange(pattern.size))
    ratios = np.maximum(scale[pattern.rows] / scale[pattern.columns], 1)
    return np.add.reduceat(ratios[:, None] * magnitudes, starts).max(axis=0)
