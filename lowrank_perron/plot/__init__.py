"""Pictures of a result. Drawing them needs matplotlib.

The first index runs across and the second upwards, so that ``X[i, j] = u(x[i], y[j])``
appears as a map. A large matrix is never formed: each cell of its picture shows the
most extreme entry found in a block, so that a narrow peak is not lost.
"""

from ._curves import convergence, factors
from ._maps import eigenmatrix, negative_entries
from ._marginals import marginals

__all__ = ["convergence", "eigenmatrix", "factors", "marginals", "negative_entries"]
