"""Whatever the user calls a Markov chain, as an operator on distributions."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._factored import triangle
from .._memory import FLOAT_BYTES, require_memory
from .._operators import cores
from .._operators.automaton import automaton
from .._operators.factor import Diagonal, Identity, is_linear_operator
from .._operators.grid import GridOperator, has_train, is_black_box, join_notes
from .._operators.inputs import as_factor, is_matrix_wrapper
from .._operators.matrix_free import MatrixFree
from .._operators.stochastic import row_sums, with_outflow
from .._operators.tables import plain_matrix
from .._operators.terms import Term, magnitude
from .._recovery.adapters import adapt
from .._recovery.assembled import check_fits_grid, check_matrix
from .._recovery.deferred import from_factor
from .._recovery.expressions import holds_grid_operator, is_product_of_steps
from .._recovery.probing import explicit_factor, explicit_operator
from .._results import cores as tt
from .._types import EPS, Array, Shape
from .._validation import check_order
from .rows import check_generator, check_stochastic, input_precision

_SUM_ROUND_OFF = 1024 * EPS  # sums of long rows, in several terms or a user's product
_ONE_MISS = 1e-8  # of the largest entry, as is forgiven in a row of a matrix
_PROBES = 4  # random arrays, so that a leak is not missed by chance


def as_chain(
    chain: Any, grid_shape: Shape | None, order: str, defer: bool = False
) -> tuple[GridOperator, float]:
    """Return a chain's operator on distributions, and its eigenvalue: 1.0 or 0.0.

    A grid operator already acts on distributions, and so do its products and powers.
    Anything else is in the row convention. With `defer`, a matrix has no terms until
    its ``_recovered`` is called.
    """
    if is_matrix_wrapper(chain):
        chain = chain.A
    if not is_linear_operator(chain):
        return _assembled_chain(chain, grid_shape, order, defer)
    operator = adapt(chain, grid_shape, order, "chain")
    if operator._chain_eigenvalue is not None:
        return operator, operator._chain_eigenvalue
    if is_product_of_steps(chain):
        return operator, 1.0
    operator = explicit_operator(operator)
    if isinstance(chain, GridOperator) and not chain._from_product:
        return operator, _column_sum(operator, "column")
    if holds_grid_operator(chain):
        # It may also be built from transposes. If both conventions fit, the chain is
        # doubly stochastic, and they give the same distributions.
        with contextlib.suppress(ValueError):
            return operator, _column_sum(operator, "column")
    if not has_train(operator):
        # With its entries, a black box needs no rmatvec and can be checked in full.
        factor = explicit_factor(MatrixFree(chain, "chain"))
        if not isinstance(factor, MatrixFree):
            matrix = factor.tosparse()
            return _assembled_chain(matrix, operator.grid_shape, order, defer)
    transposed = operator.T
    return transposed, _column_sum(transposed, "row")


def _assembled_chain(
    chain: Any, grid_shape: Shape | None, order: str, defer: bool
) -> tuple[GridOperator, float]:
    notes: list[str] = []
    chain = plain_matrix(chain, "chain", notes)
    matrix = check_matrix(chain, "chain")
    shape = check_fits_grid(matrix.shape[0], grid_shape, "chain")
    order, precision = check_order(order), input_precision(chain)
    factor = as_factor(matrix, "chain")
    diagonal, sums = factor.diagonal(), row_sums(factor)
    is_generator = (diagonal < -np.abs(sums)).any() or not (
        diagonal.any() or sums.any()
    )
    if is_generator:
        factor = with_outflow(check_generator(factor, "chain", precision, notes))
    else:
        factor = check_stochastic(factor, "chain", precision, notes)
    operator = from_factor(factor.T, shape, order, "chain")
    operator._note = join_notes(notes)
    return operator if defer else operator._recovered(), 0.0 if is_generator else 1.0


def _column_sum(operator: GridOperator, line: str) -> float:
    """Return the sum that every column has, 1.0 or 0.0. The user calls it a `line`."""
    terms = operator._without_generators()
    if terms == ():
        return 0.0
    if terms:
        misses, scale = _misses_of_terms(terms)
    elif operator._cores:
        misses, scale = _misses_of_cores(operator._cores)
    else:
        misses, scale = _misses_of_products(operator)
    total = int(misses[1] < misses[0])
    if misses[total] > _SUM_ROUND_OFF * scale:
        fault = f"miss {total} by about {misses[total]:.2g} on average"
    elif _misses_somewhere(operator, total):
        fault = f"a few of them miss {total}"
    else:
        return float(total)
    raise ValueError(
        f"chain does not conserve mass: its {line}s must all sum to 1, or all to 0 in "
        f"continuous time, but {fault}. If it is the wrong way round, pass chain.T. "
        "For a chain that loses mass, eigs_nonneg_lowrank gives the quasi-stationary "
        "distribution."
    )


def _misses_somewhere(operator: GridOperator, total: int) -> bool:
    """Look for a miss that an average hides: one state in 2**100 may hold the mass."""
    from .._classify import Classification, Kind  # which loads with the solvers
    from .._classify.entries import local_terms
    from .._classify.nonnegative import vanishes
    from .._classify.sums import term_sums

    if is_black_box(operator) or not has_train(operator):
        return False
    if not (terms := operator._without_generators()):
        facts = Classification(operator)
        is_general = facts.kind is Kind.GENERAL and bool(facts.is_metzler)
        return is_general or facts.kind is Kind.KILLED
    sums = term_sums(operator.grid_shape, local_terms(terms), False)
    return vanishes(sums.subtracted_from(total), _ONE_MISS * magnitude(terms)) is False


def _misses_of_products(operator: GridOperator) -> tuple[list[float], float]:
    """Return the root mean squares of the column sums less 0 and 1, and their scale.

    The mass that a random array gains has the norm of those misses as its spread.
    """
    require_memory(
        3 * FLOAT_BYTES * _PROBES * operator.shape[0],  # probes, images, differences
        "Checking a chain that has no Kronecker structure",
        "Describe it by its terms, with MarkovGrid or MarkovGenerator.",
    )
    X = np.random.default_rng(0).standard_normal((_PROBES, *operator.grid_shape))
    images = np.array([operator._apply(array) for array in X])
    gains = ((images - total * X).reshape(_PROBES, -1).sum(axis=1) for total in (0, 1))
    *misses, scale = (
        float(np.linalg.norm(values) / np.sqrt(X.size)) for values in (*gains, images)
    )
    return misses, scale


def _misses_of_terms(terms: Sequence[Term]) -> tuple[list[float], float]:
    """Do as `_misses_of_products`, with no array of the grid's size."""
    rng = np.random.default_rng(0)
    noise = [rng.standard_normal((size, 1)) for size in terms[0].grid_shape]
    noise = [x / _size(x) for x in noise]
    sums, scale = [], 0.0
    for term in terms:
        acting = term.acting()
        columns = {axis: row_sums(factor.T) for axis, factor in acting.items()}
        images = [factor @ noise[axis] for axis, factor in acting.items()]
        sums.append(term.with_factors({k: Diagonal(x) for k, x in columns.items()}))
        for vectors in (columns.values(), images):
            scale += abs(term.weight) * math.prod(map(_size, vectors))
    identities = [Identity(len(x)) for x in noise]
    return [_mean_size([*sums, Term(-total, *identities)]) for total in (0, 1)], scale


def _misses_of_cores(train: cores.Train) -> tuple[list[float], float]:
    """Do as `_misses_of_terms`, for an operator that has cores alone."""
    ones = tt.product([np.full(core.size, core.size**-0.5) for core in train])
    transposed = [core.transposed() for core in train]
    sums = cores.applied(transposed, ones)
    sizes = cores.applied([c._replace(blocks=abs(c.blocks)) for c in transposed], ones)
    return [tt.norm(sums), tt.distance(sums, ones)], tt.norm(sizes)


def _size(vector: Array) -> float:
    return float(np.linalg.norm(vector) / np.sqrt(len(vector)))


def _mean_size(terms: Sequence[Term]) -> float:
    """Return the root mean square of the diagonal of a sum of diagonal terms.

    It goes through QR, since a Gram matrix would lose half the digits that cancel.
    """
    reduced = np.ones((1, 1))
    for step in automaton(terms, range(len(terms[0].factors))):
        values = np.array([factor.diagonal() for factor in step.factors]).T
        table = step.extended(reduced, triangle(values / np.sqrt(len(values))))
        reduced = triangle(tt.unfolded(table))
    return abs(reduced.item())
