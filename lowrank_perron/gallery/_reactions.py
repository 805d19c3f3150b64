"""Chemical master equations for two species."""

from __future__ import annotations

import numpy as np

from .._models.diffusion import require_axes
from .._models.markov import MarkovGenerator
from .._types import Shape
from .._validation import (
    check_grid_shape,
    check_positive,
    require_two_axes,
)
from ._moves import check_size, down, up


def gene_expression(
    grid_shape: Shape = (25, 300),
    *,
    transcription: float = 2.0,
    translation: float = 5.0,
    mrna_decay: float = 1.0,
    protein_decay: float = 0.2,
) -> MarkovGenerator:
    """Build the two-stage model of gene expression.

    The model is linear, so its moments have closed forms: with the default rates
    the protein count has mean 50 and variance 775 / 3.

    Parameters
    ----------
    grid_shape : (int, int)
        The number of mRNA counts and of protein counts, each from zero.
    transcription : float
        The rate at which mRNA is made.
    translation : float
        The rate at which each mRNA molecule makes protein.
    mrna_decay, protein_decay : float
        The rate at which each molecule decays.

    Returns
    -------
    MarkovGenerator
        State (i, j) has i molecules of mRNA and j of protein.

    Examples
    --------
    >>> from lowrank_perron import gallery
    >>> gallery.gene_expression()
    <MarkovGenerator on a 25 by 300 grid, 3 terms>
    """
    shape = check_grid_shape(grid_shape)
    require_two_axes(shape, "gene_expression", "Give the counts of mRNA and protein.")
    require_axes(shape, f"grid_shape={shape}")
    m, n = shape
    mrna, protein = np.arange(m), np.arange(n)
    return MarkovGenerator(
        [
            (up(m, check_positive(transcription, "transcription")), None),
            (down(m, check_positive(mrna_decay, "mrna_decay") * mrna), None),
            (check_positive(translation, "translation") * mrna, up(n)),
            (None, down(n, check_positive(protein_decay, "protein_decay") * protein)),
        ]
    )


def toggle_switch(
    n: int = 80, *, production: float = 30.0, hill: float = 10.0
) -> MarkovGenerator:
    """Build a switch of two proteins that repress each other.

    Each is made at rate ``production / (1 + other**hill)`` and decays at rate 1 a
    molecule. The stationary matrix is symmetric, with two modes. With the default
    rates the spectral gap is 3e-11, so round-off alone can tilt their balance.

    Parameters
    ----------
    n : int
        The states a side: each count is below n.
    production : float
        The rate of production without repression.
    hill : float
        The Hill exponent of the repression.

    Returns
    -------
    MarkovGenerator
        State (i, j) has i molecules of one protein and j of the other.

    Examples
    --------
    >>> from lowrank_perron import gallery
    >>> gallery.toggle_switch()
    <MarkovGenerator on a 80 by 80 grid, 4 terms>
    """
    n = check_size(n, "n")
    counts = np.arange(n, dtype=float)
    with np.errstate(over="ignore"):
        repression = 1 + counts ** check_positive(hill, "hill")
    rate = check_positive(production, "production") / repression
    decay = down(n, counts)
    return MarkovGenerator([(up(n), rate), (rate, up(n)), (decay, None), (None, decay)])
