"""Solvers that keep the signed eigenmatrix in factors, at a cost in m + n."""
