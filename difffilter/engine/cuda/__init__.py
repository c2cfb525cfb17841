"""The fused back end on NVIDIA GPUs: the CPU's routines as PTX, which the driver compiles and launches."""
