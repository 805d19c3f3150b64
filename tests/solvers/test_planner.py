"""Which route a problem takes, and when it leaves one for the next."""

import warnings

import metastable
import numpy as np
import pytest
from reference import with_warnings
from scipy import sparse

from lowrank_perron import (
    ConvergenceWarning,
    KroneckerOperator,
    MarkovGenerator,
    eigs_nonneg_lowrank,
    gallery,
    growth_diffusion,
    stationary_distribution,
)


@pytest.mark.parametrize(
    ("build", "route"),
    [
        (lambda: gallery.fork_join(30), "at full size"),
        (lambda: gallery.fork_join(1000), "by alternating exact solves"),
        (lambda: gallery.random_markov_grid(600), "by a subspace iteration"),
        (lambda: gallery.shortest_queue(200), "at full size"),
        (lambda: gallery.gene_expression((3, 20_000)), "at full size"),
        (lambda: gallery.exclusion_process(8), "at full size"),
        (lambda: gallery.jackson_network(), "train"),
    ],
)
def test_the_message_names_the_route(build, route):
    assert route in stationary_distribution(build(), 3).message


def test_a_small_grid_of_three_axes_is_proved():
    op = growth_diffusion((20, 20, 20), 0.1, lambda x, y, z: x * y * z)
    assert eigs_nonneg_lowrank(op).proven


def cold_wells(n):
    x = np.linspace(-1.5, 1.5, n)
    events, energy = metastable.landscape(60 * (x * x - 1) ** 2 + 3 * x, 9 * x * x, 4.0)
    return MarkovGenerator(events), metastable.gibbs(energy)


def test_a_failed_proof_goes_on_to_full_size():
    chain, exact = cold_wells(250)
    result = stationary_distribution(chain)
    assert result.history[0].rank > 0
    assert "full size" in result.message
    assert abs(result.eigenmatrix.toarray() - exact).sum() <= result.error_bound < 1e-2


def test_an_explicit_limit_is_kept():
    chain, _ = cold_wells(100)
    within = stationary_distribution(chain, options={"full_size_limit": 10_000})
    assert within.proven
    beyond, warned = with_warnings(
        stationary_distribution, chain, options={"full_size_limit": 9_999}
    )
    assert warned == {ConvergenceWarning}
    assert not beyond.converged
    assert "full_size_limit" in beyond.message


def many_terms():
    fields = np.random.default_rng(0).random((1000, 2, 2000))
    walk = sparse.eye(2000, k=1) + sparse.eye(2000, k=-1)
    return KroneckerOperator([(walk, None), (None, walk), *map(tuple, fields)])


@pytest.mark.parametrize("build", [many_terms, lambda: gallery.shortest_queue(2000)])
def test_long_work_is_announced_before_it_starts(build):
    steps = []
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(UserWarning, match="will take about"):
            eigs_nonneg_lowrank(build(), callback=steps.append)
    assert not steps
