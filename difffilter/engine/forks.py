"""Keeping the engine usable in a forked child, which inherits its parent's memory but only one thread.

The child must not inherit a lock that another thread holds, nor GNU OpenMP's record of a pool of threads:
torch's next parallel operation would wait for them for ever. Importing this module sees to both.
"""

import ctypes
import multiprocessing
import os
import threading
from typing import Any

import torch

LOCK = threading.RLock()  # held while tracing or compiling; a fork waits for it
_OMP_PAUSE_SOFT = 1


def _openmp(name: str, result: Any, *arguments: Any) -> Any:
    """A function of the OpenMP library that torch has loaded, or None."""
    try:
        function = ctypes.CDLL(None)[name]
    except (AttributeError, OSError, TypeError):
        return None
    function.restype, function.argtypes = result, arguments
    return function


_parallel = _openmp("GOMP_parallel", None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint)
_pause = _openmp("omp_pause_resource_all", ctypes.c_int, ctypes.c_int)
# Intel's and LLVM's libraries look after themselves.
_is_gnu = _parallel is not None and _openmp("__kmpc_fork_call", None) is None
_forking = threading.local()

# A fork before this import went unseen.
if multiprocessing.parent_process() and multiprocessing.get_start_method(allow_none=True) == "fork":
    _parallel = None


def torch_pool() -> Any:
    """`GOMP_parallel(function, argument, threads, 0)`, which runs on torch's threads; None if unsafe."""
    return _parallel


def _before_fork() -> None:
    """End this thread's pool. Parent and child each start a new one when they need it."""
    _forking.pool_survives = _is_gnu and (_pause is None or _pause(_OMP_PAUSE_SOFT) != 0)
    LOCK.acquire()


def _in_child() -> None:
    global _parallel
    if _forking.pool_survives:  # the library of an older torch cannot end it
        _parallel = None
        torch.set_num_threads(1)
    LOCK.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_parent=LOCK.release, after_in_child=_in_child)
