"""The torch back end: a Python loop over time, with the batch inside each torch operation."""
