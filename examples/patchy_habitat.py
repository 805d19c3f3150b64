"""Solve the paper's patchy habitat: ``python examples/patchy_habitat.py [n]``."""

import sys
import time

from lowrank_perron import eigs_nonneg_lowrank, gallery

n = int(sys.argv[1]) if len(sys.argv) > 1 else 5000
start = time.perf_counter()
result = eigs_nonneg_lowrank(gallery.patchy_habitat(n), rank=4)
seconds = time.perf_counter() - start

print(f"The patchy habitat on a {n} by {n} grid: {n * n:,} unknowns\n")
print(result)
print(f"\nU is {result.U.shape} and V is {result.V.shape}.")
print(f"Their smallest entry is {min(result.U.min(), result.V.min()):.1e}.")
print(f"Time: {seconds:.2f} s")
