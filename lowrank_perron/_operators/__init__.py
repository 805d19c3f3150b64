"""Factors, terms, operators, and their algebra."""
