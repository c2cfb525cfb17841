import os
import tempfile

import torch
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# The tests compile their own kernels, and leave the user's cache alone.
if "DIFFFILTER_CACHE_DIR" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="difffilter-cache-")
    os.environ["DIFFFILTER_CACHE_DIR"] = _cache.name

# Parallel workers already fill the cores.
if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = "1"
