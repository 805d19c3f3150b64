import dataclasses
import subprocess
import sys

import numpy as np
import pytest

import lowrank_perron as lrp
from lowrank_perron import LowRankMatrix, plot

plt = pytest.importorskip("matplotlib.pyplot")
# matplotlib 3.8 trips deprecations in pyparsing, which are UserWarnings too.
pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "default::DeprecationWarning"
)

FUNCTIONS = [plot.eigenmatrix, plot.negative_entries, plot.factors, plot.convergence]
HUGE = 100_000


@pytest.fixture(autouse=True)
def _figures():
    plt.switch_backend("Agg")
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def result():
    return lrp.eigs_nonneg_lowrank(lrp.gallery.patchy_habitat(60), 3)


def shown(ax, layer=0):
    return ax.collections[layer].get_array().T


def spike(size, index):
    return 1.0 * (np.arange(size) == index)


@pytest.mark.parametrize("draw", FUNCTIONS)
def test_draws_on_the_axes_given(draw, result):
    ax = plt.subplots()[1]
    assert draw(result, ax=ax) is ax
    assert ax.has_data()
    assert len(plt.get_fignums()) == 1
    with pytest.raises(TypeError, match="ax must be"):
        draw(result, ax=ax.figure)


@pytest.mark.parametrize("draw", FUNCTIONS)
@pytest.mark.parametrize("shape", [(1, 1), (3, 1), (1, 3)])
def test_grids_one_wide(draw, shape):
    size = max(shape)
    result = lrp.eigs_nonneg_lowrank(np.ones((size, size)), grid_shape=shape)
    ax = np.ravel(draw(result))[0]
    ax.figure.canvas.draw()
    assert ax.get_xlim()[0] < ax.get_xlim()[1]
    assert ax.get_ylim()[0] < ax.get_ylim()[1]


@pytest.mark.parametrize("convert", [np.asarray, lambda X: X])
def test_map_and_marginals_are_the_matrix(convert):
    rng = np.random.default_rng(0)
    X = LowRankMatrix(rng.random((7, 2)), rng.random((4, 2)))
    ax = plot.eigenmatrix(convert(X), coordinates=(np.arange(7) / 2, [0, 1, 3, 7]))
    np.testing.assert_allclose(shown(ax), X.toarray())
    assert (ax.get_xlim(), ax.get_ylim()) == ((-0.25, 3.25), (-0.5, 9))
    for side, axis in zip(ax.child_axes[:2], (1, 0), strict=True):
        np.testing.assert_allclose(side.patches[0].get_data().values, X.sum(axis))


@pytest.mark.parametrize("size", [1000, HUGE])
@pytest.mark.parametrize("row", [0, 617, -1])
def test_one_entry_stands_out_of_a_broad_background(size, row):
    row, slope = row % size, np.linspace(0.1, 0.3, size)
    X = LowRankMatrix(np.c_[slope, spike(size, row)], np.c_[slope, spike(size, 333)])
    ax = plot.eigenmatrix(X)
    values, corners = shown(ax), ax.collections[0].get_coordinates()
    assert max(values.shape) <= 256
    assert values.max() == pytest.approx(X[row, 333])
    i, j = np.unravel_index(values.argmax(), values.shape)
    assert (corners[j, i] < (row, 333)).all()
    assert (corners[j + 1, i + 1] > (row, 333)).all()


def test_zoom_finds_a_corner():
    X = LowRankMatrix(spike(HUGE, HUGE - 1), 0.5 ** np.arange(HUGE))
    ax = plot.eigenmatrix(X)
    assert ax.get_xlim()[0] > HUGE - 10
    np.testing.assert_allclose(shown(ax)[-1, :10], X[-1, :10])
    assert plot.factors(X)[1].get_xlim()[1] < 20

    whole = plot.eigenmatrix(X, zoom=False)
    assert whole.get_xlim() == (-0.5, HUGE - 0.5)
    np.testing.assert_allclose(
        whole.lines[0].get_xydata(), [[HUGE, 0]], atol=HUGE / 256
    )


def test_log_scale_stops_at_the_error(result):
    norm = plot.eigenmatrix(result.eigenmatrix, log=True).collections[0].norm
    assert norm.vmin / norm.vmax == pytest.approx(1e-8)
    result = dataclasses.replace(result, error_estimate=1e-5)
    norm = plot.eigenmatrix(result, log=True).collections[0].norm
    assert norm.vmin / norm.vmax == pytest.approx(1e-5)


def test_signed_and_zero_matrices():
    assert plot.eigenmatrix([[1, -2]]).collections[0].get_clim() == (-2, 2)
    for log in False, True:
        ax = plot.eigenmatrix(np.zeros((2, 3)), log=log, marginals=False)
        ax.figure.canvas.draw()
        assert len(ax.child_axes) == 1


