"""What the sweeps are given: the operator as a train, and what is known about it."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..._operators.factor import Identity, from_sparse
from ..._operators.grid import GridOperator
from ..._operators.terms import Term
from ..._results import cores as tt
from ..._results.reorder import reordered
from ..._types import EPS, Array
from ..solution import Job
from .conserved import Totals, likely_state
from .equations import Forward
from .joining import Joining
from .mean_field import Marginals
from .order import Order
from .peaks import term_peaks
from .sites import SHORT, Site, sites_of
from .wells import Wells, corners, find_wells, lone_well, polished

_START_ERROR, _START_RANK = 1e-8, 32  # to which a start in another order is moved
_STRAY_MASS = EPS**0.5  # a start with less outside one closed class lies within it
_RETURNS = 2  # of the mean field to the class
_DILUTION = 0.02  # the odds of each further unit, on an almost empty grid
_BLUR = 1e-100  # added to a mean field, so that no class lacks mass
_LONGEST_SPECTATOR = 32  # states of an axis whose matrices are compared whole
_WIDEST_SCALING = 200.0  # in the logarithm: a wider one would underflow when squared


@dataclass(frozen=True)
class Problem:
    """The eigenproblem of ``(operator - level) / unit``, with its axes in `order`.

    All that follows the `joining` is on the joined axes.
    """

    order: Order
    joining: Joining
    sites: list[Site]
    level: float
    unit: float
    equation: Forward
    wells: Wells
    #: Each well as a train, within the class that is solved.
    starts: list[tt.Cores]
    #: The user's start, with a sum of one.
    given: tt.Cores | None
    #: The weights that make the operator symmetric, if the equation is to be.
    scaling: list[Array] | None
    #: The class of a chain that conserves something.
    totals: Totals | None
    #: A killed chain's rates of killing.
    killing: tt.Cores | None
    #: Whether the user's start must choose among classes, and the sweeps ignore it.
    ignores_start: bool
    #: Whether classes compete for the root, as the sectors of a conserved total do.
    is_split: bool


def pose(operator: GridOperator, job: Job, order: Order, is_number: bool) -> Problem:
    """Build the train of the operator, and find where to start.

    `is_number` says that the eigenvector itself is not wanted.
    """
    facts, shape = job.facts, [operator.grid_shape[axis] for axis in order]
    is_chain = facts.may_be_markov
    killing = None if facts.by_rows else facts.killing(order)
    level = facts.level if is_chain or killing else 0.0
    sites = sites_of(operator, order, level)
    may_widen = facts.is_metzler and not is_chain
    if may_widen and (extra := list(_spectators(sites, order, operator))):
        sites = sites_of(operator, order, level, extra)
    unit = math.ldexp(1.0, math.frexp(operator._magnitude())[1])
    sites[0] = Site(sites[0].pattern, sites[0].blocks / unit)
    given = _given_start(job, order)
    likely = likely_state(given) if given else None

    # Splitting cuts in a norm that is blind to rare states, and ignores a user's cap.
    may_join = is_number or not (killing or job.goal.tails or job.capacity)
    logs = None if is_chain else facts.symmetrising_logs
    is_wide = logs and min(g.min() for g in logs) < -_WIDEST_SCALING / 2
    joining = Joining(shape, SHORT if may_join and not is_wide else 0)
    sites = joining.sites(sites)
    scaling = logs and _scaling(joining.sums([logs[axis] for axis in order]))
    given, killing = (x and joining.cores(x) for x in (given, killing))

    uniform, totals = tt.product([np.full(n, 1 / n) for n in joining.shape]), None
    ignores_start = bool(given) and any(axis.is_split for axis in facts.axis_classes)
    if is_chain and facts.conserved.exist:
        # Without a start, the class is that of the grid's middle.
        middle = (np.array(shape) - np.arange(len(shape)) % 2) // 2
        state = middle if likely is None else likely
        totals = Totals(facts.conserved, order, shape, state).joined(joining)
        if given:
            inside = totals.restricted(given)
            ignores_start |= abs(tt.total(inside) - 1) > _STRAY_MASS
            given = inside if tt.rank(given) > 1 else None
        starts = [_within(totals, sites, uniform, job.rng)]
        wells = lone_well(sites, marginals(starts[0]))
    else:
        base = np.zeros(len(shape), int) if likely is None else likely
        hints = term_peaks(operator._terms or (), order, base)
        states, hints = map(joining.states, (corners(shape, job.rng), hints))
        first = marginals(given or uniform)
        wells = find_wells(sites, first, states, hints, is_chain, scaling)
        starts = list(map(tt.product, wells.products))
    if scaling and not facts.is_metzler:  # its mode may be orthogonal to every well
        starts.append(tt.product([w * job.rng.normal(size=len(w)) for w in scaling]))
    equation = Forward(is_chain, scaling is not None)
    return Problem(
        order,
        joining,
        sites,
        level,
        unit,
        equation,
        wells,
        starts,
        given,
        scaling,
        totals,
        killing,
        ignores_start,
        facts.is_split and not is_chain,
    )


def marginals(cores: tt.Cores) -> Marginals:
    """Return those of a signed train, as probability vectors."""
    return [p / p.sum() for p in map(np.abs, tt.marginals(cores))]


def _within(
    totals: Totals, sites: Sequence[Site], uniform: tt.Cores, rng: np.random.Generator
) -> tt.Cores:
    """Return the mean field, cut down to the class. A product form gives the answer.

    The mean field keeps no total, so it is brought back to the class a few times. A
    closed network's is exact where no queue is ever full, so it is also tried from an
    almost empty grid.
    """

    def improved(start: Marginals) -> tt.Cores:
        ends = polished(sites, start)
        return totals.restricted(tt.product([p + _BLUR for p in ends]))

    starts = [totals.restricted(uniform)]
    dilute = [p * _DILUTION ** np.arange(len(p)) for p in marginals(starts[0])]
    for _ in range(_RETURNS):
        starts.append(improved(marginals(starts[-1])))
    starts.append(improved([p / p.sum() for p in dilute]))
    probe = [rng.uniform(0.5, 1.5, site.size) for site in sites]
    return min(starts, key=lambda x: _drift(sites, probe, x))


def _drift(sites: Sequence[Site], probe: list[Array], x: tt.Cores) -> float:
    """Return the relative rate at which the mean of a product function changes."""
    left = np.ones((1, 1, 1))
    for site, f, core in zip(sites, probe, x, strict=True):
        image = f @ site.half_applied(left, core.transpose(1, 2, 0))[..., 0]
        left = image.reshape(-1, 1, core.shape[2])
    drift = abs(left.item() / np.float64(tt.total(tt.scaled(x, probe))))
    return float(np.nan_to_num(drift, nan=np.inf))


def _spectators(
    sites: Sequence[Site], order: Order, operator: GridOperator
) -> Iterator[Term]:
    """Yield terms that leave the Perron pair as it is, and widen its gap.

    An axis that only one Metzler matrix F acts on has F's Perron vector as a factor of
    the answer, however seldom the other axes let it move. The last spin of the East
    model does so once in 1e40. So ``F - f``, for F's root f, may act on it always.
    """
    for site, axis in zip(sites, order, strict=True):
        if (n := site.size) > _LONGEST_SPECTATOR or len(site.pattern.rows) == n:
            continue
        matrices = site.dense.reshape(-1, n, n)
        matrices = matrices - matrices[:, :1, :1] * np.eye(n)
        F = matrices[np.abs(matrices).max(axis=(1, 2)).argmax()]
        moves = F[~np.eye(n, dtype=bool)]
        F = F / (moves[np.abs(moves).argmax()] or math.nan)
        rests = matrices - np.tensordot(matrices, F)[:, None, None] / np.vdot(F, F) * F
        sizes = np.abs(site.blocks).max(axis=2).reshape(-1, 1, 1)
        if (abs(rests) <= 8 * n * EPS * sizes).all() and moves.min() * moves.max() >= 0:
            F = F - np.linalg.eigvals(F).real.max() * np.eye(n)
            rate = operator._magnitude() / len(sites) / np.abs(F).max()
            term = Term(rate, *map(Identity, operator.grid_shape))
            yield term.with_factor(axis, from_sparse(sparse.csr_array(F)))


def _scaling(logs: list[Array]) -> list[Array] | None:
    if min(g.min() for g in logs) < -_WIDEST_SCALING:
        return None
    return [w / np.linalg.norm(w) for w in map(np.exp, logs)]


def _given_start(job: Job, order: Order) -> tt.Cores | None:
    """Return the user's start in `order`, with a sum of one, if it has any mass."""
    if job.start is None or not (total := job.start.total()):
        return None
    cores, source = tt.times(job.start.cores, 1 / total), job.start.order
    rank = max(_START_RANK, tt.rank(cores))
    moved = reordered(cores, source, order, _START_ERROR, rank)
    if moved is None or not (total := tt.total(moved)) > 0:
        own = marginals(cores)
        return tt.product([own[source.index(k)] for k in order])
    return tt.times(moved, 1 / total)
