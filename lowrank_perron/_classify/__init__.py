"""What kind of operator it is: decided once, and read by every route and the judge.

`classification` holds the answers. `sums` tells a chain from a killed one, `entries`
examines signs and symmetry, and `conserved` finds what splits the grid into classes.
On a grid too large to list they work with `products`, whose sign `nonnegative` decides.
"""

from .classification import Classification
from .sums import Kind, Leak

__all__ = ["Classification", "Kind", "Leak"]
