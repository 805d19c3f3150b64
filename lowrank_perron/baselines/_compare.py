"""The paper's table of methods and measures, for any operator."""

from __future__ import annotations

import importlib
import time
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._eigs import eigs_nonneg_lowrank
from .._operators.grid import GridOperator
from .._operators.terms import count_entries
from .._solvers import rneg
from .._solvers.monitor import Monitor
from .._types import Array
from .._validation import check_count, check_positive, check_rng
from .._warnings import ConvergenceWarning, warn
from . import _arpack, _power, _psi, _truncation
from ._common import Outcome, check_operator, norm, out_of_steps, require_full_size
from ._table import Comparison, Row

_METHODS = ("svd", "nmf", "psi", "rneg", "auto")
_FROM_REFERENCE = ("svd", "nmf")
_REFERENCES = ("power", "eigs", "shift-invert")
_COPIES = 8  # the reference, a row's answer, its image, and their differences
_STENCIL_ENTRIES = 16  # a row; above this an LU is likely to fill in


def compare(
    op: GridOperator,
    rank: int,
    methods: Iterable[str] | None = None,
    *,
    reference: str | None = None,
    maxiter: int = 100_000,
    max_seconds: float | None = 10.0,
    rng: Any = None,
) -> Comparison:
    """Run the methods of Gillis and Scalone's tables on an operator, and measure them.

    A solve at full size is the reference, so the grid must fit in memory.

    Parameters
    ----------
    op : GridOperator
        An operator with no negative entry off its diagonal.
    rank : int
        The rank of every approximation.
    methods : sequence of str, optional
        The rows after the reference's. By default all of ``"svd"`` and ``"nmf"``
        (of the reference), ``"psi"``, and `eigs_nonneg_lowrank`'s ``"rneg"`` and
        ``"auto"``.
    reference : {"power", "eigs", "shift-invert"}, optional
        The full-size solver, from `baselines`. By default shift-invert ``eigs`` for
        a sparse stencil, and matrix-free ``eigs`` otherwise.
    maxiter : int
        The most steps of each explicit iteration: the power method, PSI and RNeg.
        The other methods have their own default budgets.
    max_seconds : float or None
        The most time for each of those three. None sets no limit, which makes every
        column but the time repeatable.
    rng : None, int, Generator or RandomState
        The source of the starts. A row does not depend on which others are run.

    Returns
    -------
    table
        It prints as a table, in a terminal or a notebook. ``table.rows`` is a tuple
        of named tuples, and ``table["psi"]`` is one of them. With X a method's
        answer scaled to unit norm, and w its Rayleigh quotient, the fields are:

        method : str
            ``"reference"``, or the name in `methods`.
        time : float
            Seconds. Those of ``"svd"`` and ``"nmf"`` include the reference's.
        error : float
            RelErr: the distance from the unit-norm reference to the nearest
            multiple of X.
        residual : float
            ``norm(op(X) - w * X)``.
        eigenvalue_error : float
            The distance from w to the reference's eigenvalue.
        n_negative : int
            The number of negative entries of X.
        converged : bool
            False if the method ran out of its budget, or otherwise fell short.
        note : str
            How it fell short.

    Raises
    ------
    MemoryError
        If the reference would not fit.

    Warns
    -----
    ConvergenceWarning
        If the reference falls short, since every row is measured against it.

    Examples
    --------
    >>> from lowrank_perron import compare, gallery
    >>> table = compare(gallery.example_2(), rank=2)
    >>> for row in table.rows[1:]:
    ...     print(row.method, round(row.error, 2), row.n_negative)
    svd 0.53 2
    nmf 0.53 0
    psi 0.53 2
    rneg 0.53 0
    auto 0.53 0
    """
    operator = check_operator(op, "op")
    names = _check_methods(methods)
    reference = _check_reference(reference, operator)
    trial = _Trial(
        operator,
        min(check_count(rank, "rank"), *operator.grid_shape),
        check_count(maxiter, "maxiter"),
        None if max_seconds is None else check_positive(max_seconds, "max_seconds"),
        int(check_rng(rng).integers(2**63)),
    )
    require_full_size(operator, _COPIES, "Comparing with a full-size reference")
    if reference != "power":
        _arpack.require_arpack(operator, reference == "shift-invert")
    if set(names) & set(_FROM_REFERENCE):
        importlib.import_module("sklearn.decomposition")  # not to be timed

    truth, reference_time = _timed(trial.solve_full_size, reference)
    if truth.shortfall:
        warn(
            f"The reference ({reference}) {truth.shortfall}, so no error in the table "
            "can be trusted. Choose another reference, or raise the budget.",
            ConvergenceWarning,
        )
    rows = [_measure("reference", truth, reference_time, operator, truth)]
    for name in names:
        outcome, seconds = _timed(trial.approximate, name, truth.matrix)
        seconds += reference_time if name in _FROM_REFERENCE else 0.0
        rows.append(_measure(name, outcome, seconds, operator, truth))
    return Comparison(tuple(rows), reference, trial.describe())


