"""Running one native function on several threads at once, so that Ctrl-C can stop it.

Python handles a signal only on its main thread, and only between native calls. So a call that may be long
runs on other threads while the main one waits. If a signal's handler raises, it sets a flag that the function
polls.
"""

import threading
import time
from collections.abc import Callable

import numpy as np

from difffilter.engine import forks

STOP = 1  # the entry of the table that the function polls; it returns at once if that is not zero
_BRIEF_SECONDS = 0.2  # a call expected to be shorter is not worth new threads
_SLOWEST_SECONDS_AN_OPERATION = 2e-8


class NativeFunction:
    """`void function(i64* table)`, whose threads share out the work among themselves."""

    def __init__(self, function: Callable[[int], None]) -> None:
        self._function = function
        self._pace = _SLOWEST_SECONDS_AN_OPERATION  # then as measured in the latest call

    def run(self, table: np.ndarray, count: int, operations: float, in_use: object) -> None:
        """Call it on up to `count` threads, the busiest of which does about `operations`.

        `in_use` is whatever the table points to. It lives until all threads end, even after Ctrl-C.
        """
        watched = (
            operations * self._pace > _BRIEF_SECONDS and threading.current_thread() is threading.main_thread()
        )
        pool, began = forks.torch_pool(), time.perf_counter()
        if watched or (count > 1 and pool is None):
            self._run_on_new_threads(table, count, in_use)
        elif count > 1:  # torch's idle threads spin for milliseconds, and would compete with new ones
            pool(self._function, table.ctypes.data, count, 0)
        else:
            self._function(table.ctypes.data)
        if (seconds := time.perf_counter() - began) > 1e-3:  # a shorter call measures mostly its overhead
            self._pace = seconds / max(operations, 1)

    def _run_on_new_threads(self, table: np.ndarray, count: int, in_use: object) -> None:
        def work(ended: threading.Event, _in_use: object) -> None:
            try:
                self._function(table.ctypes.data)
            finally:
                ended.set()

        started = []
        try:
            for _ in range(count):
                ended = threading.Event()  # an interrupted Thread.join can take a running thread for ended
                threading.Thread(target=work, args=(ended, in_use), name="difffilter kernel").start()
                started.append(ended)
            for ended in started:
                while not ended.wait(0.05):  # a signal does not end the wait on every system
                    pass
        except BaseException:
            table[STOP] = 1
            for ended in started:
                ended.wait()
            raise
