"""A relative bracket on the decay rate of a rarely killed chain, from products alone.

Fix the vector at one state, the pin, and let G be minus the generator on the others.
For a trial rate r, their equations are ``(G - r) x = b``, with b the flow from the pin.
If ``(G - r) y`` exceeds the residual of an approximate x for a positive y, then ``G -
r`` is an M-matrix, and the exact solution is within y of x (Berman and Plemmons,
6.2.3).

Summing all equations shows that the pin's own has the sign of r less the mean killing
under that solution. So if the mean stays inside a window of trial rates, the decay rate
is inside it too, and is one of those means. No small number is found by subtraction.
"""

from __future__ import annotations

import numpy as np

from .._types import EPS, Array
from .links import UNDERFLOW, Links

_WINDOW = 0.01  # the trial rates are within this share of the mean killing under x


def mean_killing(
    links: Links, killing: Array, x: Array, room: Array, pin: int
) -> tuple[float, float] | None:
    """Bound the decay rate, from a positive x and a y that is a multiple of `room`."""
    rate = float(killing @ x / x.sum())
    if not rate > 0 or (y := _radius(links, killing, rate, x, room, pin)) is None:
        return None
    rounding = 1 + 2 * EPS * (len(x) + 2)
    least = float(killing @ (x - y) / (x + y).sum()) / rounding
    most = float(killing @ (x + y) / (x - y).sum()) * rounding
    is_inside = (1 - _WINDOW) * rate < least and most < (1 + _WINDOW) * rate
    return (least, most) if is_inside else None


def stationary_envelope(
    links: Links, x: Array, room: Array, pin: int
) -> tuple[Array, Array] | None:
    """Bound each entry of the distribution of a chain: the case of no killing."""
    if (y := _radius(links, 0.0, 0.0, x, room, pin)) is None:
        return None
    rounding = 1 + 2 * EPS * (len(x) + 2)
    return (x - y) / (x + y).sum() / rounding, (x + y) / (x - y).sum() * rounding


def _radius(
    links: Links, killing: Array | float, rate: float, x: Array, room: Array, pin: int
) -> Array | None:
    """Return a y below x that serves for every trial rate, if `room` gives one."""
    others = np.arange(len(x)) != pin
    room = room * others
    if not (x.min() > 0 and room[others].min(initial=1) > 0):
        return None

    def imbalance(z: Array) -> tuple[Array, Array]:
        """Return ``(G - r) z``, and how far round-off and the window may move it."""
        leaving, entering = (links.outflow + killing) * z, links.push(z)
        blur = links.slack * (leaving + entering) + _WINDOW * rate * z + UNDERFLOW
        return (leaving - rate * z - entering)[others], blur[others]

    (residual, blur), (surplus, noise) = imbalance(x), imbalance(room)
    if not (surplus > noise).all():
        return None
    y = room * (1 + 8 * EPS) * np.max((np.abs(residual) + blur) / (surplus - noise))
    return y if (y < x).all() else None
