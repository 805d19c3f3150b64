"""What a solve returns."""

from __future__ import annotations

import html
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._types import Array
from .matrix import LowRankMatrix
from .train import TensorTrain, described


class Iteration(NamedTuple):
    """One step of a run: an entry of ``history``, and the argument of ``callback``.

    Attributes
    ----------
    n_iter : int
        The number of this step, from 1.
    eigenvalue : float
        The estimate of the eigenvalue after it.
    change : float
        What the method compares with ``tol``: the estimated error of the signed
        iterate for ``"auto"``, the speed of the flow for ``"rneg"``.
    rank : int
        The working rank, which may exceed the rank returned. At full size it is the
        largest that the grid allows.
    """

    n_iter: int
    eigenvalue: float
    change: float
    rank: int


class _Packed:
    """Factors or cores to pickle, less the identities of an answer at full size."""

    def __init__(self, X: LowRankMatrix | TensorTrain) -> None:
        self.order = X.order if isinstance(X, TensorTrain) else None
        arrays = X.cores if isinstance(X, TensorTrain) else [X.U, X.V]
        self.parts = [array.shape if _is_identity(array) else array for array in arrays]

    def unpacked(self) -> LowRankMatrix | TensorTrain:
        arrays = [
            np.eye(math.isqrt(math.prod(p))).reshape(p) if isinstance(p, tuple) else p
            for p in self.parts
        ]
        return TensorTrain(arrays, self.order) if self.order else LowRankMatrix(*arrays)


def _is_identity(array: Array) -> bool:
    n = math.isqrt(array.size)
    is_sparse = n * n == array.size and np.count_nonzero(array) == n
    return is_sparse and bool((array.flat[:: n + 1] == 1).all())


