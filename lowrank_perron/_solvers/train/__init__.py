"""The route for three or more axes: the eigenvector as a tensor train.

`problem` orders the axes and writes the operator as a train of `sites`. From the
`mean_field`, each `sweep` improves the cores one `local` problem at a time, under
`weights` that make the Frobenius norm stand for the 1-norm. `iteration` says when to
stop, `check` tries a second start, and `route` puts these together.
"""

from .residual import residual
from .route import price, solve

__all__ = ["price", "residual", "solve"]
