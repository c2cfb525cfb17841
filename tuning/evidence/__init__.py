"""How good a filter is: evaluation, trust checks, the bound, and results."""
