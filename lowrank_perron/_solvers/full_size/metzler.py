"""The Perron pair of any assembled Metzler matrix, one irreducible class at a time.

The root is the largest root of a class. Each class that attains it, and feeds no
other such class, carries one nonnegative eigenvector: its own, continued into the
states that it feeds. For a chain these are the closed classes.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from ..._types import EPS, Array
from ..monitor import Monitor
from ..solution import TIE
from . import gth, noda
from .pair import Pair

_GTH_STATES = 64  # below this, elimination is the faster as well as the more accurate
_GTH_ROUNDOFF = 1e-9


def as_metzler(matrix: sparse.csr_array) -> sparse.csr_array | None:
    """Return a copy without negative round-off off the diagonal; None if it is more."""
    entries = matrix.tocoo(copy=True)
    off = entries.row != entries.col
    negative = off & (entries.data < 0)
    if negative.any():
        scale = np.bincount(entries.col[off], np.abs(entries.data[off]))
        if (entries.data[negative] < -16 * EPS * scale[entries.col[negative]]).any():
            return None
        entries.data[negative] = 0
    entries.eliminate_zeros()
    return sparse.csr_array(entries)


def common_value(values: Array, slack: Array | float) -> float | None:
    """Return a number within `slack` of all `values`, 0 or 1 if possible, or None."""
    low, high = np.max(values - slack), np.min(values + slack)
    if low > high:
        return None
    return next((x for x in (0.0, 1.0) if low <= x <= high), float(low + high) / 2)


def perron_pair(
    matrix: sparse.csr_array,
    start: Array | None,
    rng: np.random.Generator,
    monitor: Monitor,
) -> Pair:
    """Solve. Among equally dominant eigenvectors, `start` chooses."""
    start = np.ones(matrix.shape[0]) if start is None else np.abs(start)
    n_classes, labels = connected_components(matrix, connection="strong")
    if n_classes == 1:
        return _irreducible(matrix, start, rng, monitor)

    known = _chain_eigenvalue(matrix)
    inner, feeds = _split(matrix, labels, n_classes)
    wanted = np.ones(n_classes, bool) if known is None else np.diff(feeds.indptr) == 0
    roots, vector, parts = _class_pairs(inner, labels, wanted, start, rng, monitor)
    root = roots.max() if known is None else known
    slack = 32 * EPS * (abs(root) + (vector * np.abs(inner.diagonal())).sum())
    carriers = _final(roots >= root - slack, feeds) if known is None else wanted

    if known is not None and carriers.sum() > 1:
        start = _absorbed(matrix, known, start, carriers[labels])
    weights = np.bincount(labels, start) * carriers
    if not weights.any():
        weights = carriers * reached(feeds, np.bincount(labels, start) > 0)
    weights = weights / weights.max() if weights.any() else carriers
    vector *= weights[labels]

    used = [pair for label, pair in parts.items() if weights[label]]
    roundoff = max((pair.roundoff for pair in used), default=EPS)
    if known is None:
        fed = reached(feeds, weights > 0) & ~carriers
        vector = _continued(matrix, root, vector, fed[labels])
        roundoff += slack / 32 / (root - roots[fed].max(initial=-np.inf))
    remainder = max((pair.remainder for pair in used), default=0.0)
    if any(np.isinf(pair.remainder) for pair in parts.values()):
        remainder = np.inf
    unique = carriers.sum() == 1 and roundoff < TIE
    return Pair(float(root), vector, remainder, roundoff, bool(unique))


def _chain_eigenvalue(matrix: sparse.csr_array) -> float | None:
    """Return the sum that all columns share, if they do."""
    counts = np.bincount(matrix.indices, minlength=matrix.shape[0])
    slack = EPS * (8 + np.sqrt(counts)) * abs(matrix).sum(axis=0)
    return common_value(matrix.sum(axis=0), slack)


def _irreducible(
    matrix: sparse.csr_array, start: Array, rng: np.random.Generator, monitor: Monitor
) -> Pair:
    size = matrix.shape[0]
    if size == 1:
        return Pair(float(matrix.sum()), np.ones(1), 0.0, EPS)
    known = _chain_eigenvalue(matrix)
    start = start if start.any() else np.ones(size)
    pair = None
    if known is None or size > _GTH_STATES:
        pair = noda.perron_pair(matrix, start, known, rng, monitor)
    if known is not None and (pair is None or pair.roundoff > _GTH_ROUNDOFF):
        vector = gth.stationary_vector(matrix)
        if vector is not None:
            return Pair(known, vector, 0.0, EPS * np.sqrt(size))
    pair = pair or noda.perron_pair(matrix, start, known, rng, monitor)
    return pair._replace(unique=pair.roundoff < TIE)


def _split(
    matrix: sparse.csr_array, labels: Array, n_classes: int
) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Return the entries within classes, and the graph of which class feeds which."""
    entries = matrix.tocoo()
    target, source = labels[entries.row], labels[entries.col]
    same = target == source
    inner = (entries.data[same], (entries.row[same], entries.col[same]))
    feeds = (entries.data[~same], (source[~same], target[~same]))
    return (
        sparse.csr_array(inner, matrix.shape),
        sparse.csr_array(feeds, (n_classes, n_classes)),
    )


