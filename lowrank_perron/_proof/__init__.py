"""Checkers that prove an answer. They import no solver, and trust none."""
