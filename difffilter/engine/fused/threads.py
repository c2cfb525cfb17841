"""Running one native function on several threads at once."""

import ctypes
import multiprocessing
import os
import threading
from collections.abc import Callable
from typing import Any


def _torch_pool() -> Any:
    """OpenMP's entry point, if torch has loaded it.

    Torch's idle threads spin for milliseconds after each operation, and would compete with our own.
    """
    try:
        parallel = ctypes.CDLL(None).GOMP_parallel
    except (AttributeError, OSError, TypeError):
        return None
    parallel.argtypes, parallel.restype = (
        [ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint],
        None,
    )
    return parallel


# A forked child would wait for ever for the pool's threads. The fork may come before this import, or after.
_forked = multiprocessing.parent_process() and multiprocessing.get_start_method(allow_none=True) == "fork"
_pool = None if _forked else _torch_pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: globals().update(_pool=None))


def run(function: Callable[[int], None], argument: int, count: int, in_use: object) -> None:
    """Call `function(argument)` on up to `count` threads. `in_use` lives until all end, even after Ctrl-C."""
    if count > 1 and _pool is not None:
        _pool(function, argument, count, 0)
        return
    others = [threading.Thread(target=lambda _: function(argument), args=(in_use,)) for _ in range(count - 1)]
    for thread in others:
        thread.start()
    function(argument)
    for thread in others:
        thread.join()
