"""Eigensolvers, one method a module."""
