"""The fused back end for larger models: arrays stay whole, and each operation on them is a loop."""
