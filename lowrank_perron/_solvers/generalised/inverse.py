"""The Perron root of ``K = F @ inv(M)``, from an LU of M, and its proof.

K is nonnegative, and its range lies on the rows where F has entries, so sources are
kept on those alone. One space grows until it answers three questions:

- The dominant mode.
- ``(s M - F) Y = b`` for a positive b and an s near k, which is the certificate of
  `_proof.pencil`. There ``Y = inv(M) (b + w) / s``, with ``(s - K) w = K b``.
- Whether another mode is as dominant. No w can take such a mode's share out of
  ``K r - (k - K) w``, and for a Gaussian r that share is about k.

Whatever is left in doubt is for the search in `root` to settle.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse

from ... import _cost as cost
from ..._memory import fits_in_memory
from ..._operators.grid import GridOperator, is_black_box
from ..._proof.classes import class_labels
from ..._proof.links import MatrixLinks, term_links
from ..._proof.pencil import Births, is_m_matrix, side_of_root
from ..._proof.proof import Proof
from ..._results.signed import SignedArray
from ..._threads import single_thread
from ..._types import EPS, Array
from ..solution import Fault, Job, Solution
from . import signs
from .blocks import BlockTriangularSolver
from .coarse import Coarse, hats
from .space import Mode, SourceSpace

_USUAL_STEPS, _MOST_STEPS = 40, 120  # beyond the latter, shifts are the better way
_ACCURACY = 1e-7  # of the vector; k is then right to about nine digits
_FINEST = 1e-13  # the aim instead, where that takes no time that a user would notice
#: The chance that the random vector has too little of an equally dominant mode.
_MISS = 1e-3
_ROOM = 0.25  # of b, for each of the certificate's two residuals and its round-off
_WIDENING, _WIDENINGS = 8, 3  # of a bracket that the checker refused
_CORRECTED_STEPS = 30  # a coarse model that needs more is no help
_ROUTE = "solved at full size by an LU of M and a Krylov method, then factored"


def solve(F: GridOperator, M: GridOperator, job: Job) -> Solution[SignedArray] | None:
    """Solve, or return None if that is priced above the budget, or M is in doubt."""
    losses = signs.loss_links(-M._assemble())
    if losses.diagonal.max() >= 0:
        raise ValueError(signs.SINGULAR)
    matrix, births, obstacle = _births(F, M)
    solver, capacity = BlockTriangularSolver(losses, F.grid_shape), _MOST_STEPS
    seconds = solver.price + _USUAL_STEPS * solver.solve_price
    while not fits_in_memory(48 * capacity * F.shape[0]):  # V, W, Z and as much again
        capacity //= 2
    if seconds > max(job.budget, cost.PROMPT) or capacity < _USUAL_STEPS // 2:
        return None
    job.monitor.announce(seconds, "Solving with an LU of M")
    with single_thread():
        if not solver.factor():
            raise ValueError(signs.SINGULAR)
        run = _Davidson(births, matrix, losses, solver, job)
        if (holds := is_m_matrix(losses, run.response)) is False:
            raise ValueError(signs.SINGULAR)
        if holds is None:
            return None
        found = None
        if run.source.any():
            aim = job.goal.tol or min(_ACCURACY, job.goal.enough() / 10)
            if seconds < cost.PROMPT / 4:
                aim = min(aim, _FINEST)
            elif matrix is not None and (P := hats(F.grid_shape)) is not None:
                run.coarse = Coarse(
                    P, matrix[run.rows], run.rows, losses, solver.blocks
                )
            found = run.solve(F, aim, capacity, obstacle)
    if (
        matrix is not None
        and not (found and found.proof.holds)
        and _is_nilpotent(matrix, losses)
    ):
        return _zero_root(matrix, F, job)
    return found


def _births(
    F: GridOperator, M: GridOperator
) -> tuple[sparse.csr_array | None, Births, str]:
    """Return F's matrix if that is cheap, its product, and any obstacle to a proof."""
    if signs.is_cheap_to_assemble(F):
        matrix = signs.nonnegative(F._assemble(), "F")
        slack = MatrixLinks(matrix, np.zeros(F.shape[0])).slack
        return matrix, Births(matrix.dot, slack), ""
    obstacle = signs.check(F, M)
    links = None if is_black_box(F) else term_links(F._structure())
    if links is None or links.diagonal.min() < 0:
        obstacle = obstacle or "F has terms of both signs, and too many entries to list"
        return None, Births(F._matvec, math.inf), obstacle
    return (
        None,
        Births(lambda y: links.push(y) + links.diagonal * y, links.slack),
        obstacle,
    )