@dataclass(frozen=True)
class _Trial:
    """One problem, and the budget and seed that each method gets afresh."""

    operator: GridOperator
    rank: int
    maxiter: int
    max_seconds: float | None
    seed: int

    def solve_full_size(self, name: str) -> Outcome:
        rng = np.random.default_rng(self.seed)
        if name == "power":
            return _power.run_power(
                self.operator, _power.DEFAULT_TOL, self._monitor(), rng
            )
        return _arpack.run_eigs(
            self.operator,
            _arpack.DEFAULT_TOL,
            _arpack.DEFAULT_MAXITER,
            rng,
            shift_invert=name == "shift-invert",
        )

    def approximate(self, name: str, truth: Array) -> Outcome:
        rng = np.random.default_rng(self.seed)
        if name == "svd":
            return Outcome(np.nan, _truncation.truncated_svd(truth, self.rank, rng=rng))
        if name == "nmf":
            budget = _truncation.NMF_TOL, _truncation.NMF_MAXITER
            return _truncation.run_nmf(np.maximum(truth, 0), self.rank, *budget, rng)
        if name == "psi":
            return _psi.run_psi(
                self.operator, self.rank, _psi.DEFAULT_TOL, self._monitor(), rng
            )
        return self._solve_in_factors(name, rng)

    def describe(self) -> str:
        m, n = self.operator.grid_shape
        limit = "" if self.max_seconds is None else f" or {self.max_seconds:g} s"
        return (
            f"{m} by {n} grid, rank {self.rank}. "
            f"Budget of an explicit iteration: {self.maxiter} steps{limit}."
        )

    def _solve_in_factors(self, method: str, rng: np.random.Generator) -> Outcome:
        settings: dict[str, Any] = {}
        if method == "rneg":
            # Verifying would add the default method's time to RNeg's.
            settings = {
                "maxiter": self.maxiter,
                "callback": self._deadline(),
                "options": {"verify": False},
            }
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # the row says it
            result = eigs_nonneg_lowrank(
                self.operator, self.rank, method=method, rng=rng, **settings
            )
        shortfall = "" if result.converged else result.message
        if shortfall and method == "rneg":
            change = result.history[-1].change
            shortfall = out_of_steps(result.n_iter, change, rneg.DEFAULT_TOL)
        return Outcome(result.eigenvalue, result.eigenmatrix, shortfall)

    def _monitor(self) -> Monitor:
        return Monitor(self.maxiter, self._deadline())

    def _deadline(self) -> Callable[[Any], bool] | None:
        if self.max_seconds is None:
            return None
        end = time.perf_counter() + self.max_seconds
        return lambda _: time.perf_counter() > end


def _timed(run: Callable[..., Outcome], *arguments: Any) -> tuple[Outcome, float]:
    start = time.perf_counter()
    outcome = run(*arguments)
    return outcome, time.perf_counter() - start


def _measure(
    name: str, outcome: Outcome, seconds: float, operator: GridOperator, truth: Outcome
) -> Row:
    """Compute the paper's five columns."""
    X = np.asarray(outcome.matrix)
    X = X / norm(X)
    image = operator.apply(X)
    quotient = float(np.vdot(image, X))
    return Row(
        method=name,
        time=seconds,
        error=norm(np.vdot(X, truth.matrix) * X - truth.matrix),
        residual=norm(image - quotient * X),
        eigenvalue_error=abs(quotient - truth.eigenvalue),
        n_negative=int(np.count_nonzero(X < 0)),
        converged=not outcome.shortfall,
        note=outcome.shortfall,
    )


def _check_methods(methods: Any) -> list[str]:
    if methods is None:
        return list(_METHODS)
    if isinstance(methods, str):
        methods = [methods]
    if not isinstance(methods, Iterable):
        raise TypeError(
            f"methods must be a list of names, got {methods!r}. Choose from {_METHODS}."
        )
    names = list(methods)
    for name in names:
        if not isinstance(name, str) or name not in _METHODS:
            raise ValueError(
                f"methods has the unknown name {name!r}. Choose from {_METHODS}; the "
                "full-size solver is always run, and is chosen by reference."
            )
    return list(dict.fromkeys(names))


def _check_reference(reference: Any, operator: GridOperator) -> str:
    if reference is None:
        return "shift-invert" if _is_stencil(operator) else "eigs"
    if not isinstance(reference, str) or reference not in _REFERENCES:
        raise ValueError(
            f"reference must be one of {_REFERENCES}, got {reference!r}. "
            "Leave it out to have it chosen."
        )
    return reference


def _is_stencil(operator: GridOperator) -> bool:
    terms = operator._terms
    if terms is None:
        return operator._explicit
    return (
        all(left.is_sparse and right.is_sparse for _, left, right in terms)
        and count_entries(terms) <= _STENCIL_ENTRIES * operator.shape[0]
    )
