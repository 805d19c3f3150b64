"""What a reproduction should show, as ``(statement, whether it holds)`` pairs."""

import numpy as np
import published

ACCURACY = ("error", "residual", "eigenvalue_error")
_FOUR_DECIMALS = 1e-4


def of_example_1(transitions, stationary):
    marginal = np.array([1, 2, 1]) / 4  # the stationary state of one axis
    yield (
        "Example 1: the assembled operator is the printed transition matrix",
        np.array_equal(transitions, published.EXAMPLE_1_TRANSITIONS),
    )
    yield (
        "Example 1: RNeg gives the rank-one state of Theorem 1 to 1e-8",
        np.abs(stationary - np.outer(marginal, marginal)).max() < 1e-8,
    )


def of_example_2(matrices, starts):
    def is_printed(name, X):
        return np.abs(X - published.EXAMPLE_2[name][0]).max() < _FOUR_DECIMALS

    yield (
        "Example 2: all four matrices are the printed ones, to 1e-4",
        all(is_printed(name, X) for name, X in matrices.items()),
    )
    hits = sum(is_printed("RNeg", X) for X in starts)
    yield (
        f"Example 2: RNeg reaches its printed matrix from at least 8 of 10 starts "
        f"({hits} of {len(starts)})",
        hits >= 0.8 * len(starts),
    )


def of_table(experiment, ours, *, flows_finished):
    """Yield the claims of one table; RNeg's only if it had its full budget."""
    theirs = published.table(experiment.number)
    name = f"Table {experiment.number}"
    if not experiment.is_published:
        name += " with general terms"

    if experiment.number == 1:
        methods = ("svd", "nmf", "psi", "rneg") if flows_finished else ("svd", "nmf")
        yield (
            f"{name}: RelErr is the printed one for {', '.join(methods)}",
            all(_rounds_to(ours[m]["error"], theirs[m]["error"]) for m in methods),
        )
    if 3 <= experiment.number <= 6:
        yield (
            f"{name}: the SVD row is the printed one, negative entries included",
            all(
                _rounds_to(ours["svd"][column], theirs["svd"][column])
                for column in (*ACCURACY, "n_negative")
            ),
        )
    if flows_finished and experiment.is_published:
        yield (
            f"{name}: RNeg is as accurate as printed, in all three measures",
            all(_no_worse(ours["rneg"][c], theirs["rneg"][c]) for c in ACCURACY),
        )

    best_nmf = ours["nmf"]["error"].mean()
    if experiment.is_published:
        best_nmf = min(best_nmf, theirs["nmf"]["error"].mean)
    yield (
        f"{name}: the default method is nonnegative, and within 2% of the better NMF "
        "row or under 1e-8",
        not ours["auto"]["n_negative"].any()
        and ours["auto"]["error"].mean() <= max(1.02 * best_nmf, 1e-8),
    )


def _rounds_to(values, figure):
    return abs(values.mean() - figure.mean) <= figure.rounding


def _no_worse(values, figure):
    """Compare to the printed digits, or to the spread between trials if wider."""
    spread = max(figure.deviation, values.std())
    return values.mean() <= figure.mean + figure.rounding + spread