def _class_pairs(
    inner: sparse.csr_array,
    labels: Array,
    wanted: Array,
    start: Array,
    rng: np.random.Generator,
    monitor: Monitor,
) -> tuple[Array, Array, dict[int, Pair]]:
    """Solve the wanted classes that could be dominant.

    Returns each class's root or an upper bound of it, their eigenvectors side by side
    with sum one each, and their pairs.
    """
    sizes = np.bincount(labels)
    by_class, ends = np.argsort(labels, kind="stable"), np.cumsum(sizes)
    roots = np.maximum.reduceat(inner.sum(axis=0)[by_class], ends - sizes)
    roots[~wanted] = -np.inf
    vector = 1 / sizes[labels]
    best = roots[sizes == 1].max(initial=-np.inf)
    margin = 1e-10 * np.abs(inner.data).max(initial=0.0)
    parts: dict[int, Pair] = {}
    for label in sorted(np.flatnonzero(wanted & (sizes > 1)), key=lambda c: -roots[c]):
        if roots[label] < best - margin:
            break
        states = by_class[ends[label] - sizes[label] : ends[label]]
        with monitor.aside() as inside:
            pair = _irreducible(inner[states][:, states], start[states], rng, inside)
        parts[int(label)], roots[label] = pair, pair.eigenvalue
        vector[states] = pair.vector / pair.vector.sum()
        best = max(best, pair.eigenvalue)
    return roots, vector, parts


def reached(graph: sparse.csr_array, sources: Array) -> Array:
    """Mark the nodes that a path of any length, zero included, leads to."""
    if not sources.any():
        return sources
    indices = np.flatnonzero(sources)
    return np.isfinite(dijkstra(graph, indices=indices, unweighted=True, min_only=True))


def _final(dominant: Array, feeds: sparse.csr_array) -> Array:
    """Mark the dominant classes that feed no other, directly or not."""
    return dominant & ~reached(feeds.T.tocsr(), feeds @ dominant.astype(float) > 0)


def _absorbed(
    matrix: sparse.csr_array, eigenvalue: float, start: Array, closed: Array
) -> Array:
    """Move the mass of `start` to where it first enters a closed class."""
    if not start[~closed].any():
        return start
    transient = matrix[~closed][:, ~closed]
    floor = 4 * EPS * (abs(eigenvalue) + np.abs(transient.diagonal()))
    lu = noda.factor_m_matrix(transient - sparse.diags(floor), eigenvalue)
    if lu is None:  # the way out is below round-off, so any weights are as good
        return start
    return closed * (start + matrix[:, ~closed] @ lu.solve(start[~closed]))


def _continued(
    matrix: sparse.csr_array, root: float, vector: Array, fed: Array
) -> Array:
    """Fill in the eigenvector on the states that its own classes feed."""
    if not fed.any():
        return vector
    rows = matrix[fed]
    lu = noda.factor_m_matrix(rows[:, fed], root)
    # Transport can amplify by more than a float holds, so try a tiny source next.
    for scale in (1.0, 1e-280) if lu is not None else ():
        result = scale * vector
        result[fed] = lu.solve(rows @ result)
        if np.isfinite(result).all():
            return result / result.max()
    raise FloatingPointError(
        "The eigenvector of A spans more than float64 can hold. Rescale the states, "
        "or shorten the grid along the direction of transport."
    )
