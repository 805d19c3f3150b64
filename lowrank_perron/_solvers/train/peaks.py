"""Single states at which a mode may hide from the mean field.

A state that is seldom left has a large diagonal entry, and so has a narrow peak of
growth. A mode can also beat a root only if some of its states have a larger column sum.
Both are trains, with a table ``(a, b, index)`` for each axis, and are climbed one axis
at a time.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._operators.terms import Term
from ..._types import Array

_ASCENTS, _MOST_PEAKS = 3, 6


def term_peaks(terms: Sequence[Term], order: Sequence[int], base: Array) -> Array:
    """Return the state where each term acts most, and that elsewhere is `base`.

    A peak that needs three axes to be right at once is too narrow to be climbed to.
    """
    places, states = np.argsort(order), [base]
    best: dict[int, np.intp] = {}
    for term in terms:
        if len(own := term.acting()) > 1:
            states.append(base.copy())
            for axis, factor in own.items():
                if id(factor) not in best:
                    _, columns, values = factor.entries()
                    sums = np.bincount(columns, np.abs(values), factor.size)
                    best[id(factor)] = sums.argmax()
                states[-1][places[axis]] = best[id(factor)]
    return np.array(states)


def entries(tables: Sequence[Array], states: Array) -> Array:
    """Return the train's value at each row of `states`."""
    return _completions(tables, states)[0][:, 0]


def climbed(tables: Sequence[Array], states: Array) -> Array:
    """Climb from each row of `states`, and return the highest ends, best first."""
    states = np.unique(states, axis=0)
    rows = np.arange(len(states))
    for _ in range(_ASCENTS):
        old, before = states.copy(), np.ones((len(states), 1))
        afters = _completions(tables, states)[1:]
        for table, index, after in zip(tables, states.T, afters, strict=True):
            mixture = (before[:, :, None] * after[:, None]).reshape(len(states), -1)
            lines = mixture @ table.reshape(-1, table.shape[2])
            is_lower = lines[rows, index] < lines.max(axis=1)
            index[is_lower] = lines.argmax(axis=1)[is_lower]
            before = np.einsum("ta,abt->tb", before, table[..., index])
        if np.array_equal(old, states):
            break
    states, first = np.unique(states, axis=0, return_index=True)
    return states[np.argsort(-before[first, 0], kind="stable")[:_MOST_PEAKS]]


def _completions(tables: Sequence[Array], states: Array) -> list[Array]:
    """Return, at each bond, the product of all that follows it in each state."""
    afters = [np.ones((len(states), 1))]
    for table, index in zip(tables[::-1], states.T[::-1], strict=True):
        afters.append(np.einsum("abt,tb->ta", table[..., index], afters[-1]))
    return afters[::-1]