@dataclass(frozen=True, eq=False, repr=False)
class PerronResult:
    """A dominant eigenpair in nonnegative factors, and how far to trust it.

    It unpacks as ``(eigenvalue, eigenmatrix)``.

    Attributes
    ----------
    eigenvalue : float
        The method's best estimate, which may be better than the Rayleigh quotient
        of the factors.
    eigenmatrix : LowRankMatrix or TensorTrain
        ``U @ V.T`` on two axes, and a train on more. No entry of a factor or a core
        is negative. With ``return_eigenvectors=False`` it is None, as `uncompressed`
        is, `residual` is NaN, and `error_estimate` is that of the eigenvalue.
    residual : float
        ``norm(A(X) - eigenvalue * X) / norm(X)`` for the factors returned.
    error_estimate : float
        The estimated relative distance from the true eigenmatrix, the rank limit and
        round-off included; inf where the method cannot tell. It is in the Frobenius
        norm on two axes, and in the 1-norm on more. It is sharp, but not proved.
    converged : bool
        Whether the run did what was asked. If not, it also warned.
    message : str
        How the problem was solved, and what fell short.
    n_iter : int
        The number of steps.
    n_applies : int
        The products and solves with the operator or a projection of it, each on
        one matrix or block.
    history : tuple of Iteration
        The steps, in order.
    method : str
        The method asked for.
    proven : bool
        Whether the next two were proved for this operator. If not, `message` says why.
    eigenvalue_bounds : (float, float)
        The Perron root lies between them. They are infinite where unproven.
    error_bound : float
        For a chain, a bound on ``abs(eigenmatrix - exact).sum()``, where the exact
        answer is unique and scaled as `eigenmatrix` is. Otherwise inf.
    uncompressed : LowRankMatrix or TensorTrain
        The solver's own answer before the nonnegative fit, at the same scale. It may
        have negative entries.
    left : LowRankMatrix, TensorTrain or None
        With ``left=True``, the nonnegative left eigenmatrix, of unit norm.

    Examples
    --------
    >>> from lowrank_perron import eigs_nonneg_lowrank, gallery
    >>> result = eigs_nonneg_lowrank(gallery.patchy_habitat(100), rank=4)
    >>> eigenvalue, X = result
    >>> round(eigenvalue, 7), X.shape, result.converged
    (7.7461547, (100, 100), True)
    """

    eigenvalue: float
    eigenmatrix: Any
    residual: float
    error_estimate: float
    converged: bool
    message: str
    n_iter: int
    n_applies: int
    history: tuple[Iteration, ...]
    method: str
    proven: bool = False
    eigenvalue_bounds: tuple[float, float] = (-np.inf, np.inf)
    error_bound: float = np.inf
    uncompressed: Any = None
    left: Any = None
    _derivative: Any = None

    def __getstate__(self) -> dict[str, Any]:
        state, whole = dict(vars(self)), self.uncompressed
        if whole is not self.eigenmatrix and whole is not None:
            state["uncompressed"] = _Packed(whole)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A result of stored format 1 kept nothing but its nonnegative factors.
        whole = state.get("uncompressed", state["eigenmatrix"])
        whole = whole.unpacked() if isinstance(whole, _Packed) else whole
        vars(self).update(state, uncompressed=whole)

    @property
    def U(self) -> Array:
        """The (m, rank) left factor."""
        return self._matrix().U

    @property
    def V(self) -> Array:
        """The (n, rank) right factor."""
        return self._matrix().V

    def _matrix(self) -> LowRankMatrix:
        if self.eigenmatrix is None:
            raise AttributeError("There are no factors with return_eigenvectors=False.")
        if not isinstance(self.eigenmatrix, LowRankMatrix):
            raise AttributeError(
                "U and V are the factors on two axes. On more, use eigenmatrix.cores."
            )
        return self.eigenmatrix

    @property
    def rank(self) -> int:
        """The number of terms returned, or the largest bond of a train."""
        return 0 if self.eigenmatrix is None else self.eigenmatrix.rank

    def sensitivity(self, dA: Any = None, dM: Any = None) -> float:
        """Return the derivative of the eigenvalue along a change of the operator.

        It needs ``left=True``, and comes from both solutions before their fit. It warns
        unless its estimated error is small beside the value returned.

        Parameters
        ----------
        dA : operator, optional
            The derivative of A along some parameter, of any kind that A may be.
        dM : operator, optional
            That of M, if there is one.

        Returns
        -------
        float
            The derivative of the eigenvalue along that parameter.

        Examples
        --------
        >>> from lowrank_perron import eigs_nonneg_lowrank
        >>> result = eigs_nonneg_lowrank([[0, 4], [1, 0]], left=True)
        >>> round(result.sensitivity([[0, 1], [0, 0]]), 12)  # of sqrt(4 + h)
        0.25
        """
        if self._derivative is None:
            raise ValueError(
                "sensitivity needs the left eigenmatrix. Solve with "
                "eigs_nonneg_lowrank(A, left=True)."
            )
        return float(self._derivative(self.uncompressed, dA, dM))

    def as_eigs(self, order: str = "C") -> Any:
        """Return the pair shaped as ``scipy.sparse.linalg.eigs(A, k=1)`` does.

        Parameters
        ----------
        order : {"C", "F"}
            How the eigenmatrix is flattened.

        Returns
        -------
        w : (1,) ndarray
            The eigenvalue, real.
        v : (m * n, 1) ndarray
            The eigenmatrix as one nonnegative column, at full size. With
            ``return_eigenvectors=False``, w is returned alone.
        """
        if self.eigenmatrix is None:
            return np.array([self.eigenvalue])
        return np.array([self.eigenvalue]), self.eigenmatrix.ravel(order)[:, None]

    def __iter__(self) -> Iterator[Any]:
        return iter((self.eigenvalue, self.eigenmatrix))

    def __len__(self) -> int:
        return 2

    def __getitem__(self, index: Any) -> Any:
        return (self.eigenvalue, self.eigenmatrix)[index]

    def _summary(self) -> list[tuple[str, str]]:
        X, (low, high) = self.eigenmatrix, self.eigenvalue_bounds
        held = (
            "None" if X is None else f"{described(X.shape)}, nonnegative, rank {X.rank}"
        )
        steps = f"{self.n_iter} iteration" + "s" * (self.n_iter != 1)
        return [
            ("eigenvalue", f"{self.eigenvalue:.10g}"),
            ("eigenmatrix", held),
            ("error_estimate", f"{self.error_estimate:.1e}"),
            ("proven", str(self.proven)),
            ("eigenvalue_bounds", f"({low:.15g}, {high:.15g})"),
            ("error_bound", f"{self.error_bound:.1e}"),
            ("residual", f"{self.residual:.1e}"),
            ("converged", f"{self.converged} ({self.method}, {steps})"),
            ("message", self.message),
        ]

    def __repr__(self) -> str:
        lines = (f"{name:>18}: {value}" for name, value in self._summary())
        return "\n".join(["PerronResult", *lines])

    def _repr_html_(self) -> str:
        rows = "".join(
            f'<tr><th>{name}</th><td style="text-align:left">{html.escape(value)}</td>'
            "</tr>"
            for name, value in self._summary()
        )
        return f"<table><caption>PerronResult</caption>{rows}</table>"
