"""The answer of a full-size solver."""

from __future__ import annotations

from typing import NamedTuple

from ..._proof.proof import Proof
from ..._types import Array


class Pair(NamedTuple):
    """An eigenvalue and a flat eigenvector. See `Solution` for the other fields."""

    eigenvalue: float
    vector: Array
    remainder: float
    roundoff: float
    unique: bool = True
    doubt: str = ""
    proof: Proof = Proof()

    @property
    def settled(self) -> bool:
        """Whether a costlier method has nothing to add."""
        return self.remainder + self.roundoff < 1e-6 or bool(self.doubt)