def test_marginals_fit_a_figure_without_a_layout(result):
    figure, ax = plt.subplots()
    box = plot.eigenmatrix(result, ax=ax).get_tightbbox()
    assert figure.bbox.contains(box.x1, box.y1)


def test_negative_entries(result):
    X = np.ones((600, 300))
    X[401, 7] = -1e-9
    ax = plot.negative_entries(X)
    assert ax.get_title() == "1 of 180,000 entries is negative"
    assert shown(ax, 1).compressed().tolist() == [-1e-9]
    assert plot.negative_entries(result).get_title().startswith("0 of 3,600")


def test_negative_entries_of_a_huge_matrix():
    signs = np.where(np.arange(HUGE) < HUGE / 4, -1.0, 1.0)
    assert "25.0%" in plot.negative_entries(LowRankMatrix(signs, signs**2)).get_title()
    ax = plot.negative_entries(LowRankMatrix(signs**2, signs**2))
    assert ax.get_title() == "no entry is negative"


def test_factors(result):
    for ax, factor in zip(plot.factors(result), (result.U, result.V), strict=True):
        curves = np.transpose([line.get_ydata() for line in ax.lines])
        np.testing.assert_allclose(curves, factor / factor.max(axis=0))
    pair = plt.subplots(2)[1]
    assert plot.factors(LowRankMatrix([[1, 0]], [[1, 0]]), ax=pair) is pair


def with_changes(result, changes, error):
    step = result.history[0]
    history = [step._replace(n_iter=k + 1, change=c) for k, c in enumerate(changes)]
    return dataclasses.replace(result, history=tuple(history), error_estimate=error)


def test_convergence(result):
    ax = plot.convergence(with_changes(result, [np.inf, 0.1, 1e-3, 0], 1e-2))
    curve, unknown, zero, error = (line.get_xydata() for line in ax.lines)
    np.testing.assert_array_equal(curve[:, 1], [np.nan, 0.1, 1e-3, np.nan])
    assert (unknown.tolist(), zero.tolist()) == ([[1, 1]], [[4, 0]])
    assert (error[:, 1] == 1e-2).all()


@pytest.mark.parametrize("change", [0, 1e-3, np.inf])
@pytest.mark.parametrize("error", [0, 1e-3, np.inf])
def test_convergence_of_one_step(result, change, error):
    ax = plot.convergence(with_changes(result, [change], error))
    assert 0 < ax.get_ylim()[0] < ax.get_ylim()[1] < np.inf
    assert ax.get_xlim()[0] < 1 < ax.get_xlim()[1]


@pytest.mark.parametrize(
    ("draw", "X", "keywords", "message"),
    [
        (plot.eigenmatrix, [1, 2], {}, "X must be 2-D"),
        (plot.negative_entries, [[np.nan]], {}, "X contains NaN"),
        (plot.eigenmatrix, [[1, 2]], {"coordinates": ([0, 1], [0])}, "lengths 1 and 2"),
        (plot.eigenmatrix, [[1, 2]], {"coordinates": ([0], [1, 0])}, "increasing"),
        (plot.eigenmatrix, [[1, 2]], {"coordinates": 3}, "coordinates must be a pair"),
        (plot.factors, np.ones((2, 2)), {}, r"LowRankMatrix\(U, V\)"),
        (plot.convergence, LowRankMatrix([1], [1]), {}, "must be a PerronResult"),
    ],
)
def test_bad_input_leaves_no_figure(draw, X, keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        draw(X, **keywords)
    assert not plt.get_fignums()


WITHOUT_MATPLOTLIB = """
import sys
sys.modules["matplotlib"] = None
import lowrank_perron as lrp
from lowrank_perron import *
assert not {"lowrank_perron.plot", "sklearn", "pylops"} & set(sys.modules)
assert {"estimator", "plot"} <= set(dir(lrp)) and not hasattr(lrp, "plots")
result = eigs_nonneg_lowrank([[1.0]])
for name in lrp.plot.__all__:
    try:
        getattr(lrp.plot, name)(result)
    except ImportError as error:
        print(error)
assert lrp.estimator.LowRankPerron().fit([[2.0]]).eigenvalue_ == 2
"""


def test_lazy_imports_and_no_matplotlib():
    command = [sys.executable, "-c", WITHOUT_MATPLOTLIB]
    run = subprocess.run(command, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert run.stdout.count("pip install matplotlib") == len(plot.__all__)


@pytest.mark.parametrize(
    "name", ["eigenmatrix", "factors", "marginals", "negative_entries"]
)
def test_a_root_alone_has_nothing_to_draw(name):
    root = lrp.eigs_nonneg_lowrank(lrp.gallery.example_1(), return_eigenvectors=False)
    with pytest.raises(ValueError, match="no eigenmatrix to draw"):
        getattr(plot, name)(root)
