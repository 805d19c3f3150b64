"""The route for three or more axes: the eigenvector as a tensor train.

A reversible chain is written down from detailed `balance`. Any other `problem` starts
from its `wells`, and each `sweep` solves one of the `equations` for one `local` core at
a time, in the norm that `weights` describes. `iteration` sets the tolerance and the
`restarts` of each pass, `estimate` judges it, and `route` puts these together.
"""

from .residual import residual
from .route import price, solve

__all__ = ["price", "residual", "solve"]
