"""Matrices as people hold them: labelled, printed, transposed, or in another dtype."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from lowrank_perron import (
    HadamardOperator,
    KroneckerOperator,
    MarkovGenerator,
    MarkovGrid,
    SparseOperator,
    as_grid_operator,
    eigs_nonneg_lowrank,
    gallery,
    stationary_distribution,
)

WEATHER = np.array([[0.9, 0.1], [0.5, 0.5]])


def dense(op):
    return op.to_sparse().toarray()


def solved(chain, **keywords):
    return stationary_distribution(chain, **keywords).uncompressed.toarray().ravel()


def null_vector(Q):
    return np.linalg.lstsq(np.r_[Q.T, [np.ones(len(Q))]], np.eye(len(Q) + 1)[-1], None)[
        0
    ]


def transitions(n, seed=0):
    return np.random.default_rng(seed).dirichlet(np.full(n, 0.5), n)


@pytest.fixture
def pd():
    return pytest.importorskip("pandas")


@pytest.mark.parametrize("dtype", [float, "float32", "Float64", object])
def test_columns_are_matched_to_the_index(pd, dtype):
    table = pd.DataFrame(WEATHER[:, ::-1], ["sun", "rain"], ["rain", "sun"]).astype(
        dtype
    )
    result = stationary_distribution(table)
    assert_allclose(result.eigenmatrix.ravel(), [5 / 6, 1 / 6], rtol=1e-6)
    assert "order (sun, rain)" in result.message
    assert list(table.columns) == ["rain", "sun"]
    for op in (
        as_grid_operator(table),
        SparseOperator(table, (2, 1)),
        KroneckerOperator([(table, None)], (2, 1)),
        MarkovGrid(table, [[1]]).T,
    ):
        assert_allclose(dense(op), WEATHER, rtol=1e-6)


@pytest.mark.parametrize(
    ("index", "columns", "places"),
    [
        ([1, 2, 3], ["3", "1", "2"], [2, 0, 1]),  # as read_csv leaves them
        (None, [2, 0, 1], [2, 0, 1]),
        ([("a", 1), ("a", 2), ("b", 1)], [("b", 1), ("a", 2), ("a", 1)], [2, 1, 0]),
        (None, ["a", "b", "c"], [0, 1, 2]),
        (None, [1, 2, 3], [0, 1, 2]),
        (["from a", "from b", "from c"], ["to a", "to b", "to c"], [0, 1, 2]),
    ],
)
def test_kinds_of_labels(pd, index, columns, places):
    P = transitions(3)
    table = pd.DataFrame(P[:, places], index, columns)
    assert_allclose(solved(table), null_vector(P - np.eye(3)))


def test_an_xarray_table():
    coordinates = [("source", ["sun", "rain"]), ("target", ["rain", "sun"])]
    table = pytest.importorskip("xarray").DataArray(WEATHER[:, ::-1], coordinates)
    assert_allclose(solved(table), [5 / 6, 1 / 6])
    assert_allclose(dense(MarkovGrid(table, [[1]])), WEATHER.T)


def test_a_crosstab_lacks_the_state_that_is_never_entered(pd):
    days = pd.Series(list("abcbbcb"))
    table = pd.crosstab(days[:-1].to_numpy(), days[1:].to_numpy(), normalize="index")
    assert_allclose(solved(table), [0, 0.6, 0.4], atol=1e-15)


def test_factors_of_an_axis_share_one_order(pd):
    A, B, names = transitions(3), transitions(3, 1), list("abc")
    first, second = (pd.DataFrame(M, names, names) for M in (A, B))
    speed = pd.Series([1.0, 2, 3], names)
    ours = MarkovGenerator(
        [
            (first, None),
            (second.iloc[[1, 2, 0], [2, 1, 0]], None),
            (speed.iloc[[2, 0, 1]], WEATHER),
        ]
    )
    plain = MarkovGenerator([(A, None), (B, None), ([1, 2, 3], WEATHER)])
    assert_allclose(dense(ours), dense(plain))


@pytest.mark.parametrize(
    ("index", "columns", "message"),
    [
        ("ab", "bc", r"labels \(c\), which are not among"),
        ("ab", "aa", "repeated label"),
    ],
)
def test_labels_that_do_not_match(pd, index, columns, message):
    with pytest.raises(ValueError, match=message):
        stationary_distribution(pd.DataFrame(WEATHER, list(index), list(columns)))


@pytest.mark.parametrize("form", ["%.3f", "%.4f", "%.6f", "%.8f", "%g", "%.6e"])
@pytest.mark.parametrize("n", [3, 8, 40])
@pytest.mark.parametrize("is_generator", [False, True])
def test_printed_rows_are_accepted_and_reported(form, n, is_generator):
    P = transitions(n, seed=5)
    exact = 7 * (P - np.eye(n)) if is_generator else P
    printed = np.char.mod(form, exact).astype(float)
    miss = np.abs(printed.sum(axis=1) - exact.sum(axis=1)).max()
    result = stationary_distribution(printed if n < 40 else sparse.csr_array(printed))
    error = np.abs(result.uncompressed.toarray().ravel() - null_vector(P - np.eye(n)))
    assert error.sum() < 2 * n * np.abs(printed - exact).max()
    assert ("rounded to" in result.message) == (miss > 1e-13)


@pytest.mark.parametrize("digits", range(3, 9))
def test_thirds(digits):
    row = [round(1 / 3, digits)] * 3
    grid = MarkovGrid([[row] * 3] * 3, [WEATHER] * 3, weights=row)
    for chain in ([row] * 3, grid, grid / 2 + grid / 2):
        result = stationary_distribution(chain)
        assert_allclose(result.eigenmatrix.sum(axis=1), 1 / 3)
        assert f"{digits} decimals" in result.message


@pytest.mark.parametrize(
    ("chain", "message"),
    [
        ([[0.33] * 3] * 3, "sums to 0.99.*Divide"),
        ([[0.333, 0.333, 0.331]] * 3, "sums to 0.997"),
        ([[0.499, 0.5], [0.5, 0.5]], "sums to 0.999.*loses mass"),
        (transitions(4) * (1 - 1e-6), "row-stochastic"),
        (np.full((700, 700), 0.001), "sums to 0.7"),
        ([[-1.001, 1], [2, -2]], "sums to -0.001"),
        (WEATHER.T, "columns do sum to 1, so pass its transpose"),
        (transitions(6).round(3).T, "columns do sum to 1"),
        ((transitions(6) - np.eye(6)).round(4).T, "columns do sum to 0"),
        (100 * WEATHER, "percentages divide by 100"),
        ((100 * transitions(6)).round(1), "percentages divide by 100"),
        (100 * WEATHER.T, "percentages pass its transpose"),
        ([[0, 0.01], [2, 0]], "Divide each row.*rates.*np.diag"),
        (sparse.csr_array([[0, 3], [0, 0]]), "rates.*np.diag"),
    ],
)
def test_the_message_names_the_cause(chain, message):
    with pytest.raises(ValueError, match=message):
        stationary_distribution(chain)


def test_the_advice_for_rates_gives_their_distribution():
    Q = np.array([[0, 0.01], [2, 0]])
    assert_allclose(solved(Q - np.diag(Q.sum(axis=1))), np.array([2, 0.01]) / 2.01)


@pytest.mark.parametrize("layout", ["coo", "csr"])
def test_repeated_boolean_entries_are_one(layout):
    rows, columns = [0, 0, 0, 1, 2, 2, 3], [1, 1, 1, 2, 3, 3, 0]
    S = sparse.coo_array(([True] * 7, (rows, columns)))
    if layout == "csr":
        S = sparse.csr_array(([True] * 7, columns, [0, 3, 4, 6, 7]))
    cycle = np.roll(np.eye(4), 1, axis=1)
    for op in (
        as_grid_operator(S),
        as_grid_operator(S, (2, 2)),
        SparseOperator(S, (2, 2)),
        KroneckerOperator([(S, None)], (4, 1)),
    ):
        assert_array_equal(dense(op), cycle)
    assert_allclose(solved(S), 0.25)
    assert_array_equal(HadamardOperator(S).apply(np.ones((4, 4))), cycle)
    assert len(S.data) == 7


def test_products_and_powers_of_a_chain_are_chains():
    A, B = transitions(4), transitions(3)
    c = MarkovGrid([A, None, A], [None, B, B], [0.5, 0.3, 0.2])
    other = MarkovGrid(transitions(4, 1), transitions(3, 1))
    P, R = dense(c), dense(other)
    power = np.linalg.matrix_power
    for chain, matrix in [
        (c @ c, P @ P),
        (c**2, P @ P),
        (c**7, power(P, 7)),
        (other**1001, power(R, 1001)),
        (c @ other, P @ R),
        ((c @ other) / 2 + c / 2, (P @ R + P) / 2),
    ]:
        op = as_grid_operator(chain)
        assert op._terms is not None
        assert_allclose(dense(op), matrix)
        assert_allclose(solved(chain), null_vector(matrix.T - np.eye(12)))
    assert_allclose(solved(c.T @ other.T), solved(other @ c))
    assert_allclose(solved(c**500), solved(c))


def test_the_square_of_a_huge_chain_is_not_assembled():
    walk = sparse.csr_array(sparse.eye(10**5, k=1) + sparse.eye(10**5, k=1 - 10**5))
    op = as_grid_operator(MarkovGrid([walk, None], [None, walk]) ** 2)
    assert len(op._terms) == 3


@pytest.mark.parametrize(
    "wrap",
    [
        np.array,
        sparse.csc_array,
        sparse.lil_array,
        aslinearoperator,
        lambda M: LinearOperator(M.shape, M.__matmul__, dtype=complex),
    ],
)
def test_a_complex_dtype_with_no_imaginary_part(wrap):
    assert_allclose(solved(wrap(WEATHER + 0j)), [5 / 6, 1 / 6])
    assert_allclose(dense(KroneckerOperator([(wrap(WEATHER + 0j), [1])])), WEATHER)
    with pytest.raises(TypeError, match="A is complex"):
        as_grid_operator(wrap(WEATHER + 1e-20j))


@pytest.mark.parametrize("kind", ["COO", "GCXS", "DOK"])
def test_arrays_of_the_sparse_package(kind):
    convert = getattr(pytest.importorskip("sparse"), kind).from_numpy
    P = np.kron(WEATHER, WEATHER)
    assert_allclose(solved(convert(P), grid_shape=(2, 2)), null_vector(P - np.eye(4)))
    assert_allclose(dense(MarkovGrid(convert(WEATHER), [convert(WEATHER)])), P.T)
    assert_allclose(HadamardOperator(convert(P)).apply(P), P**2)


@pytest.mark.parametrize("make", [np.random.SeedSequence, np.random.PCG64])
def test_other_sources_of_randomness(make):
    first, second = (gallery.random_markov_grid(4, rng=rng) for rng in (make(3), 3))
    assert_array_equal(dense(first), dense(second))
    assert eigs_nonneg_lowrank(first, rng=make(3)).eigenvalue == pytest.approx(1)
