"""What the picture of marginals and pairs shows, read back from its artists."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

from lowrank_perron import LowRankMatrix, TensorTrain, plot, reaction_network

plt = pytest.importorskip("matplotlib.pyplot")
pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "default::DeprecationWarning"
)

RNG = np.random.default_rng(0)
TRAIN = TensorTrain(
    [RNG.random(s) for s in [(1, 4, 2), (2, 5, 3), (3, 3, 2), (2, 6, 1)]], (2, 0, 3, 1)
)
MATRIX = LowRankMatrix(RNG.random((5, 2)), RNG.random((7, 2)))


@pytest.fixture(autouse=True)
def _figures():
    plt.switch_backend("Agg")
    yield
    plt.close("all")


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize(("X", "axes"), [(TRAIN, (3, 0, 2)), (MATRIX, (1, 0))])
def test_each_panel_shows_its_marginal(X, axes, log):
    panels, dense = plot.marginals(X, axes, log=log), X.toarray()
    panels[0, 0].figure.canvas.draw()
    for k, axis in enumerate(axes):
        drawn = panels[k, k].patches[0].get_data().values
        assert_allclose(drawn, np.einsum(dense, range(X.ndim), [axis]))
        assert panels[-1, k].get_xlabel() == f"axis {axis}"
    for i, j in itertools.combinations(range(len(axes)), 2):
        drawn = panels[j, i].collections[0].get_array()
        assert_allclose(drawn, np.einsum(dense, range(X.ndim), [axes[j], axes[i]]))


def test_many_axes_share_one_map():
    chances = np.linspace(0.1, 0.9, 50)
    ax = plot.marginals(TensorTrain([[[[1 - p], [p]]] for p in chances]))
    ax.figure.canvas.draw()
    assert_allclose(ax.lines[0].get_ydata(), chances)
    assert_allclose([mesh.get_array().ravel()[1] for mesh in ax.collections], chances)


def test_draws_on_the_axes_given():
    grid = plt.subplots(2, 2)[1]
    assert plot.marginals(MATRIX, labels=["a", "b"], ax=grid)[1, 0] is grid[1, 0]
    assert (grid[1, 0].get_xlabel(), grid[1, 0].get_ylabel()) == ("a", "b")
    assert plot.marginals(TRAIN, ax=grid[0, 1]) is grid[0, 1]
    assert len(plt.get_fignums()) == 1


def test_a_pair_of_long_axes_is_never_formed():
    spike = 1.0 * (np.arange(200_000) == 123_456)[None, :, None]
    panel = plot.marginals(TensorTrain([spike] * 3), [0, 2], zoom=False)[1, 0]
    assert panel.collections[0].get_array().max() == 1


def test_a_network_is_drawn_by_species():
    reactions = [("Off -> On", 1), ("On -> Off", 1), ("On -> On + P", 5), ("P ->", 1)]
    network = reaction_network(reactions, initial={"Off": 1})
    result = network.stationary_distribution()
    panels = plot.marginals(result, ["P", "On"], zoom=False)
    assert [panel.get_xlabel() for panel in panels[-1]] == ["P", "On"]
    assert_allclose(panels[1, 1].patches[0].get_data().values, [0.5, 0.5])


@pytest.mark.parametrize(
    "draw", [plot.eigenmatrix, plot.negative_entries, plot.factors]
)
def test_pictures_of_two_axes_refuse_a_train(draw):
    with pytest.raises(TypeError, match=r"4 axes.*plot\.marginals"):
        draw(TRAIN)
    assert not plt.get_fignums()


@pytest.mark.parametrize(
    ("X", "keywords", "message"),
    [
        (np.ones((2, 2)), {}, "X must be"),
        (TRAIN, {"axes": [4]}, "axes must be"),
        (TRAIN, {"axes": []}, "axes is empty"),
        (TRAIN, {"labels": "abcd"}, "labels must be"),
        (TRAIN, {"axes": [0], "coordinates": [[1, 2]]}, "coordinates must be"),
        (TRAIN, {"ax": [1, 2]}, "ax must be"),
    ],
)
def test_bad_input_leaves_no_figure(X, keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        plot.marginals(X, **keywords)
    assert not plt.get_fignums()


@pytest.mark.parametrize("n_axes", [2, 40])
def test_labels_stay_text(n_axes):
    X = TensorTrain([[[[0.25], [0.75]]]] * n_axes)
    drawn = plot.marginals(X, labels=["$a_b_c$"] * n_axes)
    panel = np.ravel(drawn)[-1]
    panel.figure.canvas.draw()
    assert "$a_b_c$" in (panel.get_xlabel(), panel.get_xticklabels()[0].get_text())
