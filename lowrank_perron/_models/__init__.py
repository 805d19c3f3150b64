"""Descriptions of models, each of which becomes an operator."""
