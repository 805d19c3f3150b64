"""The peers that the benchmark races, against full-size solves of small models."""

import itertools

import dmrg
import lattice_models as models
import many_axes_family as family
import many_axes_peers
import numpy as np
import pytest
import simulation


@pytest.mark.parametrize("peer", ["numpy", "tenpy"])
@pytest.mark.parametrize("race", many_axes_peers.ROOTS, ids=lambda r: r[0].__name__)
def test_dmrg_finds_the_root_of_the_operator_that_we_are_given(race, peer):
    pytest.importorskip(peer)
    build, symmetric, _, pattern, *_ = race
    start = [v / np.linalg.norm(v) for v in pattern] * (6 // len(pattern))
    roots = getattr(dmrg, f"{peer}_dmrg")(symmetric(6), start, rank=8, steps=10)
    exact = np.linalg.eigvals(family.assembled((2,) * 6, build(6)).toarray()).real.max()
    assert next(itertools.islice(roots, 5, None)) == pytest.approx(exact, rel=1e-10)


@pytest.mark.parametrize("method", ["direct", "rejection"])
@pytest.mark.parametrize("race", many_axes_peers.MEANS, ids=lambda r: r[0].__name__)
def test_a_simulation_is_within_its_standard_error(race, method):
    pytest.importorskip("numba")
    build, _, small = race
    case, functions = build(small)
    law, plain = family.exact(case)[1].ravel(), next(iter(functions.values()))
    exact = law @ family.assembled(case.shape, plain).diagonal()
    for f in functions.values():
        mean, error, _ = getattr(simulation, method)(case, f, 10**6)
        assert abs(mean - exact) < 4 * error < 0.2 * exact


def test_the_karate_club_has_its_78_friendships():
    assert sum(map(len, models.KARATE_CLUB.values())) == 78
