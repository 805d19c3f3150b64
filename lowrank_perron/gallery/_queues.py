"""Pairs of queues, in continuous time."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from .._memory import require_memory
from .._models.markov import MarkovGenerator
from .._types import Array
from .._validation import check_positive
from ._moves import check_size, down, up


def tandem_network(c: int, *, arrival: float | None = None) -> MarkovGenerator:
    """Build the tandem queueing network of the PRISM benchmark suite.

    A busy first server in phase 1 passes its job on at rate 1.8, or enters phase 2
    at rate 0.2. In phase 2 it passes the job on at rate 2 and returns to phase 1.
    Passing is blocked while the second queue is full. The second server has rate 4.

    Parameters
    ----------
    c : int
        The capacity of each queue.
    arrival : float, optional
        The rate of arrivals, ``4 * c`` by default.

    Returns
    -------
    MarkovGenerator
        On a ``2 c + 1`` by ``c + 1`` grid. In row i the first queue holds
        ``(i + 1) // 2`` jobs, and its server is in phase 1 for odd i, in phase 2
        for even i, and idle for i = 0. In column j the second queue holds j jobs.

    Notes
    -----
    The Quantitative Verification Benchmark Set (CC-BY 4.0) gives the mean number of
    jobs as 5.679249959967679 at c = 5, 15.798592927169762 at c = 15 and
    31.81500388515128 at c = 31.

    Examples
    --------
    >>> from lowrank_perron import gallery
    >>> gallery.tandem_network(4095)
    <MarkovGenerator on a 8191 by 4096 grid, 4 terms>
    """
    c = check_size(c, "c")
    arrival = 4.0 * c if arrival is None else check_positive(arrival, "arrival")
    size = 2 * c + 1
    phase_1, phase_2 = np.arange(1, size, 2), np.arange(2, size, 2)
    one_fewer = np.maximum(phase_1 - 2, 0)  # in phase 1, or idle

    def move(sources: Array, targets: Array, rate: float) -> sparse.csr_array:
        rates = np.full(len(sources), rate)
        return sparse.csr_array((rates, (sources, targets)), shape=(size, size))

    not_full = np.arange(size - 2)
    return MarkovGenerator(
        [
            (move(not_full, not_full + 1 + (not_full > 0), arrival), None),
            (move(phase_1, phase_2, 0.2), None),
            (move(phase_1, one_fewer, 1.8) + move(phase_2, one_fewer, 2.0), up(c + 1)),
            (None, down(c + 1, 4.0)),
        ]
    )


def jackson_tandem(
    n: int = 60, *, arrival: float = 0.6, first: float = 1.0, second: float = 1.2
) -> MarkovGenerator:
    """Build two exponential queues in series.

    By Jackson's theorem the stationary matrix has rank one, up to the effect of the
    finite grid. With the default rates the mean lengths are 1.5 and 1.

    Parameters
    ----------
    n : int
        The states a side: each queue holds fewer than n jobs.
    arrival : float
        The rate of arrivals to the first queue.
    first, second : float
        The rates of the two servers.

    Returns
    -------
    MarkovGenerator
        State (i, j) has i jobs in the first queue and j in the second.

    Examples
    --------
    >>> from lowrank_perron import gallery
    >>> gallery.jackson_tandem()
    <MarkovGenerator on a 60 by 60 grid, 4 terms>
    """
    n = check_size(n, "n")
    return MarkovGenerator(
        [
            (up(n, check_positive(arrival, "arrival")), None),
            (down(n, check_positive(first, "first")), up(n)),
            (None, down(n, check_positive(second, "second"))),
        ]
    )


def fork_join(n: int = 50, rho: float = 0.5) -> MarkovGenerator:
    """Build two unit-rate queues that every arrival joins at once.

    The model is Flatto and Hahn's. Without the limit n, the mean of ``max(i, j)``
    is ``rho (12 - rho) / (8 (1 - rho))``.

    Parameters
    ----------
    n : int
        The states a side. An arrival is lost if either queue holds n - 1 jobs.
    rho : float
        The rate of arrivals.

    Returns
    -------
    MarkovGenerator
        State (i, j) has i jobs in one queue and j in the other.

    Examples
    --------
    >>> from lowrank_perron import gallery
    >>> gallery.fork_join()
    <MarkovGenerator on a 50 by 50 grid, 4 terms>
    """
    n, rho = check_size(n, "n"), check_positive(rho, "rho")
    return MarkovGenerator([(up(n, rho), up(n)), (down(n), None), (None, down(n))])


def shortest_queue(n: int = 120, rho: float = 0.9) -> MarkovGenerator:
    """Build two unit-rate queues of which each arrival joins the shorter.

    Ties are split evenly. The mass lies along the diagonal, so this is a model that
    low rank does not suit: the operator has about 2 n terms, and the stationary
    matrix has a rank comparable to n.

    Parameters
    ----------
    n : int
        The states a side: each queue holds fewer than n jobs.
    rho : float
        The load. Arrivals come at rate ``2 * rho``.

    Returns
    -------
    MarkovGenerator
        State (i, j) has i jobs in one queue and j in the other.

    Examples
    --------
    >>> from lowrank_perron import gallery
    >>> gallery.shortest_queue(20).grid_shape
    (20, 20)
    """
    n, rho = check_size(n, "n"), check_positive(rho, "rho")
    require_memory(100 * n**2, f"The shortest-queue model at n={n}", "Lower n.")
    lengths = np.arange(n)
    events = [(down(n), None), (None, down(n))]
    for length in range(n - 1):
        join = up(n, 2 * rho * (lengths == length))
        share = np.heaviside(lengths - length, 0.5)  # by the other queue's length
        events += [(join, share), (share, join)]
    return MarkovGenerator(events)
