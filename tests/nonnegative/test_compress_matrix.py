"""From a signed matrix to the answer: its error, its marginals and its tails."""

import numpy as np
import pytest
from jobs import as_signed
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from lowrank_perron import stationary_distribution
from lowrank_perron._factored import dense_svd, normalised
from lowrank_perron._nonnegative import nonnegative_factors
from lowrank_perron._nonnegative.compress import FitSpec, compress, measure
from lowrank_perron._nonnegative.lines import Lines
from lowrank_perron._nonnegative.marginals import with_marginals
from lowrank_perron._results import cores as tt
from lowrank_perron._results.signed import SignedFactors


def spec(rank=None, *, rank_tol=1e-4, max_rank=None, chain=True, tails=False):
    rng = np.random.default_rng(0)
    return FitSpec(
        rank, rank_tol, max_rank, 1e-13, 1e-13, 1e-10, chain, tails, None, rng
    )


def model(name):
    i, j = np.arange(120.0)[:, None], np.arange(150.0)
    x, y = i / 119, j / 149
    X = {
        "queues": lambda: 0.3**i * 0.5**j + 0.6**i * 0.2**j,
        "wells": lambda: np.exp(
            -60 * (((5 * x - 2.5) ** 2 - 1) ** 2 + (5 * y - 2.5) ** 2 + 0.5 * x * y)
        ),
        "ridge": lambda: stats.poisson.pmf(i, 40) * stats.poisson.pmf(j, 1 + 1.5 * i),
        "peak and plain": peak_and_plain,
        "blocks": lambda: 1e-9 + ((i < 50) == (j < 30)) * (1 + x * y),
        "noise": lambda: np.random.default_rng(0).random((120, 150)) ** 4,
    }[name]()
    return X / X.sum()


def peak_and_plain():
    """Savers: the poor sit at zero, and the rich are spread thinly."""
    income, wealth = np.arange(11.0)[:, None], np.arange(3000.0)
    at_zero = special.expit(2 * (4 - income))
    spread = stats.gamma.pdf(wealth, 1 + income, scale=30 + 12 * income)
    return stats.binom.pmf(income, 10, 0.5) * (
        (1 - at_zero) * spread + at_zero * (wealth == 0)
    )


def checked(signed, X, wishes):
    """Assert what every answer promises, and return it with its error."""
    Y, uncompressed, error, _ = compress(as_signed(signed), wishes)
    assert min(Y.U.min(), Y.V.min()) >= 0
    assert Y.rank <= (wishes.rank or wishes.max_rank or min(X.shape))
    size = np.sum if wishes.as_distribution else np.linalg.norm
    X = X / size(X)
    assert size(Y.toarray()) == pytest.approx(1, abs=1e-13)
    assert_allclose(uncompressed.toarray(), X, atol=1e-14 * X.max())
    distance = np.linalg.norm(Y.toarray() - X) / np.linalg.norm(X)
    assert error == pytest.approx(distance, rel=1e-6, abs=1e-13)
    return Y, error


@pytest.mark.parametrize("rank", [1, 2, 5, 120, None])
@pytest.mark.parametrize("name", ["queues", "wells", "ridge", "blocks", "noise"])
def test_every_marginal_probability_is_relatively_exact(name, rank):
    X = model(name)
    Y, error = checked(X, X, spec(rank, rank_tol=1e-4))
    assert rank or error <= 1e-4
    for axis in (0, 1):
        assert_allclose(Y.sum(axis), X.sum(axis), rtol=1e-12, atol=1e-290)


@pytest.mark.parametrize("rank", [2, 3, 4, 6])
@pytest.mark.parametrize("name", ["ridge", "peak and plain", "wells"])
def test_marginals_cost_little_in_the_frobenius_norm(name, rank):
    X = model(name)
    rng = np.random.default_rng(0)
    W, H, _ = nonnegative_factors(normalised(dense_svd(X)), rank, floor=1e-11, rng=rng)
    free = np.linalg.norm(W @ H.T / (W @ H.T).sum() - X) / np.linalg.norm(X)
    assert checked(X, X, spec(rank))[1] <= 2 * max(free, 1e-10)


@pytest.mark.parametrize("transposed", [False, True])
def test_a_full_size_answer_keeps_every_entry(transposed):
    X = model("queues").T if transposed else model("queues")
    assert_allclose(
        compress(as_signed(X), spec(1)).uncompressed.toarray(), X, rtol=1e-14
    )


@pytest.mark.parametrize("chain", [False, True])
@pytest.mark.parametrize("shape", [(-1, 1), (1, -1)])
def test_on_one_axis_nothing_is_rounded_to_zero(shape, chain):
    X = (0.1 ** np.arange(250.0)).reshape(shape)
    Y, _ = checked(X, X, spec(chain=chain))
    assert_allclose(Y.toarray() / Y[0, 0], X, rtol=1e-14)


