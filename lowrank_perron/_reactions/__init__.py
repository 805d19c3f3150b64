"""Reaction networks: from a list of reactions or an SBML file to a solved chain."""
