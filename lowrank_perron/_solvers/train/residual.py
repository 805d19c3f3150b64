"""The residual of a train, without forming the image's cores all at once."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._factored import triangle
from ..._operators.grid import GridOperator
from ..._results import cores as tt
from ..._threads import single_thread
from .sites import sites_of


def residual(
    operator: GridOperator,
    cores: tt.Cores,
    order: Sequence[int] | None,
    eigenvalue: float,
) -> float:
    """Return ``norm(A X - eigenvalue X) / norm(X)``, for cores in `order`."""
    sites = sites_of(operator, order or range(len(cores)), eigenvalue)
    carry, exponent = np.ones((1, 1)), 0
    with single_thread():
        for site, core in zip(sites, cores, strict=True):
            left = carry.reshape(len(carry), -1, len(core)).transpose(1, 0, 2)
            image = site.half_applied(left, core.transpose(1, 2, 0))
            unfolded = image.transpose(0, 2, 1).reshape(-1, image.shape[1])
            carry, exponent = tt.near_one(triangle(unfolded), exponent)
        return float(np.ldexp(abs(carry.item()), exponent)) / tt.norm(cores)
