import os

# The problems here are small, and parallel workers would fight over BLAS's threads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
