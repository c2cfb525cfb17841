"""A step as a graph of scalar operations: tracing it from torch, and differentiating it."""
