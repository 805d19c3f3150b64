"""Reading SBML: the document, its formulas, and the network that they describe."""
