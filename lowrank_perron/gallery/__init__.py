"""Model problems: those of Gillis and Scalone's paper, and published chains.

Each function returns an operator. Solve a chain with
`~lowrank_perron.stationary_distribution`, and the others with
`~lowrank_perron.eigs_nonneg_lowrank`. In every chain, a move that would leave the
grid is blocked.
"""

from ._grids import (
    block_markov_grid,
    example_1,
    example_2,
    random_markov_grid,
    rank_one_markov_grid,
    subway,
)
from ._habitats import convection_diffusion, patchy_habitat, separable_habitat
from ._many_axes import (
    cubic_habitat,
    exclusion_process,
    jackson_network,
    overflow_network,
    repressor_ring,
    signalling_cascade,
)
from ._queues import fork_join, jackson_tandem, shortest_queue, tandem_network
from ._reactions import gene_expression, toggle_switch

__all__ = [
    "block_markov_grid",
    "convection_diffusion",
    "cubic_habitat",
    "example_1",
    "example_2",
    "exclusion_process",
    "fork_join",
    "gene_expression",
    "jackson_network",
    "jackson_tandem",
    "overflow_network",
    "patchy_habitat",
    "random_markov_grid",
    "rank_one_markov_grid",
    "repressor_ring",
    "separable_habitat",
    "shortest_queue",
    "signalling_cascade",
    "subway",
    "tandem_network",
    "toggle_switch",
]