class _Davidson:
    coarse: Coarse | None = None

    def __init__(
        self,
        births: Births,
        matrix: sparse.csr_array | None,
        losses: MatrixLinks,
        solver: BlockTriangularSolver,
        job: Job,
    ) -> None:
        self._births, self._losses, self._solver, self._job = (
            births,
            losses,
            solver,
            job,
        )
        b = -losses.diagonal  # so that the scale of a row does not matter
        self.rows = (
            np.arange(len(b)) if matrix is None else np.diff(matrix.indptr).nonzero()[0]
        )
        self._b, self.response = b[self.rows], solver.solve(b)
        self.source = births.times(self.response)[self.rows]

    def _cycle(self, source: Array) -> tuple[Array, Array]:
        self._job.monitor.n_applies += 1
        whole = np.zeros(len(self.response))
        whole[self.rows] = source
        flux = self._solver.solve(whole)
        return flux, self._births.times(flux)[self.rows]

    def solve(
        self, F: GridOperator, aim: float, capacity: int, obstacle: str
    ) -> Solution[SignedArray]:
        space = SourceSpace(self._cycle, self.source, len(self.response), capacity)
        mode, is_alone = self._iterate(space, aim)
        x = space.flux(mode.coefficients)
        length, errors = float(np.linalg.norm(x)), (np.inf, 0.0)
        if is_alone:
            # An error in the source may make more flux than the source itself does.
            gain = max(1.0, space.gain / length) / mode.separation
            condition = self.response.max()  # of M, scaled to a unit diagonal
            errors = (
                gain * mode.misfit,
                gain * max(mode.noise, EPS * condition * mode.value),
            )
        return Solution(
            mode.value,
            SignedArray(x.reshape(F.grid_shape) / math.copysign(length, x.sum())),
            *errors,
            _ROUTE,
            self._job.goal.enough(),
            eigenvalue_error=mode.misfit
            + max(mode.noise, EPS * self.response.max() * mode.value),
            fault=None if is_alone else Fault.NO_GAP,
            proof=Proof(obstacle=obstacle) if obstacle else self._bracket(space, mode),
        )

    def _iterate(self, space: SourceSpace, aim: float) -> tuple[Mode, bool]:
        """Grow the space. Return its mode, and whether no rival of it was found."""
        monitor = self._job.monitor
        probe = self._cycle(self._job.rng.standard_normal(len(self.rows)))[1]
        while True:
            mode = space.mode()
            is_apart = mode.value > 0 and mode.separation > mode.noise
            monitor.record(
                mode.value, mode.misfit / mode.separation if is_apart else np.inf
            )
            residual, is_alone = mode.residual, False
            if mode.misfit <= max(aim * mode.separation, mode.noise):
                if not is_apart:
                    return mode, False
                residual = space.unexplained(mode, probe)
                if is_alone := bool(np.linalg.norm(residual) <= _MISS * mode.value):
                    residual = space.unexplained(mode, self.source / mode.value)
                    if np.abs(residual / self._b).max() <= _ROOM:
                        return mode, True
            if monitor.exhausted or not self._extend(space, mode, residual):
                return mode, is_alone

    def _extend(self, space: SourceSpace, mode: Mode, residual: Array) -> bool:
        if self.coarse and space.count < _CORRECTED_STEPS and mode.value > 0:
            shift = mode.value + mode.misfit  # from above, lest it aim at a lower mode
            residual = self.coarse.correct(residual, shift)
        return space.extend(residual)

    def _bracket(self, space: SourceSpace, mode: Mode) -> Proof:
        """Prove the narrowest bracket that the residual and the round-off allow."""
        k, widest = mode.value, mode.separation / 2
        if not (k > 0 and widest > mode.noise):
            return Proof()

        def certificate(shift: float) -> tuple[Array, Array]:
            c = space.respond(shift, self.source / shift)[0]
            return self.response / shift + space.flux(c), c

        # Near k, the certificate and its errors grow as one over the distance.
        Y, c = certificate(k + widest)
        unsolved = abs(c @ mode.coefficients) * np.abs(mode.residual / self._b).max()
        roundoff = 2 * k * np.max(self._losses.slack * np.abs(Y))
        width = max(widest * (unsolved + roundoff) / _ROOM, _WIDENING * mode.noise)
        for _ in range(_WIDENINGS):
            ends = k - min(width, widest), k + min(width, widest)
            if all(
                side_of_root(self._births, self._losses, end, certificate(end)[0])
                == side
                for end, side in zip(ends, (1, -1), strict=True)
            ):
                return Proof(*ends)
            width *= _WIDENING
        return Proof()


def _is_nilpotent(matrix: sparse.csr_array, losses: MatrixLinks) -> bool:
    """Say whether no birth can ever lead to another like it."""
    labels = class_labels(matrix + losses.rates)
    rows, columns = matrix.nonzero()
    return not (labels[rows] == labels[columns]).any()


def _zero_root(
    matrix: sparse.csr_array, F: GridOperator, job: Job
) -> Solution[SignedArray]:
    """Return k = 0. Any weights on the states that bear nothing are an eigenmatrix."""
    is_barren = np.bincount(matrix.indices, minlength=F.shape[0]) == 0
    X = SignedArray(is_barren.reshape(F.grid_shape) / math.sqrt(is_barren.sum()))
    route = "k is zero, since no birth leads to another of its kind"
    unique = bool(is_barren.sum() == 1)
    return Solution(
        0.0, X, 0.0, 0.0, route, job.goal.enough(), unique, proof=Proof(0, 0)
    )
