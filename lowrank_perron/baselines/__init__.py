"""The methods that Gillis and Scalone compare RNeg with.

`power` and `eigs` solve at full size, and `truncated_svd` and `nmf` compress their
answer. `psi` works in factors throughout. `truncated_svd` and `psi` may return
negative entries. `lowrank_perron.compare` runs them all on one operator.
"""

from ._arpack import eigs
from ._power import power
from ._psi import psi
from ._truncation import nmf, truncated_svd

__all__ = ["eigs", "nmf", "power", "psi", "truncated_svd"]
