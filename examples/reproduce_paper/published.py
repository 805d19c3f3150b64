"""The figures printed by Gillis and Scalone, for comparison only.

Source: "Computing the Nonnegative Low-Rank Leading Eigenmatrix and its Applications
to Markov Grids and Metzler Operators". Figures are kept as text, since the number of
printed digits matters. The multipliers in the tables' headings are applied.
"""

from decimal import Decimal
from typing import NamedTuple

import numpy as np

COLUMNS = ("time", "error", "residual", "eigenvalue_error", "n_negative")

EXAMPLE_1_TRANSITIONS = (
    np.array(
        [
            [0, 2, 0, 2, 0, 0, 0, 0, 0],
            [1, 0, 1, 0, 2, 0, 0, 0, 0],
            [0, 2, 0, 0, 0, 2, 0, 0, 0],
            [1, 0, 0, 0, 2, 0, 1, 0, 0],
            [0, 1, 0, 1, 0, 1, 0, 1, 0],
            [0, 0, 1, 0, 2, 0, 0, 0, 1],
            [0, 0, 0, 2, 0, 0, 0, 2, 0],
            [0, 0, 0, 0, 2, 0, 1, 0, 1],
            [0, 0, 0, 0, 0, 2, 0, 2, 0],
        ]
    )
    / 4
)

# Each matrix, and its printed distance from X*.
EXAMPLE_2 = {
    "X*": (
        [[0.5936, 0.0277, 0.0253], [0.0277, 0.5585, 0.0310], [0.0253, 0.0310, 0.5753]],
        0,
    ),
    "SVD": (
        [
            [0.5787, 0.1024, -0.0212],
            [0.1024, 0.1848, 0.2638],
            [-0.0212, 0.2638, 0.4303],
        ],
        0.5336,
    ),
    "PSI": (
        [
            [0.6907, 0.0998, -0.0172],
            [0.0998, 0.2563, 0.3325],
            [-0.0172, 0.3325, 0.4644],
        ],
        0.5558,
    ),
    "RNeg": (
        [[0.6967, 0.0774, 0], [0.0774, 0.2693, 0.3406], [0, 0.3406, 0.4450]],
        0.5561,
    ),
}

_TABLES = {
    1: """
    reference 0.0235±0.0123 <1e-14 <1e-14 <1e-14 0
    svd 0.0246±0.0121 0.889±3e-6 1.925±0.003 9.61e-3±1.54e-3 838±23
    nmf 0.0284±0.0140 0.889±4e-6 1.957±0.006 6.18e-3±2.86e-3 0
    psi 296±3 0.889±3e-6 1.929±0.003 6.70e-3±1.33e-3 1089±398
    rneg 664±10 0.889±3e-6 1.940±0.003 2.30e-3±1.33e-3 0
    """,
    2: """
    reference 0.00756±0.00608 <1e-14 <1e-13 <1e-14 0
    svd 0.0110±0.0078 <1e-14 <1e-14 <1e-13 0
    nmf 0.0191±0.0014 6.79e-8±1.62e-7 6.81e-8±1.62e-7 1.63e-10±4.85e-10 0
    psi 39.9±1.2 1.38e-2±3.70e-2 1.35e-2±3.62e-2 1.32e-3±4.13e-3 0
    rneg 16.1±334 8.16e-6±1.89e-5 8.78e-6±2.04e-5 1.26e-7±2.94e-7 0
    """,
    3: """
    reference 0.33 <1e-14 <1e-14 1.3e-12 0
    svd 0.33 7.5e-3 1.1e-1 7.4e-4 1222
    nmf 0.34 8.8e-3 7.8e-2 6.0e-4 0
    psi 5.1 4.4e-2 7.0e-2 5.6e-4 722
    rneg 0.23 7.0e-1 1.0e-1 1.2e-3 0
    """,
    4: """
    reference 0.46 <1e-14 1.3e-12 <1e-14 0
    svd 0.46 4.8e-4 8.2e-3 3.8e-6 378
    nmf 0.49 4.8e-4 8.3e-3 3.9e-6 0
    psi 5.6 1.0e-1 8.2e-3 4.3e-6 252
    rneg 0.51 7.1e-1 1.0e-1 1.2e-3 0
    """,
    5: """
    reference 5.4 <1e-14 4.7e-12 <1e-14 0
    svd 5.5 7.5e-3 1.1e-1 7.5e-4 4974
    nmf 5.5 8.5e-3 8.6e-2 6.5e-4 0
    psi 38 1.0e-1 6.5e-2 4.7e-4 2703
    rneg 5.3 7.2e-1 1.0e-1 1.2e-3 0
    """,
    6: """
    reference 5.6 <1e-14 4.7e-12 <1e-14 0
    svd 5.6 4.8e-4 8.2e-3 3.8e-6 1464
    nmf 5.6 5.9e-4 1.4e-2 5.7e-6 0
    psi 3.3 3.0e-2 7.8e-3 3.7e-6 984
    rneg 3.7 7.1e-1 1.0e-1 1.2e-3 0
    """,
    7: """
    reference 25.7 <1e-14 2.65e-9 <1e-14 0
    svd 25.8 1.0e-11 1.1e-9 1.8e-13 0
    nmf 25.8 4.7e-5 1.4e-2 2.2e-7 0
    psi 46.8 8.1e-11 1.5e-10 3.0e-10 0
    rneg 8.6 1.7e-4 3.3e-4 3.8e-8 0
    """,
    8: """
    reference 3967 <1e-14 2.4e-9 <1e-14 0
    svd 3967 1.7e-10 6.9e-9 7.4e-13 0
    nmf 3967 4.7e-5 2.5e-2 1.1e-7 0
    psi 162 1.8e-10 6.9e-9 3.1e-10 0
    rneg 29.6 4.9e-5 2.9e-4 1.2e-8 0
    """,
}


class Figure(NamedTuple):
    """A printed figure. `rounding` is half a unit in its last digit."""

    text: str
    mean: float
    deviation: float
    rounding: float


def _parse(text):
    mean, _, deviation = text.lstrip("<").partition("±")
    rounding = 0.5 * 10.0 ** Decimal(mean).as_tuple().exponent
    return Figure(
        text.replace("±", " ± "), float(mean), float(deviation or 0), rounding
    )


def table(number):
    """Return a table as ``{method: {column: Figure}}``."""
    rows = (line.split() for line in _TABLES[number].strip().splitlines())
    return {
        method: dict(zip(COLUMNS, map(_parse, cells), strict=True))
        for method, *cells in rows
    }
