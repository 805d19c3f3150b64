"""The default call against the solvers of economics, ecology and queueing."""

import warnings

import field_models as models
import numpy as np
from measure import best_time
from report import number, table
from threadpoolctl import threadpool_limits

#: Each model, with the arguments of a quick run and of the published ones.
CASES = (
    (models.savings_lottery, (3, 200), [(25, 2000), (25, 2000, 0.8)]),
    (models.savings_upwind, (100, 8), [(2000, 40)]),
    (models.soay_sheep, (20,), [(100,), (400,)]),
    (models.niche, (0.1,), [(1.0,)]),
    (models.rough_landscape, (40,), [(700,)]),
    (models.kanban, (1,), [(4,)]),
    (models.blocked_tandem, (20,), [(140,)]),
    (models.antithetic_control, ((6, 8, 4, 6),), [((25, 40, 14, 30),)]),
    (models.well_mixed, (3000,), [(200_000,)]),
    (models.block_grid, (12,), [(100,)]),
    (models.shortest_queue, (12,), [(300,)]),
)


def _distance(X, vector):
    x = np.asarray(X.toarray()).ravel()
    return np.abs(x / x.sum() - vector / vector.sum()).sum()


def row(build, arguments):
    model = build(*arguments)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ours, result = best_time(model.ours)
    with threadpool_limits(1):  # threads only slow these solvers
        theirs, vector = best_time(model.peer)
    return (
        f"{build.__name__}({', '.join(map(str, arguments))})",
        f"{len(vector):,}",
        number(ours),
        model.peer_name,
        number(theirs),
        number(theirs / ours),
        f"{_distance(result.uncompressed, vector):.0e}",
        f"{_distance(result.eigenmatrix, vector):.0e}",
        str(result.eigenmatrix.rank),
        "warns" if caught else "yes" if result.proven else "no",
    )


def field(quick, curves):
    """Time whole calls, with the proof and the factors. The peers give neither."""
    rows = [
        row(build, arguments)
        for build, small, published in CASES
        for arguments in ([small] if quick else published)
    ]
    header = (
        "Model",
        "States",
        "Ours, s",
        "Peer",
        "Peer, s",
        "Ratio",
        "Solution apart",
        "Factors apart",
        "Rank",
        "Proven",
    )
    return table(header, rows)
