"""The two entry points that return an eigenpair."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from ._models.chain import as_chain
from ._operators.grid import GridOperator
from ._operators.tables import labels_of, plain_matrix
from ._recovery.adapters import adapt
from ._results.result import Iteration, PerronResult
from ._types import Shape

_NOT_FOR_CHAINS = "M", "left", "return_eigenvectors"


def eigs_nonneg_lowrank(
    A: Any,
    rank: int | None = None,
    *,
    M: Any = None,
    left: bool = False,
    return_eigenvectors: bool = True,
    grid_shape: Shape | None = None,
    order: str = "C",
    method: str = "auto",
    rank_tol: float | None = None,
    tol: float | None = None,
    maxiter: int | None = None,
    v0: Any = None,
    rng: Any = None,
    callback: Callable[[Iteration], Any] | None = None,
    progress: bool = False,
    options: Mapping[str, Any] | None = None,
    k: int = 1,
    which: str = "LR",
    sigma: float | None = None,
) -> PerronResult:
    """Find the rightmost eigenvalue, and its eigenmatrix as nonnegative factors.

    Solves ``A(X) = eigenvalue * X`` for ``X = U @ V.T`` with ``U, V >= 0``. Where `A`
    is a short sum of Kronecker products, the cost grows with m + n and not m * n. On
    three or more axes X is a `TensorTrain` with nonnegative cores.

    Parameters
    ----------
    A : GridOperator, array_like, sparse matrix or LinearOperator
        A real square operator, normally nonnegative off its diagonal (Metzler). It
        is taken as given, so a row-stochastic matrix must be transposed, or go to
        `stationary_distribution`. See `as_grid_operator` for what is recovered from
        a matrix.
    rank : int, optional
        The most terms to return, or the largest bond of a train. By default, the
        fewest found to meet `rank_tol`.
    M : operator, optional
        Of any kind that `A` may be. The eigenvalue is then the largest k with
        ``A(X) = k * M(X)``, such as R0 or k-effective. `A` must be nonnegative, and M
        a nonsingular M-matrix. The residual is that of ``A(X) - k * M(X)``.
    left : bool
        Whether to find the left eigenmatrix too, for ``result.left`` and
        ``result.sensitivity``. It takes a second solve, and tightens the default `tol`.
    return_eigenvectors : bool
        If False, only the eigenvalue is found, and nothing is fitted. `tol` and
        ``error_estimate`` are then its relative error, and ``eigenmatrix`` is None.
    grid_shape : tuple of int, optional
        The eigenmatrix's shape, where `A` does not know it.
    order : {"C", "F"}
        How an assembled `A` and a flat `v0` number the states: as ``X.ravel(order)``.
    method : {"auto", "rneg"}
        "auto" finds a signed low-rank eigenmatrix and factors it. "rneg" is the
        explicit integrator of [1]_, which is far slower on stiff problems.
    rank_tol : float, optional
        The relative error to reach when `rank` is None: by default 1e-4 in the
        Frobenius norm on two axes, and 1e-2 in the 1-norm on more.
    tol : float, optional
        For "auto", the relative error of the signed eigenmatrix at which to stop,
        unless round-off is larger. By default it is well below the error of the rank
        limit, between 1e-10 and 1e-5. For "rneg", the flow's relative speed. For the
        eigenvalue alone it is 1e-8 by default. Zero stands for the default.
    maxiter : int, optional
        The most steps: by default 200 for "auto" and 100,000 for "rneg".
    v0 : PerronResult, LowRankMatrix, TensorTrain, (U, V) or array, optional
        A start. Among equally dominant eigenmatrices it also chooses.
    rng : None, int, Generator or RandomState
        The source of randomness. A call without it is repeatable.
    callback : callable, optional
        Called after each step with a named tuple ``(n_iter, eigenvalue, change,
        rank)``. It stops the run by returning True or raising ``StopIteration``.
    progress : bool
        Whether to show a progress bar.
    options : dict, optional
        The method's own settings. For "auto":

        - ``max_rank``: the cap on the working rank, and on the rank chosen when `rank`
          is None. By default it is 64 in factors, with a working rank of 160 in a
          train, and there is none at full size. The working rank may always reach
          twice `rank`.
        - ``full_size_limit``: the most states that may be solved at full size, when
          that is faster or factors fall short. By default, as many as memory holds.

        For "rneg": ``step``, the first step; ``beta_accept`` and ``beta_reject``, its
        multipliers; and ``verify`` (True), which measures a converged run's error
        against the default method.
    k, which, sigma : optional
        Accepted as ``scipy.sparse.linalg.eigs`` takes them, where they ask for the
        rightmost pair. No shift is needed.

    Returns
    -------
    PerronResult
        It unpacks as ``(eigenvalue, eigenmatrix)``. The eigenmatrix is a
        `LowRankMatrix`, its heaviest term first, or a `TensorTrain`. It has unit
        Frobenius norm.

    Warns
    -----
    ConvergenceWarning
        If the run falls short, a proof fails, or the eigenmatrix has both signs.
    NonUniqueWarning
        If several eigenmatrices are equally dominant.

    See Also
    --------
    stationary_distribution : For Markov chains.
    scipy.sparse.linalg.eigs : For any eigenpairs, at full size.

    Notes
    -----
    Where ``proven`` is True, the Perron root lies within ``eigenvalue_bounds``. Either
    the eigenmatrix's error is within 10 times ``error_estimate``, or the call warns.
    Accuracy is in norm: entries far below ``error_estimate`` times the largest are
    not to be trusted.

    References
    ----------
    .. [1] N. Gillis and C. Scalone, "Computing the Nonnegative Low-Rank Leading
       Eigenmatrix and its Applications to Markov Grids and Metzler Operators".

    Examples
    --------
    >>> from lowrank_perron import eigs_nonneg_lowrank, gallery
    >>> w, X = eigs_nonneg_lowrank(gallery.patchy_habitat(200), rank=4)
    >>> round(w, 7), X.U.shape, bool(X.U.min() >= 0)
    (7.7446024, (200, 4), True)
    """
    v0 = _in_order_of(A, v0, "v0")
    if M is None:
        A = adapt(A, grid_shape, order, "A", defer=True)
    else:
        from ._run.generalised import adapt_pencil

        A, M = adapt_pencil(A, _in_order_of(A, M, "M"), grid_shape, order)
    return _solve(
        A,
        rank,
        mass=M,
        left=left,
        return_eigenvectors=return_eigenvectors,
        order=order,
        method=method,
        rank_tol=rank_tol,
        tol=tol,
        maxiter=maxiter,
        v0=v0,
        rng=rng,
        callback=callback,
        progress=progress,
        options=options,
        k=k,
        which=which,
        sigma=sigma,
    )


def stationary_distribution(
    chain: Any,
    rank: int | None = None,
    *,
    grid_shape: Shape | None = None,
    order: str = "C",
    tails: bool = False,
    **keywords: Any,
) -> PerronResult:
    """Find the stationary distribution of a Markov chain, as nonnegative factors.

    The chain may run in discrete or continuous time, and be periodic, nearly
    decomposable or reducible.

    Parameters
    ----------
    chain : MarkovGrid, MarkovGenerator, array_like or sparse matrix
        A matrix is in the textbook row convention: its rows sum to one (transition
        probabilities) or to zero (a generator). Any other `GridOperator` is taken to
        act on distributions already, and must conserve their mass.
    rank : int, optional
        The most terms to return. By default, the fewest found to meet ``rank_tol``.
    grid_shape : tuple of int, optional
        The grid of a matrix's states. By default they lie on one axis.
    order : {"C", "F"}
        How a matrix and a flat ``v0`` number the states: as ``X.ravel(order)``.
    tails : bool
        Whether every marginal probability, however small, must have a small relative
        error, down to 1e-25 at least. If that is not reached, a warning says how deep
        they hold.
    **keywords
        The keywords of `eigs_nonneg_lowrank`, but for ``M``, ``left`` and
        ``return_eigenvectors``. With several closed classes, ``v0`` is the initial
        distribution, and chooses among them.

    Returns
    -------
    PerronResult
        Its eigenmatrix sums to one, and so does each column of ``V``. Its eigenvalue
        is 1 in discrete time and 0 in continuous time.

    Warns
    -----
    ConvergenceWarning
        If the run falls short, or a proof fails.
    NonUniqueWarning
        If the chain has several closed classes.

    See Also
    --------
    eigs_nonneg_lowrank : For a killed chain's quasi-stationary distribution.

    Notes
    -----
    Where ``proven`` is True, the distribution is unique, and within ``error_bound`` of
    the one returned in the 1-norm. Its marginals are as accurate as the solve,
    whatever the rank. Without `tails`, tiny probabilities are not to be trusted.

    Examples
    --------
    >>> from lowrank_perron import gallery, stationary_distribution
    >>> stationary_distribution([[0.7, 0.3], [0.2, 0.8]]).eigenmatrix.ravel()
    array([0.4, 0.6])
    >>> X = stationary_distribution(gallery.jackson_tandem()).eigenmatrix
    >>> round(X.expect(range(60), None), 6)  # the mean length of the first queue
    1.5
    """
    taken = (eigs_nonneg_lowrank.__kwdefaults__ or {}).keys() - set(_NOT_FOR_CHAINS)
    if unknown := keywords.keys() - taken:
        raise TypeError(
            f"stationary_distribution() got an unexpected keyword argument "
            f"{unknown.pop()!r}. It takes those of eigs_nonneg_lowrank, but for "
            f"{', '.join(_NOT_FOR_CHAINS)}."
        )
    keywords["v0"] = _in_order_of(chain, keywords.get("v0"), "v0")
    operator, eigenvalue = as_chain(chain, grid_shape, order, defer=True)
    return _solve(operator, rank, eigenvalue, order=order, tails=tails, **keywords)


def _in_order_of(table: Any, other: Any, name: str) -> Any:
    """Match a labelled argument to the states of a labelled operator."""
    states = labels_of(table)
    return other if states is None else plain_matrix(other, name, None, states)


def _solve(
    operator: GridOperator,
    rank: Any,
    chain_eigenvalue: float | None = None,
    *,
    k: Any = 1,
    which: Any = "LR",
    sigma: Any = None,
    left: Any = False,
    **keywords: Any,
) -> PerronResult:
    # The solvers are half of the package, and load when they are first needed.
    from ._run import eigs_arguments
    from ._run.left import run_both_sides
    from ._run.request import check_flag, check_request
    from ._run.run import run

    eigs_arguments.check_selection(k, which, sigma)
    request = check_request(operator, chain_eigenvalue, rank, **keywords)
    if check_flag(left, "left"):
        result = run_both_sides(request, keywords["order"])
    else:
        result = run(request)
    eigs_arguments.compare_with_sigma(sigma, result.eigenvalue)
    return result
