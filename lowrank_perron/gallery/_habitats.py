"""Differential operators on the unit square."""

from __future__ import annotations

import numpy as np

from .._models.diffusion import growth_diffusion
from .._operators.grid import GridOperator
from .._operators.kronecker import KroneckerOperator
from .._types import Array
from .._validation import check_number
from ._moves import check_size, down, up


def patchy_habitat(n: int, *, diffusion: float = 0.01) -> GridOperator:
    """Build a closed habitat with three patches of nearly equal worth.

    The growth rate is ``3 pi (0.1 + sin(2 pi x) cos(2 pi y))``, with Neumann sides.
    The three leading eigenvalues lie about 1.5e-5 apart. This is the problem of
    Tables 3 to 6 of Gillis and Scalone.

    Parameters
    ----------
    n : int
        The points a side: ``X[i, j]`` lies at ``(i, j) / (n - 1)``.
    diffusion : float
        The diffusion coefficient.

    Returns
    -------
    GridOperator
        As `~lowrank_perron.growth_diffusion` returns it.

    Examples
    --------
    >>> from lowrank_perron import gallery
    >>> gallery.patchy_habitat(5000)
    <GridOperator on a 5000 by 5000 grid, 3 terms>
    """
    x = np.linspace(0, 1, check_size(n, "n", minimum=2))
    phi, psi = np.sin(2 * np.pi * x), np.cos(2 * np.pi * x)
    return _habitat(diffusion, 0.3 * np.pi, 3 * np.pi * phi, psi)


def separable_habitat(n: int, *, diffusion: float = 0.1) -> GridOperator:
    """Build a closed habitat whose eigenmatrix is very nearly of rank two.

    The growth rate is ``0.3 + 0.0006 sin(3 pi x) cos(pi y)``, with Neumann sides.
    This is the problem of Tables 7 and 8 of Gillis and Scalone.

    Parameters
    ----------
    n : int
        The points a side: ``X[i, j]`` lies at ``(i, j) / (n - 1)``.
    diffusion : float
        The diffusion coefficient.

    Returns
    -------
    GridOperator
        As `~lowrank_perron.growth_diffusion` returns it.

    Examples
    --------
    >>> from lowrank_perron import gallery
    >>> gallery.separable_habitat(100)
    <GridOperator on a 100 by 100 grid, 3 terms>
    """
    x = np.linspace(0, 1, check_size(n, "n", minimum=2))
    phi, psi = 0.3 * np.sin(3 * np.pi * x), 0.2 * np.cos(np.pi * x)
    return _habitat(diffusion, 0.3, 0.01 * phi, psi)


def convection_diffusion(n: int, rho: float) -> GridOperator:
    """Build ``laplace(u) - rho u_x`` by central differences, with Dirichlet sides.

    This is ARPACK's nonsymmetric example, far from normal when rho is large. With
    ``h = 1 / (n + 1)`` the rightmost eigenvalue is
    ``(2 cos(pi h) (1 + sqrt(1 - (rho h / 2)**2)) - 4) / h**2``, and its eigenmatrix
    has rank one.

    Parameters
    ----------
    n : int
        The interior points a side: ``X[i, j]`` lies at ``(i + 1, j + 1) * h``.
    rho : float
        The speed along x, of magnitude below ``2 / h``.

    Returns
    -------
    KroneckerOperator
        Of two terms.

    Examples
    --------
    >>> import numpy as np
    >>> from lowrank_perron import gallery
    >>> matrix = gallery.convection_diffusion(10, 10).to_sparse().toarray()
    >>> print(f"{np.linalg.eigvals(matrix).real.max():.6f}")
    -44.979099
    """
    n, rho = check_size(n, "n"), check_number(rho, "rho")
    if abs(rho) >= 2 * (n + 1):
        raise ValueError(
            f"rho={rho:g} is too fast for central differences on n={n} points, which "
            f"need abs(rho) below {2 * (n + 1)}. Raise n, or use growth_diffusion."
        )
    scale = (n + 1.0) ** 2
    along_x, along_y = (
        down(n, scale + drift) + up(n, scale - drift)
        for drift in (rho * (n + 1) / 2, 0)
    )
    centre = np.full(n, -2 * scale)
    return KroneckerOperator(
        [(along_x, None), (centre, None), (None, along_y), (None, centre)]
    )


def _habitat(diffusion: float, base: float, phi: Array, psi: Array) -> GridOperator:
    ones = np.ones(len(phi))
    growth = np.column_stack([base * ones, phi]), np.column_stack([ones, psi])
    return growth_diffusion((len(phi), len(psi)), diffusion, growth)
