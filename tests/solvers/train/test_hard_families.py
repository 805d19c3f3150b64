"""The benchmark's hard families: their exact answers, and the solver on a few."""

import warnings

import hard
import many_axes_family
import numpy as np
import pytest
from hard_references import gth
from scipy import linalg
from scipy.sparse.csgraph import breadth_first_order

from lowrank_perron import ConvergenceWarning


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
    X = (vector / vector.sum()).reshape(problem.case.shape)
    marginals = [X.swapaxes(0, k).reshape(n, -1).sum(1) for k, n in enumerate(X.shape)]
    assert max(hard.errors(problem, root, marginals)) < 1e-9


QUICK = (
    *("double_wells", "spin_glass", "hard_core", "allostery", "environment"),
    *("redundant_parts", "sharp_peak", "gibbs_sampler"),
)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", QUICK)
def test_the_default_call_is_right_with_no_warning(name, seed):
    verdict, _, detail = hard.trial(hard.member(name, seed), most_seconds=0)
    assert verdict == hard.RIGHT, detail


def test_a_trial_tells_a_wrong_answer_and_an_error():
    problem = hard.member("spin_glass", 0, small=True)
    wrong_root = problem._replace(eigenvalue=1.0)
    wrong_law = problem._replace(marginals=problem.marginals[::-1])
    assert hard.trial(wrong_root, 0).verdict == hard.WRONG
    assert hard.trial(wrong_law, 0).verdict == hard.WRONG
    misshapen = problem._replace(case=problem.case._replace(shape=(3,) * 7))
    assert hard.trial(misshapen, 0).verdict == hard.RAISED


@pytest.mark.parametrize(
    ("category", "verdict"),
    [(ConvergenceWarning, hard.WARNED), (UserWarning, hard.WRONG)],
)
def test_a_notice_of_a_wait_excuses_no_wrong_answer(monkeypatch, category, verdict):
    def solve(case, solve=many_axes_family.solve):
        warnings.warn("a notice", category, stacklevel=1)
        return solve(case)

    monkeypatch.setattr(many_axes_family, "solve", solve)
    problem = hard.member("spin_glass", 0, small=True)._replace(eigenvalue=1.0)
    assert hard.trial(problem, 0).verdict == verdict
