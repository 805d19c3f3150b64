"""The arguments of scipy's eigs, and advice that applies to the call at hand."""

import numpy as np
import pytest
from reference import FACTORED

from lowrank_perron import (
    ConvergenceWarning,
    NonUniqueWarning,
    eigs_nonneg_lowrank,
    gallery,
    stationary_distribution,
)

A = np.array([[1.0, 2.0], [2.0, 1.0]])


@pytest.mark.parametrize(
    "keywords",
    [
        {"k": 1, "which": "LR", "tol": 0},
        {"which": "LA"},
        {"sigma": 3.1},
        {"sigma": 3 - 1e-6, "which": "LM"},
    ],
)
def test_a_call_for_the_rightmost_pair_works(keywords):
    assert eigs_nonneg_lowrank(A, **keywords).eigenvalue == pytest.approx(3)


@pytest.mark.parametrize(
    ("name", "value", "advice"),
    [
        ("k", 6, "pass rank"),
        ("which", "SR", "pass -A"),
        ("which", "LM", '"LR"'),
        ("sigma", 1j, "real"),
    ],
)
def test_other_calls_say_what_to_use(name, value, advice):
    with pytest.raises((TypeError, ValueError), match=f"{name}.*{advice}"):
        eigs_nonneg_lowrank(A, **{name: value})


def test_a_shift_at_another_eigenvalue_warns():
    with pytest.warns(UserWarning, match="sigma=-1 lies left"):
        eigs_nonneg_lowrank(A, sigma=-1)


def test_a_chain_that_stalls_is_not_told_to_check_what_is_right():
    chain = gallery.shortest_queue(150)
    with pytest.warns(ConvergenceWarning) as caught:
        stationary_distribution(chain, 4, options={**FACTORED, "max_rank": 12})
    text = str(caught[0].message)
    assert "full_size_limit" in text
    assert "sign" not in text
    assert "sparse" not in text


def test_a_call_with_v0_is_not_told_to_pass_it():
    with pytest.warns(NonUniqueWarning, match="that v0 leads to"):
        stationary_distribution(np.eye(2), v0=[1, 0])


def test_a_labelled_start_is_read_by_its_labels():
    pd = pytest.importorskip("pandas")
    chain = pd.DataFrame(np.eye(2), ["sun", "rain"], ["sun", "rain"])
    with pytest.warns(NonUniqueWarning):
        X = stationary_distribution(chain, v0=pd.Series({"rain": 1, "sun": 0}))[1]
    assert list(X.ravel()) == [0, 1]


def test_a_labelled_m_is_read_by_its_labels():
    pd = pytest.importorskip("pandas")
    F = pd.DataFrame([[0.0, 6.0], [0.0, 0.0]], ["young", "old"], ["young", "old"])
    M = pd.DataFrame([[2.0, -1.0], [0.0, 1.0]], ["old", "young"], ["old", "young"])
    assert eigs_nonneg_lowrank(F, M=M).eigenvalue == pytest.approx(3)


def test_rneg_refuses_a_rank_that_cannot_fit():
    with pytest.raises(MemoryError, match="rank"):
        eigs_nonneg_lowrank(gallery.patchy_habitat(10**6), 10**6, method="rneg")


def test_rneg_refuses_three_axes():
    with pytest.raises(ValueError, match='method="auto"'):
        eigs_nonneg_lowrank(np.ones((8, 8)), grid_shape=(2, 2, 2), method="rneg")
