"""Models on three to fifty axes, most of them far too large to write down."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from .._memory import require_memory
from .._models.markov import MarkovGenerator
from .._operators.grid import GridOperator
from .._operators.kronecker import KroneckerOperator
from .._validation import check_count, check_positive
from ._moves import check_size, down, up

#: How many queues on a served job goes, and with what probability.
_ROUTES = {1: 0.6, 3: 0.2, -2: 0.1}
_RECYCLED = 0.3
#: The centre, the width and the height of each patch.
_PATCHES = (
    ((0.25, 0.3, 0.3), 0.15, 10.0),
    ((0.7, 0.65, 0.4), 0.2, 8.0),
    ((0.5, 0.25, 0.75), 0.12, 11.0),
    ((0.35, 0.75, 0.7), 0.18, 7.0),
)
# Each of an axis's few terms has a factor for every axis, and two with entries.
_BYTES_A_PAIR, _BYTES_A_STATE = 1000, 400


def _check_shape(axes: Any, name: str, n: Any) -> tuple[int, int]:
    d, n = check_count(axes, name, 2), check_size(n, "n", 2)
    require_memory(
        d * (_BYTES_A_PAIR * d + _BYTES_A_STATE * n),
        f"A model with {name}={d} and {n} states an axis",
        f"Use fewer {name}.",
    )
    return d, n


def jackson_network(queues: int = 10, n: int = 96) -> MarkovGenerator:
    """Build an open network of queues with feedback.

    Jobs arrive at rate 1 at the first queue and 0.1 at the others. A served job goes
    one queue on with probability 0.6, three on with 0.2 and two back with 0.1, or from
    the last to the first with 0.3. Otherwise, or if that queue is full, it leaves. The
    loads are ``np.linspace(0.5, 0.8, queues)``. By Jackson's theorem the queues are
    independent and geometric, up to about ``0.8**n``.

    Parameters
    ----------
    queues : int
        The number of queues, at least two.
    n : int
        The states of a queue: it holds fewer than n jobs.

    Returns
    -------
    MarkovGenerator
        Axis k counts the jobs in queue k.

    Examples
    --------
    >>> from lowrank_perron import gallery, stationary_distribution
    >>> X = stationary_distribution(gallery.jackson_network()).eigenmatrix
    >>> X.rank, round(float(X.marginal(9)[0]), 5)
    (1, 0.2)
    """
    d, n = _check_shape(queues, "queues", n)
    routing = np.sum([p * np.eye(d, k=by) for by, p in _ROUTES.items()], axis=0)
    routing[-1, 0] = _RECYCLED
    arrivals = np.r_[1.0, np.full(d - 1, 0.1)]
    traffic = np.linalg.solve(np.eye(d) - routing.T, arrivals)
    service = traffic / np.linspace(0.5, 0.8, d)
    join = up(n) + sparse.csr_array(([1.0], ([n - 1], [n - 1])), shape=(n, n))
    events: list[Any] = []
    for i, shares in enumerate(routing):
        events += [
            {i: up(n, arrivals[i])},
            {i: down(n, service[i] * (1 - sum(shares)))},
        ]
        for j in np.flatnonzero(shares).tolist():
            events.append({i: down(n, service[i] * shares[j]), j: join})
    return MarkovGenerator(events, (n,) * d)


def overflow_network(queues: int = 6, n: int = 33) -> MarkovGenerator:
    """Build a row of queues in which a job that finds one full tries the later ones.

    Jobs arrive at queue k at rate ``1.2 - 0.1 k``, and each queue serves at rate 1.
    There is no product form. No queue depends on those after it.

    Parameters
    ----------
    queues : int
        The number of queues, from 2 to 12.
    n : int
        The states of a queue: it holds fewer than n jobs.

    Returns
    -------
    MarkovGenerator
        Axis k counts the jobs in queue k.

    Examples
    --------
    >>> from lowrank_perron import gallery
    >>> gallery.overflow_network().shape[0]
    1291467969
    """
    d, n = check_count(queues, "queues", 2), check_size(n, "n", 2)
    if d > 12:
        raise ValueError(
            f"queues must be at most 12, got {d}: later ones would have no arrivals."
        )
    is_full = (np.arange(n) == n - 1).astype(float)
    events: list[Any] = [{k: down(n)} for k in range(d)]
    for first in range(d):
        arrive = up(n, 1.2 - 0.1 * first)
        for k in range(first, d):
            events.append({**dict.fromkeys(range(first, k), is_full), k: arrive})
    return MarkovGenerator(events, (n,) * d)


def exclusion_process(
    sites: int = 50, *, inflow: float = 1.0, outflow: float = 1.0
) -> MarkovGenerator:
    """Build the totally asymmetric simple exclusion process, with open ends.

    A particle hops to the next site at rate 1 if that is empty. This is the standard
    model of ribosomes on a strand of mRNA, and of traffic in one lane. With unit rates
    the current is ``(sites + 2) / (4 * sites + 2)``.

    Parameters
    ----------
    sites : int
        The length of the lane, at least two.
    inflow, outflow : float
        The rates at which particles enter at the first site and leave from the last.

    Returns
    -------
    MarkovGenerator
        Index 1 on axis k means that site k is occupied.

    Examples
    --------
    >>> from lowrank_perron import gallery, stationary_distribution
    >>> X = stationary_distribution(gallery.exclusion_process(12)).eigenmatrix
    >>> round(float(X.marginal(11)[1]), 6)
    0.28
    """
    d = _check_shape(sites, "sites", 2)[0]
    fill, empty = up(2), down(2)
    events: list[Any] = [{k: empty, k + 1: fill} for k in range(d - 1)]
    events.append({0: up(2, check_positive(inflow, "inflow"))})
    events.append({d - 1: down(2, check_positive(outflow, "outflow"))})
    return MarkovGenerator(events, (2,) * d)


def signalling_cascade(species: int = 20, n: int = 32) -> MarkovGenerator:
    """Build a chain of species, each of which drives the making of the next.

    The first is made at rate 0.7, and each other at rate ``x / (5 + x)``, where x
    counts the one before it. Every molecule decays at rate 0.07.

    Parameters
    ----------
    species : int
        The number of species, at least two.
    n : int
        The states of a species: each count is below n.

    Returns
    -------
    MarkovGenerator
        Axis k counts the molecules of species k.

    Examples
    --------
    >>> from lowrank_perron import gallery
    >>> f"{gallery.signalling_cascade().shape[0]:.1e}"
    '1.3e+30'
    """
    d, n = _check_shape(species, "species", n)
    counts, make = np.arange(n), up(n)
    events: list[Any] = [{0: up(n, 0.7)}]
    events += [{k - 1: counts / (5 + counts), k: make} for k in range(1, d)]
    events += [{k: down(n, 0.07 * counts)} for k in range(d)]
    return MarkovGenerator(events, (n,) * d)


def repressor_ring(species: int = 3, n: int = 32) -> MarkovGenerator:
    """Build a ring of species, each of which represses the next.

    Each is made at rate ``0.5 + 15 / (1 + (x / 5)**2)``, where x counts the one before
    it, and decays at rate 1 a molecule. An odd ring oscillates and an even one has two
    modes. In both, all the marginals are equal.

    Parameters
    ----------
    species : int
        The number of species, at least two.
    n : int
        The states of a species: each count is below n.

    Returns
    -------
    MarkovGenerator
        Axis k counts the molecules of species k.

    Examples
    --------
    >>> from lowrank_perron import gallery, stationary_distribution
    >>> X = stationary_distribution(gallery.repressor_ring()).eigenmatrix
    >>> round(X.expect({0: lambda count: count}), 4)
    6.7825
    """
    d, n = _check_shape(species, "species", n)
    counts = np.arange(n)
    rate = 0.5 + 15 / (1 + (counts / 5) ** 2)
    events: list[Any] = [{(k - 1) % d: rate, k: up(n)} for k in range(d)]
    events += [{k: down(n, counts)} for k in range(d)]
    return MarkovGenerator(events, (n,) * d)


def cubic_habitat(n: int = 1000, *, diffusion: float = 0.01) -> GridOperator:
    """Build a closed cube in which a population grows in four Gaussian patches.

    Parameters
    ----------
    n : int
        The cells a side: ``X[i, j, k]`` lies at ``((i, j, k) + 0.5) / n``.
    diffusion : float
        The diffusion coefficient.

    Returns
    -------
    GridOperator
        Its Perron root is the population's rate of growth.

    Examples
    --------
    >>> from lowrank_perron import eigs_nonneg_lowrank, gallery
    >>> round(eigs_nonneg_lowrank(gallery.cubic_habitat(200)).eigenvalue, 6)
    4.559997
    """
    n = check_size(n, "n", 2)
    rate = check_positive(diffusion, "diffusion") * n**2
    hops = up(n, rate) + down(n, rate)
    x = (np.arange(n) + 0.5) / n
    patches = [
        tuple(np.cbrt(height) * np.exp(-(((x - c) / width) ** 2)) for c in centre)
        for centre, width, height in _PATCHES
    ]
    spread = MarkovGenerator([{k: hops} for k in range(3)], (n,) * 3)
    return spread + KroneckerOperator(patches)
