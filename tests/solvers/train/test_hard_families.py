"""The benchmark's hard families: their exact answers, and the solver on a few."""

import hard
import many_axes_family
import numpy as np
import pytest
from hard_references import gth
from many_axes import axis_sums
from scipy import linalg
from scipy.sparse.csgraph import breadth_first_order


def dense_answer(case):
    def matrix(terms):
        return many_axes_family.assembled(case.shape, terms).toarray() if terms else 0

    moves = matrix(case.events)
    if case.gains:
        generator = moves.T - np.diag(moves.sum(axis=1)) if case.events else 0
        values, vectors = linalg.eig(generator + matrix(case.gains))
        return values.real.max(), vectors[:, values.real.argmax()].real
    first = np.ravel_multi_index(case.state, case.shape) if case.state else 0
    reached, law = breadth_first_order(1 * (moves > 0), first)[0], np.zeros(len(moves))
    law[reached] = gth(moves[np.ix_(reached, reached)])
    assert np.allclose(law @ moves, law * moves.sum(axis=1), rtol=1e-10, atol=0)
    return 0.0, law


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", hard.FAMILIES)
def test_an_exact_answer_is_that_of_a_dense_solve(name, seed):
    problem = hard.member(name, seed, small=True)
    root, vector = dense_answer(problem.case)
    assert max(hard.errors(problem, root, axis_sums(vector, problem.case.shape))) < 1e-9
