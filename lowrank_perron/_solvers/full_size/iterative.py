"""Eigenpairs by products alone, for operators that mix well or would fill an LU.

Each is followed by one loose linear solve, which gives its checker a certificate: the
mean times to hit a chain's busiest state, or a probe p with ``(root - A) p`` positive
but for a multiple of the eigenvector x, so that ``x + e p`` and ``x - e p`` bracket the
root. That solve fails where the iteration has missed a well or a mode.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..._proof.collatz import root_above, root_below
from ..._proof.decay import mean_killing, stationary_envelope
from ..._proof.hitting import hitting_times, stationary_distance
from ..._proof.links import Links, MatrixLinks
from ..._proof.proof import Proof
from ..._types import EPS, Array
from ..solution import Fault
from .krylov import Effort, bicgstab, davidson, rightmost
from .multigrid import Multigrid
from .pair import Eigenpair, Task
from .sweeps import System, preconditioned

#: Relative residuals: enough for a certificate, enough for most, and the least of all.
_FIRST, _FINE, _FINEST = 1e-8, 1e-10, 4 * EPS
_CYCLED = 1e-14  # the same with multigrid, where each further digit is dear
#: The residuals to try for a certificate, relative to each entry of its right side.
_LOOSE = 0.3, 0.03, 0.003
_SAFETY = 10  # errors are only roughly in proportion to residuals
#: The probe's residual. Its random source has more of a missed mode 99 times in 100.
_PROBE = 0.003
#: The residual of each round that resolves the tails, their limit, and the least entry.
_ROUND, _MOST_ROUNDS, _LEAST_ENTRY = 1e-10, 40, 1e-250


def stationary_pair(
    links: Links, start: Array, task: Task, effort: Effort
) -> Eigenpair:
    """Solve a chain, and bound its error by the mean times to hit one state."""
    scale = np.where(links.outflow > 0, links.outflow, 1.0)
    # A jump less likely than round-off changes no residual in norm, and a kernel with
    # thin tails has many. The checker still sees them all.
    forward, backward = preconditioned(links, scale, 0.0 if task.tails else EPS)
    method = "BiCGSTAB" + " with Gauss-Seidel" * isinstance(links, MatrixLinks)
    # Make the start positive, by too little to spoil one that is already accurate.
    x = start + _FINE * start.mean()
    x, residual = null_vector(forward, x, _FIRST, effort, task.rng)
    times = None
    if residual <= _FIRST and links.outflow.all():
        times = _hitting_times(links, backward, x, effort, task)
    if times is None:
        effort.record(residual)
        return Eigenpair(0.0, x, np.inf, 0.0, fault=Fault.NO_ROOM_FOR_LU, method=method)

    distance = stationary_distance(links, x, times)
    rough, target = x, min(residual * min(task.accuracy / distance, 1) / _SAFETY, _FINE)
    x, finer = null_vector(forward, x, max(target, _FINEST), effort, task.rng)
    # What the last stretch changed tells how errors compare with residuals.
    change = np.linalg.norm(x - rough) / np.linalg.norm(x)
    error, resolved = (
        finer + change * min(_SAFETY * finer / (residual or 1.0), 1),
        False,
    )
    if task.tails:
        x, resolved = _with_tails(links, forward, x, effort, task)
    distance = stationary_distance(links, x, times)
    noise = max(EPS * effort.used, change * EPS / (residual or 1.0))
    effort.record(error)
    proof = Proof(0.0, 0.0, distance)
    return Eigenpair(
        0.0, x, error, noise, proof=proof, method=method, has_tails=resolved
    )


def null_vector(
    system: System,
    x: Array,
    target: float,
    effort: Effort,
    rng: np.random.Generator,
    weights: Array | None = None,
) -> tuple[Array, float]:
    """Return a distribution, and its residual relative to `weights` or in norm."""

    def product(v: Array) -> Array:
        return (
            system.product(v)
            if weights is None
            else system.product(weights * v) / weights
        )

    def measure(v: Array, r: Array) -> float:
        return float(np.sqrt((r @ r) / (v @ v)))

    scale = 1.0 if weights is None else weights
    v = system.contract(x) / scale
    v /= np.abs(v).max()
    v, residual = bicgstab(product, 0.0, v, measure, target, effort, rng)
    x = np.abs(system.expand(v * scale))
    return x / x.sum(), residual


def _hitting_times(
    links: Links, system: System, x: Array, effort: Effort, task: Task
) -> Array | None:
    """Solve Poisson's equation, which unlike the pinned one is as well posed as Q."""
    flux = links.outflow * x
    # Count the jumps as well as the time, or the fastest states set the tolerance.
    charge = flux.sum() + links.outflow
    b, pin, weights = charge.copy(), np.argmax(flux), links.outflow / charge
    b[pin] -= (x @ charge) / x[pin]
    b, v = system.reduce(b), np.zeros(len(x))

    def measure(_: Array, r: Array) -> float:
        return float(np.abs(weights * r).max())

    for target in _LOOSE:
        v, residual = bicgstab(system.product, b, v, measure, target, effort, task.rng)
        times = hitting_times(links, system.expand(v))
        if times is not None or not residual <= target:
            break
    return times


