"""The Perron pair of an irreducible Metzler matrix, by safeguarded Noda iteration.

A shift lies right of the Perron root exactly when ``shift * I - A`` maps a positive
vector to a positive one, and then inverse iteration keeps a vector positive. So the
iteration cannot settle on another eigenvalue (Noda, 1971). The matrix is rescaled by
the current vector before each LU, which removes the non-normality that drift brings.
Where an LU is dear, Arnoldi's method on its solves proposes the next shift.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._proof.collatz import root_above, root_below
from ..._proof.links import MatrixLinks
from ..._proof.proof import Proof
from ..._types import EPS, TINY, Array, Solve
from ..monitor import Monitor
from .elimination import Elimination
from .krylov import Effort, rightmost
from .pair import Eigenpair, Task

_MOST_SOLVES, _MOST_SHIFTS, _GAP_SOLVES = 8, 150, 5
_TAIL_SOLVES = 40  # each gains about ten digits of range
#: The least distance from shift to root, in units of the checker's round-off.
_CLEARANCE = 8
#: The iteration ends this near to the root, in clearances.
_NEAR = 64
#: The least entry of a start; of an iterate; and of one that the lower bound trusts.
_LEAST_START, _FLOOR, _LEAST_ENTRY = 1e-12, 1e-280, 1e-200
_LEAST_WEIGHT = 1e-30  # of a state in the next left vector, which stays positive
#: An estimate is trusted once it drifts by less than this share of its distance. The
#: next shift then keeps some drifts, and a share of the bracket, to its right.
_STEADY, _DRIFTS, _SHARE = 0.05, 3, 1e-3
#: The residual asked of Arnoldi's method, and the least that makes its value of use.
_RITZ, _ROUGH_RITZ = 1e-12, 1e-4
_LEAST_SHARE = 2.0**-8  # so a bisection goes at most four halvings down
_ARNOLDI_LUS = 4  # the LUs that it may cost, about as many as it saves


class _InverseIteration(NamedTuple):
    """Where inverse iteration on one LU ended. Distances are down from the shift."""

    right: Array
    left: Array
    #: The last vector over its image. The distance to the root lies in their range.
    ratios: Array
    distance: float
    drift: float
    change: float


def perron_pair(
    links: MatrixLinks, start: Array, plan: Elimination, task: Task
) -> Eigenpair:
    """Iterate from the nonnegative `start`."""
    monitor, diagonal = task.monitor, links.diagonal
    lower, upper = _bracket(links)
    right, left = np.maximum(start / start.max(), _LEAST_START), np.ones(len(start))
    units = np.zeros(len(start), dtype=np.intc)
    weights, estimate, shift, clearance = left / len(left), upper, upper, _CLEARANCE
    pair = Eigenpair(upper, right, np.inf, 0.0, method="Noda's iteration")

    def noise() -> Array:
        return links.slack * (np.abs(diagonal) + np.abs(estimate - diagonal))

    for _ in range(_MOST_SHIFTS):
        floor = clearance * float(weights @ noise() or EPS * links.rates.data.max())
        solve = plan.factor(shift + floor - diagonal, _rescaled(links, units))
        sweep = solve and _inverse_iteration(solve, right, left, units, monitor)
        if not (solve and isinstance(sweep, _InverseIteration)):
            if upper - shift <= floor:
                clearance *= 4
            elif sweep is None:
                lower = shift
            shift = _between(shift, upper, diagonal.max())
            continue

        shift += floor
        estimate = shift - sweep.distance
        # A root far nearer to zero than the shift is lost in the ratios' round-off.
        blur = _CLEARANCE * links.slack.max()
        upper = min(upper, shift - sweep.ratios.min() * (1 - blur))
        lower = max(lower, shift - sweep.ratios.max() * (1 + blur))
        weights = sweep.left * sweep.right / (sweep.left @ sweep.right)
        monitor.record(estimate, sweep.change)
        pair = pair._replace(eigenvalue=estimate, vector=_unscaled(sweep.right, units))
        floor = clearance * float(weights @ noise())
        if floor / 2 <= sweep.distance <= _NEAR * floor:
            scale = 2 * weights @ np.abs(diagonal) + abs(estimate)
            gap = _gap(solve, sweep, task)
            if task.tails:
                pair = pair._replace(vector=_unscaled(_with_tails(solve, sweep), units))
            return pair._replace(
                remainder=sweep.change * max(sweep.distance / gap, 1),
                roundoff=EPS * scale / gap,
                eigenvalue_error=EPS * scale + sweep.drift,
                proof=_prove(links, solve, sweep, units, noise()),
            )
        if monitor.exhausted:
            break

        target = estimate + _DRIFTS * sweep.drift + _SHARE * (upper - estimate)
        if sweep.drift > _STEADY * sweep.distance:
            target = -np.inf
        target = _accelerated(solve, sweep, shift, plan, monitor, target)
        shift = min(upper, target)
        if not target >= lower:
            shift = _between(lower, upper, diagonal.max())
        right, moved = np.frexp(sweep.right)
        left = np.maximum(weights / weights.max(), _LEAST_WEIGHT) / right
        units += moved
    return pair


def _bracket(links: MatrixLinks) -> tuple[float, float]:
    rows = links.push(np.ones(len(links.diagonal))) + links.diagonal
    columns = links.outflow + links.diagonal
    lower = max(rows.min(), columns.min(), links.diagonal.max())
    return float(lower), float(min(rows.max(), columns.max()))


def _between(lower: float, upper: float, base: float) -> float:
    """Bisect the logarithm of the height above `base`, which may be of any size."""
    height = upper - base
    if not height > 0:
        return upper
    width = min(upper - lower, (1 - _LEAST_SHARE) * height)
    return upper - width / (1 + np.sqrt(1 - width / height))


def _rescaled(links: MatrixLinks, units: Array) -> sparse.csr_array:
    """Apply the similarity by ``2**units``, which rounds nothing."""
    rates = links.rates
    values = np.ldexp(rates.data, units[rates.indices] - units[links.targets])
    return sparse.csr_array((values, rates.indices, rates.indptr), rates.shape)


def _unscaled(vector: Array, units: Array) -> Array:
    vector = np.ldexp(vector, units - (units + np.frexp(vector)[1]).max())
    return vector / np.linalg.norm(vector)


def _inverse_iteration(
    solve: Solve, right: Array, left: Array, units: Array, monitor: Monitor
) -> _InverseIteration | bool | None:
    """Run inverse iteration on both sides.

    Returns None if the shift is left of the root, and False on an overflow.
    """
    distance, plain = np.inf, _unscaled(right, units)
    for count in range(_MOST_SOLVES):
        image, left = solve(right, False), solve(left, True)
        monitor.n_applies += 2
        if not max(np.abs(image).max(), np.abs(left).max()) < 1 / _FLOOR:
            return False
        if image.min() < 0 or np.isnan(left).any():
            return None
        left /= left.max()
        ratios = right / np.maximum(image, TINY)
        previous, distance = distance, (left @ right) / (left @ image)
        right = np.maximum(image / image.max(), _FLOOR)
        last, plain = plain, _unscaled(right, units)
        change = float(np.linalg.norm(plain - last))
        if count and change < 10 * EPS:
            break
    return _InverseIteration(
        right, left, ratios, distance, abs(distance - previous), change
    )


def _accelerated(
    solve: Solve,
    sweep: _InverseIteration,
    shift: float,
    plan: Elimination,
    monitor: Monitor,
    otherwise: float,
) -> float:
    """Return a shift just right of the root, if Arnoldi's method finds one."""
    solves = _ARNOLDI_LUS * plan.price.seconds / plan.price.solve
    with monitor.aside() as aside:
        ritz = rightmost(
            lambda x: solve(x, False) * sweep.distance,
            sweep.right,
            _RITZ,
            Effort(aside, solves),
        )
    if ritz.value.imag or ritz.value.real <= 0 or ritz.residual > _ROUGH_RITZ:
        return otherwise
    distance = sweep.distance / ritz.value.real
    return shift - distance * (1 - ritz.residual * ritz.norm / ritz.value.real)


