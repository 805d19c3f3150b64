"""The residual of a train, without forming the image's cores all at once."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._factored import triangle
from ..._operators.factor import Identity
from ..._operators.grid import GridOperator
from ..._operators.terms import Term
from ..._results import cores as tt
from ..._threads import single_thread
from .local import half_applied
from .sites import as_sites


def residual(
    operator: GridOperator,
    cores: tt.Cores,
    order: Sequence[int] | None,
    eigenvalue: float,
) -> float:
    """Return ``norm(A X - eigenvalue X) / norm(X)``, for cores in `order`."""
    shift = Term(-eigenvalue, *map(Identity, operator.grid_shape))
    sites = as_sites((*operator._structure(), shift), order or range(len(cores)))
    carry, exponent = np.ones((1, 1)), 0
    with single_thread():
        for site, core in zip(sites, cores, strict=True):
            left = carry.reshape(len(carry), -1, len(core)).transpose(1, 0, 2)
            matrix = site.weighted(np.ones(site.size))
            image = half_applied(left, matrix, core.transpose(1, 2, 0))
            unfolded = image.transpose(0, 2, 1).reshape(-1, image.shape[1])
            carry, exponent = tt.near_one(triangle(unfolded), exponent)
        return float(np.ldexp(abs(carry.item()), exponent)) / tt.norm(cores)
