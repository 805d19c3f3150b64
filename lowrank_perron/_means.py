"""The two entry points that return one number."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ._results.mean import MeanResult
from ._types import Shape


def stationary_mean(
    chain: Any,
    f: Any,
    *,
    rtol: float = 1e-6,
    prove: bool = False,
    grid_shape: Shape | None = None,
    progress: bool = False,
    rng: Any = None,
) -> MeanResult:
    """Find the mean of a function under a Markov chain's stationary distribution.

    It fits no factors, and stops as soon as this one number is accurate.

    Parameters
    ----------
    chain : MarkovGrid, MarkovGenerator, array_like or sparse matrix
        As for `stationary_distribution`, in discrete or continuous time.
    f : dict, list of dict, or array_like
        A product ``{axis: vector}``, which is one along the axes left out; a list of
        products to be added; or an array of the grid's shape. A vector may be given as
        a function of the indices.
    rtol : float
        The relative error wanted. Where f has both signs, and they cancel to less than
        `rtol` of the mean of ``abs(f)``, it is relative to that.
    prove : bool
        Whether to go on until ``bounds`` are within `rtol` of ``value``. On two axes
        and at full size, bounds are proved in any case.
    grid_shape : tuple of int, optional
        The grid of a matrix's states, numbered as ``X.ravel()``. By default they lie on
        one axis.
    progress : bool
        Whether to show a progress bar.
    rng : int or Generator, optional
        The source of random sketches. By default a call is repeatable.

    Returns
    -------
    MeanResult
        With ``value``, ``error_estimate``, ``bounds``, ``proven``, ``converged`` and
        ``message``. ``float(result)`` is the value.

    Warns
    -----
    ConvergenceWarning
        If `rtol` is not reached. The best bounds that were proved are returned.
    NonUniqueWarning
        If the chain has several closed classes, and their means may differ. The bounds
        hold for every stationary distribution.

    See Also
    --------
    stationary_distribution : For many means of one chain, and for samples.

    Examples
    --------
    The current through a lane of 12 sites, which is exactly 14 / 50:

    >>> from lowrank_perron import gallery, stationary_mean
    >>> current = stationary_mean(gallery.exclusion_process(12), {11: [0, 1]})
    >>> round(current.value, 6), current.proven
    (0.28, True)
    """
    from ._run import means  # the solvers load when they are first needed

    options = means.check_options(rtol, prove, grid_shape, progress, rng)
    return means.stationary_mean(chain, f, options).delivered()


def passage_time(
    chain: Any,
    target: Any,
    start: Sequence[int],
    *,
    rtol: float = 1e-6,
    prove: bool = False,
    grid_shape: Shape | None = None,
    progress: bool = False,
    rng: Any = None,
) -> MeanResult:
    """Find the mean time until a Markov chain first enters a set of states.

    This is the mean first passage time, or hitting time: to failure, to overflow or to
    extinction. In discrete time it is a number of steps.

    Parameters
    ----------
    chain : MarkovGrid, MarkovGenerator, array_like or sparse matrix
        As for `stationary_distribution`.
    target : dict, list of dict, or array_like
        Zeros and ones, or booleans: a product ``{axis: vector}``, which leaves the
        other axes free; a list of products, for their union; or an array of the grid's
        shape. A vector may be given as a function of the indices.
    start : tuple of int
        The index of the first state along each axis.
    rtol, prove, grid_shape, progress, rng
        As for `stationary_mean`.

    Returns
    -------
    MeanResult
        As for `stationary_mean`. The value is 0 if `start` is in the target. It is inf
        if the target may never be reached, and ``message`` then says so.

    Warns
    -----
    ConvergenceWarning
        If `rtol` is not reached. The best bounds that were proved are returned.

    Examples
    --------
    Three parts fail at rate 1, and are mended at rate 10. When are all down?

    >>> from lowrank_perron import MarkovGenerator, passage_time
    >>> parts = [{k: [[0, 1], [10, 0]]} for k in range(3)]
    >>> system = MarkovGenerator(parts, grid_shape=(2, 2, 2))
    >>> down = {k: [0, 1] for k in range(3)}
    >>> round(float(passage_time(system, down, start=(0, 0, 0))), 4)
    46.8333
    """
    from ._run import means

    options = means.check_options(rtol, prove, grid_shape, progress, rng)
    return means.passage_time(chain, target, start, options).delivered()
