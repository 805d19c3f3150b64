"""Kronecker terms found in a matrix, or in another library's operator."""
