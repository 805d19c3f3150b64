"""The bracket on three axes, against dense eigenvalues and closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from jobs import job
from scipy import linalg

from lowrank_perron import KroneckerOperator, eigs_nonneg_lowrank, growth_diffusion
from lowrank_perron._proof.proof import Proof
from lowrank_perron._proof.slices import side_of_root
from lowrank_perron._results import cores as tt
from lowrank_perron._results.signed import SignedTrain
from lowrank_perron._solvers import judge, three_axes
from lowrank_perron._solvers.solution import Solution


@pytest.mark.parametrize("seed", range(6))
def test_the_checker_is_never_wrong_and_accepts_true_responses(seed):
    rng, shape = np.random.default_rng(seed), (4, 5, 6)
    terms = [tuple(rng.random((n, n)) ** 6 for n in shape), {1: -9 * rng.random(5)}]
    A = KroneckerOperator([*terms, {2: rng.random((6, 6))}], shape)
    dense = A.to_sparse().toarray()
    root = linalg.eigvals(dense).real.max()
    for offset in 1.0, 1e-3, 1e-8, -1e-8, -1e-3, -1.0:
        shift = root + offset
        Y = linalg.solve(shift * np.eye(120) - dense, np.ones(120)).reshape(shape)
        assert side_of_root(A._terms, shift, tt.from_dense(Y)) == -np.sign(offset)
        spoilt = Y.copy()
        spoilt[tuple(rng.integers(4, size=3))] *= -1
        for wrong in -Y, np.abs(Y), spoilt, np.ones(shape):
            assert side_of_root(A._terms, shift, tt.from_dense(wrong)) != np.sign(
                offset
            )
        opposite = side_of_root(A._terms, root - offset, tt.from_dense(Y))
        assert opposite != -np.sign(offset)


def test_a_large_cube_is_proved_as_a_train():
    # Two axes are coupled, and the third adds its own root, which has a closed form.
    def growth(x, y):
        return 5 * np.exp(-((x - 0.4) ** 2 + (y - 0.5) ** 2) / 0.05) + x * y

    n, common = 120, {"diffusion": 0.01, "boundary": "dirichlet"}
    plane = growth_diffusion((n, n), growth=growth, **common)
    root = eigs_nonneg_lowrank(plane, return_eigenvectors=False).eigenvalue
    root -= 0.04 * (n + 1) ** 2 * np.sin(np.pi / (2 * n + 2)) ** 2
    cube = growth_diffusion((n,) * 3, growth=lambda x, z, y: growth(x, y), **common)
    result = eigs_nonneg_lowrank(cube, 1)
    low, high = result.eigenvalue_bounds
    assert "tensor train" in result.message
    assert low < root < high < low * 1.001


def test_a_lower_mode_is_not_passed():
    def broad(x, y, z):
        return np.exp(-((x - 0.9) ** 2 + (y - 0.9) ** 2 + (z - 0.9) ** 2) / 0.09)

    def both(x, y, z):
        narrow = ((x - 0.3) ** 2 + (y - 0.4) ** 2 + (z - 0.2) ** 2) / 0.05**2
        return broad(x, y, z) + 3 * np.exp(-narrow)

    lone, A = (growth_diffusion((40,) * 3, 1e-4, growth) for growth in (broad, both))
    lower = eigs_nonneg_lowrank(lone, 1, options={"full_size_limit": 0})
    X = SignedTrain(lower.uncompressed.cores, lower.uncompressed.order)
    found = Solution(lower.eigenvalue, X, 0.0, 0.0, "", 1e-3)
    found = replace(found, proof=Proof(obstacle="it is a train"))
    assert judge.is_final(three_axes.bracketed(found, lone, job(lone)))
    assert not judge.is_final(three_axes.bracketed(found, A, job(A)))