def test_graded_factors_keep_their_tails():
    i = np.arange(200.0)[:, None]
    P, Q = np.array([0.5, 0.6, 0.3]) ** i, np.array([0.4, 0.2, 0.7]) ** i
    mixing = np.array([[1, 1, 1], [1, -1, 0], [0, 1, -2.0]])
    signed = SignedFactors(P @ mixing, Q @ np.linalg.inv(mixing).T)
    X = P @ Q.T / (P @ Q.T).sum()
    Y, _ = checked(signed, X, spec(2, tails=True))
    assert X.sum(axis=1).min() < 1e-40
    for axis in (0, 1):
        assert_allclose(Y.sum(axis), X.sum(axis), rtol=1e-11)


@pytest.mark.parametrize(("size", "faint"), [(5, 3e-5), (12, 2e-5), (60, 5e-6)])
def test_faint_entries_that_add_up_do_not_stop_the_search(size, faint):
    X = faint * np.eye(size)
    X[0, 0] = 1
    X /= X.sum()
    for signed in (X, normalised(dense_svd(X))):
        Y, error = checked(signed, X, spec())
        assert error <= 1e-4
        assert Y.rank <= 3


def test_faint_entries_through_the_entry_point():
    p = 3e-5 * np.eye(5)
    p[0, 0] = 1
    p /= p.sum()
    result = stationary_distribution(np.tile(p.ravel(), (25, 1)), grid_shape=(5, 5))
    assert result.converged
    assert result.rank <= 3
    assert np.linalg.norm(result.eigenmatrix.toarray() - p) <= 1e-4 * np.linalg.norm(p)


def test_a_limit_on_the_rank_holds_only_if_it_was_given():
    X = model("noise")
    assert checked(X, X, spec())[1] < 1e-14
    Y, error = checked(X, X, spec(max_rank=10, chain=False))
    s = np.linalg.svd(X / np.linalg.norm(X), compute_uv=False)
    assert Y.rank == 10
    angle = np.arcsin(np.linalg.norm(s[10:]))  # the answer has unit norm too
    assert error < 1.05 * 2 * np.sin(angle / 2)


def test_a_sketch_finds_the_leading_singular_values():
    x = np.linspace(0, 1, 700)
    X = np.exp(-30 * np.subtract.outer(x, x[:500]) ** 2)
    spectrum = compress(as_signed(X), spec(4, chain=False)).spectrum
    s = np.linalg.svd(X / np.linalg.norm(X), compute_uv=False)
    assert len(spectrum) < 40
    assert_allclose(spectrum[:10], s[:10], rtol=1e-6)


@pytest.mark.parametrize("seed", range(10))
def test_lines_meet_their_tolerance_with_exact_marginals(seed):
    rng = np.random.default_rng(seed)
    X = (
        rng.random((30, 40)) ** 9
        * 0.6 ** rng.permutation(40)
        * (rng.random((30, 1)) < 0.9)
    )
    X = X.T if seed % 2 else X
    lines = Lines(X, 1e-4)
    W, H = lines.factors()
    assert W.shape[1] == lines.rank < 24
    assert np.linalg.norm(W @ H.T - X) <= 1e-4
    for axis in (0, 1):
        assert_allclose((W @ H.T).sum(axis), X.sum(axis), rtol=1e-13)


@pytest.mark.parametrize("seed", range(60))
def test_any_cores_can_be_given_any_marginals(seed):
    rng = np.random.default_rng(seed)
    shape = rng.integers(1, 7, rng.integers(2, 6))
    bonds = [1, *rng.integers(1, 5, len(shape) - 1), 1]
    q = [rng.random((bonds[k], n, bonds[k + 1])) ** 40 for k, n in enumerate(shape)]
    targets = [rng.random(n) ** 60 for n in shape]
    for part in (*q, *targets):
        part[rng.random(part.shape) < 0.4] = 0
        part.flat[0] += 1e-3
    targets = [target / target.sum() for target in targets]
    matched = with_marginals(q, targets)
    assert min(core.min() for core in matched) >= 0
    assert [core.shape for core in matched] == [core.shape for core in q]
    for marginal, target in zip(tt.marginals(matched), targets, strict=True):
        assert_allclose(marginal, target, rtol=1e-12)


def test_given_factors_are_measured_and_not_changed():
    X = model("ridge")
    U, V = X.sum(axis=1, keepdims=True) ** 2, X.sum(axis=0)[:, None]
    Y, _, error, _ = measure(U, V, as_signed(X), as_distribution=True)
    assert_allclose(Y.toarray(), U @ V.T / (U @ V.T).sum())
    assert error == pytest.approx(np.linalg.norm(Y.toarray() - X) / np.linalg.norm(X))


def test_the_signed_answer_is_left_alone_and_calls_repeat():
    X = model("ridge")
    first, second = (compress(as_signed(X), spec(3)).eigenmatrix for _ in range(2))
    assert_array_equal(X, model("ridge"))
    assert_array_equal(first.U, second.U)


def test_noise_in_a_long_tail_does_not_bias_the_mean():
    i, rng = np.arange(5000.0)[:, None], np.random.default_rng(0)
    X = 0.5**i * 0.5 ** np.arange(20.0) / 4 + 1e-12 * rng.standard_normal((5000, 20))
    Y = compress(as_signed(normalised(dense_svd(X))), spec(1)).eigenmatrix
    clipped = np.maximum(X.sum(axis=1), 0) @ i[:, 0] / X.sum()
    assert abs(Y.expect(i[:, 0]) - 1) < 0.1 * abs(clipped - 1)
