"""What the sweeps are given: the operator as a train, and what is known about it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._operators.factor import Identity
from ..._operators.grid import GridOperator, from_terms
from ..._operators.terms import Term
from ..._results import cores as tt
from ..._results.signed import Signed, SignedTrain
from ..._types import EPS, Array
from ..pairing import pairing
from ..solution import Job
from .conserved import Laws, likely_state
from .mean_field import Wells, find_wells, pace
from .order import Order, best_order, reordered
from .sites import Site, as_sites

_START_ERROR, _START_RANK = 1e-6, 32  # to which a start in another order is moved
_STRAY_MASS = EPS**0.5  # a start with less outside one closed part lies within it
_BLUR = 1e-3  # the share of a start that is spread evenly, so that no part lacks mass
_KILLING = 0.3  # of an axis's rate of moving: more is stiff, and less leaves no gap


@dataclass(frozen=True)
class Problem:
    """An eigenproblem whose sites, start and wells all have their axes in `order`."""

    order: Order
    sites: list[Site]
    start: tt.Cores
    wells: Wells
    #: The eigenvalue, if the operator is a chain. It has been taken from the sites.
    chain_eigenvalue: float | None
    #: Whether the sites conserve mass.
    is_generator: bool
    #: A killed chain's rates of killing, in continuous time.
    killing: tt.Cores | None
    #: Whether the grid is known to fall into parts that cannot reach each other.
    is_split: bool
    #: Whether the user's start must choose among such parts, and the sweeps ignore it.
    ignores_start: bool
    #: The root, once a run has found it. A shift below it could lead to a higher mode.
    root: float = -np.inf


def pose(operator: GridOperator, job: Job) -> Problem:
    """Order the axes, build the train of the operator, and find where to start."""
    terms, shape = operator._structure(), operator.grid_shape
    order, facts = best_order(terms), job.facts
    known = None if facts.is_metzler is False else facts.chain_eigenvalue
    killing = None if facts.by_rows or facts.level else facts.killing(order)
    if known:
        terms = (*terms, Term(-known, *map(Identity, shape)))
    sites = as_sites(terms, order)
    given = _given_start(job, order)
    first = None if given is None else [_normalised(p) for p in tt.marginals(given)]
    wells = find_wells(sites, first, job.rng)
    start = tt.product(wells.starts[0]) if given is None else given

    totals, remainders = facts.conserved
    laws, is_generator = Laws(totals, remainders.get(2, totals[:0])), known is not None
    has_parts = any(axis.is_split for axis in facts.axis_classes)
    ignores_start = has_parts and given is not None
    if laws.exist and is_generator:
        state = likely_state(start)[np.argsort(order)]
        # The mean field keeps no total, and may have drifted to a frozen corner.
        blurred = [_normalised(p + _BLUR / len(p)) for p in wells.starts[0]]
        uniform = [np.full(site.size, 1 / site.size) for site in sites]
        outside = laws.killing(shape, state, _KILLING * pace(sites, uniform))
        sites, is_generator = as_sites((*terms, *outside), order), False
        flat = Signed.product([np.ones(n) for n in shape])
        misses = from_terms(laws.killing(shape, state, 1.0))
        stray = -pairing(flat, misses, SignedTrain(start, order))
        ignores_start |= given is not None and stray > _STRAY_MASS
        start = laws.within(blurred, state, order)
    return Problem(
        order,
        sites,
        start,
        wells,
        known,
        is_generator,
        killing,
        facts.is_split,
        ignores_start,
    )


def _given_start(job: Job, order: Order) -> tt.Cores | None:
    """Return the user's start in `order`, with a sum of one, if it has any mass."""
    if job.start is None or not (total := job.start.total()):
        return None
    cores, source = tt.times(job.start.cores, 1 / total), job.start.order
    rank = max(_START_RANK, tt.rank(cores))
    moved = reordered(cores, source, order, _START_ERROR, rank, exact=False)
    if moved is None or not (total := tt.total(moved)) > 0:
        marginals = tt.marginals(cores)
        return tt.product([_normalised(marginals[source.index(k)]) for k in order])
    return tt.times(moved, 1 / total)


def _normalised(marginal: Array) -> Array:
    return np.abs(marginal) / np.abs(marginal).sum()