def _prove(
    links: MatrixLinks,
    solve: Solve,
    sweep: _InverseIteration,
    units: Array,
    noise: Array,
) -> Proof:
    """Solve for two vectors near the eigenvector, with room for round-off each way."""
    x, distance = sweep.right, sweep.distance
    settled = (sweep.ratios <= 2 * distance) & (x > _LEAST_ENTRY)
    room, scale = (
        (2 * noise + EPS * distance) * x + _FLOOR * distance,
        units if units.any() else None,
    )
    above = solve((distance * x + 2 * room) / distance, False)
    below = solve((distance * x * settled - room) / distance, False)
    return Proof(
        root_below(links, below / np.abs(below).max(), scale),
        root_above(links, above / above.max(), scale),
    )


def _with_tails(solve: Solve, sweep: _InverseIteration) -> Array:
    """Go on with inverse iteration, until the smallest entries have settled too."""
    x = sweep.right
    for _ in range(_TAIL_SOLVES):
        image = solve(x, False)
        x, last = np.maximum(image / image.max(), _FLOOR), x
        if (np.abs(x - last) <= _RITZ * x + _LEAST_ENTRY).all():
            break
    return x


def _gap(solve: Solve, sweep: _InverseIteration, task: Task) -> float:
    """Estimate the distance to the next eigenvalue, by deflated inverse iteration."""
    right, left = sweep.right, sweep.left / (sweep.left @ sweep.right)
    probe, growth = right * task.rng.standard_normal(len(right)), 0.0
    for _ in range(_GAP_SOLVES):
        probe -= right * (left @ probe)
        size = left @ np.abs(probe)
        if size == 0:
            break
        probe = solve(probe / size, False)
        probe -= right * (left @ probe)
        growth = left @ np.abs(probe)
        task.monitor.n_applies += 1
    return max(1 / growth - sweep.distance, EPS / growth) if growth else np.inf