def _with_tails(
    links: Links, system: System, x: Array, effort: Effort, task: Task
) -> tuple[Array, bool]:
    """Solve again in units of the last answer, until no entry moves."""
    for _ in range(_MOST_ROUNDS):
        # An entry that is only round-off may be near zero, so add its inflow to it.
        flux = links.outflow * x + links.push(x)
        weights = np.maximum(flux / flux.max(), _LEAST_ENTRY)
        last, (x, residual) = (
            x,
            null_vector(system, x, _ROUND, effort, task.rng, weights),
        )
        if not residual <= np.sqrt(_ROUND):
            return last, False
        if (np.abs(x - last) <= x / 2 + _LEAST_ENTRY / _ROUND).all():
            return x, True
    return x, False


def decay_rate(
    links: Links,
    killing: Array,
    guess: Eigenpair,
    level: float,
    task: Task,
    effort: Effort,
) -> tuple[Array, float, float] | None:
    """Return a rarely killed chain's vector, and bounds on its decay rate.

    The rate is the mean of the killing, so it is as accurate as the rare entries of the
    vector are. Those are resolved as tails are. None means that nothing was proved.
    """
    outflow, x = links.outflow + killing, guess.vector + _FINE * guess.vector.mean()
    rate = max(level - guess.eigenvalue, 0.0)
    if not (outflow > 2 * rate).all():
        return None
    system = preconditioned(links, outflow - rate)[0]
    x, resolved = _with_tails(links, system, x, effort, task)
    if not (resolved and x.min() > 0):
        return None
    for room, pin in _rooms(system, x, outflow, effort, task):
        if bounds := mean_killing(links, killing, x, room, pin):
            return x, *bounds
    return None


def enclosure(
    links: Links, x: Array, task: Task, effort: Effort
) -> tuple[Array, Array] | None:
    """Refine a chain's distribution x, and bound each entry to a relative error."""
    system = preconditioned(links, links.outflow)[0]
    x, resolved = _with_tails(links, system, x, effort, task)
    if not (resolved and x.min() > 0):
        return None
    x = null_vector(system, x, _FINEST, effort, task.rng, links.outflow * x)[0]
    for room, pin in _rooms(system, x, links.outflow, effort, task):
        if bounds := stationary_envelope(links, x, room, pin):
            return bounds
    return None


def _rooms(
    system: System, x: Array, outflow: Array, effort: Effort, task: Task
) -> Iterator[tuple[Array, int]]:
    """Yield room for a checker, ever more exactly, with the pin at which it is zero.

    It is the response to a source in proportion to the flux.
    """
    flux = outflow * x
    pin, b = int(np.argmax(flux)), flux.copy()
    b[pin] -= flux.sum()
    b, v = system.reduce(b) / flux, np.zeros(len(x))
    charge = np.abs(system.reduce(flux) / flux)

    def product(v: Array) -> Array:
        return system.product(flux * v) / flux

    def measure(_: Array, r: Array) -> float:
        return float(np.abs(r / charge).max())

    for target in _LOOSE:
        v, residual = bicgstab(product, b, v, measure, target, effort, task.rng)
        room = system.expand(flux * v)
        yield room - room[pin] / x[pin] * x, pin
        if not residual <= target:
            return


def perron_pair(
    links: Links,
    start: Array,
    task: Task,
    effort: Effort,
    grids: Multigrid | None = None,
) -> Eigenpair:
    """Solve any Metzler operator whose root is simple, with multigrid if given."""
    diagonal, method = links.diagonal, "Arnoldi's method"

    def product(x: Array) -> Array:
        return links.push(x) + diagonal * x

    if grids is None:
        ritz = rightmost(product, start + _FINE * start.mean(), _FINEST, effort)
    else:
        method = "Davidson's method with algebraic multigrid"
        norm = float((np.abs(diagonal) + links.outflow).max())
        ritz = davidson(product, grids.cycle, grids.start, norm, _CYCLED, effort)
    root, x = ritz.value.real, ritz.vector
    failed = Eigenpair(root, x, np.inf, 0.0, fault=Fault.NO_ROOM_FOR_LU, method=method)
    effort.record(ritz.residual)
    if ritz.value.imag or not ritz.residual <= _FINE:
        return failed

    # Adding a multiple of x x^T moves the zero eigenvalue, and leaves the others.
    excess = (root - diagonal) / ritz.norm
    scale = np.maximum(excess, np.abs(excess) @ x**2) + EPS
    moved = (grids.margin / ritz.norm if grids else scale @ x**2) * x

    def expanded(v: Array) -> Array:
        return ritz.norm * grids.cycle(v) if grids else v / scale

    def bordered(v: Array) -> Array:
        p = expanded(v)
        return excess * p - links.push(p) / ritz.norm + (x @ p) * moved

    def measure(_: Array, r: Array) -> float:
        return float(np.linalg.norm(r))

    b = 1 + task.rng.random(len(x))
    v, miss = bicgstab(bordered, b, 0 * b, measure, _PROBE, effort, task.rng)
    probe, inflow = expanded(v), links.push(np.abs(x))
    residual = np.abs(product(x) - root * x) / ritz.norm
    noise = links.slack * (inflow + np.abs(diagonal * x)) / ritz.norm
    step = 2 * np.max(residual + noise)
    proof = Proof(
        root_below(links, x - step * probe), root_above(links, x + step * probe)
    )
    if not (miss <= _PROBE and proof.holds):
        return failed
    across = np.linalg.norm(probe - x * (x @ probe))
    error = float(np.linalg.norm(residual) * across) + EPS
    return Eigenpair(root, np.maximum(x, 0), 0.0, error, proof=proof, method=method)
