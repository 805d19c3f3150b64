"""The paper's problems, and how each is run."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lowrank_perron import baselines, compare, eigs_nonneg_lowrank, gallery

QUICK_STEPS = 50


class Experiment(NamedTuple):
    number: int  # of the paper's table
    title: str
    build: Callable  # from a seed to an operator
    rank: int
    reference: str
    trials: int
    steps: int  # the budget of PSI and of RNeg
    is_published: bool = True  # False where the printed figures are not of this problem


def _markov(number, title, model, rank, steps, **keywords):
    return Experiment(
        number,
        title,
        lambda seed: model(rng=seed),
        rank,
        "power",
        10,
        steps,
        **keywords,
    )


def _patchy(number, n, rank):
    # The paper has one run. The answer of a flow depends on its start, so we take 3.
    title = f"patchy habitat, n = {n}"
    operator = gallery.patchy_habitat(n)
    return Experiment(
        number, title, lambda _: operator, rank, "shift-invert", 3, 10_000
    )


def _separable(number, n, rank):
    title = f"separable habitat, n = {n}"
    operator = gallery.separable_habitat(n)
    return Experiment(
        number, title, lambda _: operator, rank, "shift-invert", 1, 250_000
    )


EXPERIMENTS = (
    _markov(1, "block Markov grid, n = 50", gallery.block_markov_grid, 10, 1500),
    _markov(
        2,
        "random grid of Theorem 1's form, n = 100",
        gallery.rank_one_markov_grid,
        3,
        20_000,
    ),
    _markov(
        2,
        "random grid of three general terms, n = 100",
        gallery.random_markov_grid,
        3,
        20_000,
        is_published=False,
    ),
    _patchy(3, 100, 3),
    _patchy(4, 100, 4),
    _patchy(5, 200, 3),
    _patchy(6, 200, 4),
    _separable(7, 100, 3),
    _separable(8, 150, 2),
)


def shortened(experiment):
    """Return the same problem with one trial, and few steps for the flows."""
    return experiment._replace(trials=1, steps=QUICK_STEPS)


def run(experiment):
    """Return ``{method: {field: one value a trial}}``."""
    tables = [
        compare(
            experiment.build(seed),
            experiment.rank,
            reference=experiment.reference,
            maxiter=experiment.steps,
            max_seconds=None,
            rng=seed,
        )
        for seed in range(experiment.trials)
    ]
    return {
        rows[0].method: {
            field: np.array([getattr(row, field) for row in rows])
            for field in rows[0]._fields
        }
        for rows in zip(*tables, strict=True)
    }


def rneg(operator, rank, seed=0):
    """Return RNeg's matrix, with default settings."""
    result = eigs_nonneg_lowrank(
        operator, rank, method="rneg", rng=seed, options={"verify": False}
    )
    return result.eigenmatrix.toarray()


def example_1():
    """Return the transition matrix, ordered as printed, and RNeg's stationary state."""
    operator = gallery.example_1()
    X = rneg(operator, 1)
    return operator.to_sparse(order="F").T.toarray(), X / X.sum()


def example_2(n_starts=10):
    """Return the four matrices of the example, and RNeg's from `n_starts` seeds."""
    operator = gallery.example_2()
    _, exact = baselines.power(operator)
    starts = [rneg(operator, 2, seed) for seed in range(n_starts)]
    matrices = {
        "X*": exact,
        "SVD": baselines.truncated_svd(exact, 2).toarray(),
        "PSI": baselines.psi(operator, 2)[1].toarray(),
        "RNeg": starts[0],
    }
    return matrices, starts
