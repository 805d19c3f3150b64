"""From a request to a result: check, solve, prove, compress and report."""
