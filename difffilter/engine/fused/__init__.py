"""The fused back end: a scalar graph compiled by LLVM, with one SIMD lane a run."""
