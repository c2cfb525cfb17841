"""Where tasks run: in this process, or on Dask workers. The results are the same either way."""

import logging
import pickle
import sys
import threading
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from difffilter import InputError
from tuning.data.models import MODULE_PREFIX
from tuning.data.sources import Part
from tuning.objective.measure_set import MeasureSet
from tuning.objective.problem import Problem, Task

CONNECT_SECONDS = 10
WAIT_SECONDS = 120  # for a worker, when a cluster has none


class Pool:
    """Runs tasks in this process."""

    def size(self) -> int:
        return 1

    def map(self, work: Iterable[tuple[Problem, Task]]) -> Iterator[np.ndarray]:
        return (problem.run(task) for problem, task in work)

    def group_sums(self, problem: Problem, measures: MeasureSet, points: np.ndarray, part: Part) -> Tensor:
        """As `Problem.group_sums`, with the points shared out among the workers."""
        shares = [
            problem.tasks(measures, some, part)
            for some in np.array_split(points, min(self.size(), len(points)))
        ]
        results = self.map((problem, task) for tasks in shares for task in tasks)
        return torch.cat([problem.gather(tasks, (next(results) for _ in tasks)) for tasks in shares])


class DaskPool(Pool):
    """Every task can be computed again from what the scheduler holds, so a lost worker costs only time."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._sent: tuple[Problem, Any] | None = None

    def size(self) -> int:
        return max(sum(self._client.nthreads().values()), 1)

    def map(self, work: Iterable[tuple[Problem, Task]]) -> Iterator[np.ndarray]:
        from tuning.jobs import worker_devices  # needs the extra

        waiting: deque[Any] = deque()
        ahead = 2 * self.size()
        ranks: dict[str, int] = {}
        for problem, task in work:
            device = problem.hardware.device
            if device.type != "cpu" and not ranks:
                ranks = worker_devices.ranks_of(self._client.run(worker_devices.what_it_sees))
            if self._sent is None or self._sent[0] is not problem:
                self._sent = problem, self._client.submit(bytes, _pickled(problem, device), pure=False)
            arguments = (self._sent[1], _pickled(task, device), device, ranks)
            waiting.append(self._client.submit(_run, *arguments, pure=False))
            if len(waiting) > ahead:
                yield self._result(waiting.popleft())
        while waiting:
            yield self._result(waiting.popleft())

    def _result(self, future: Any) -> np.ndarray:
        from concurrent.futures import CancelledError

        from distributed import KilledWorker

        try:
            outcome = self._outcome(future)
        except (KilledWorker, CancelledError, OSError) as error:
            raise InputError(
                f"The cluster has no workers, or lost them or its scheduler ({type(error).__name__}). "
                "Mend it, and go on with --resume."
            ) from None
        except ImportError as error:
            raise InputError(f"A worker cannot import {error.name}. Install it on every worker.") from None
        if isinstance(outcome, dict):
            from distributed.core import clean_exception

            _, own, traceback = clean_exception(**outcome)
            assert own is not None
            raise own.with_traceback(traceback)
        return outcome

    def _outcome(self, future: Any) -> Any:
        """Waits as long as the cluster has workers."""
        while not future.done():
            with suppress(TimeoutError):
                future.exception(timeout=WAIT_SECONDS)
            if not future.done() and not self._client.nthreads():
                raise TimeoutError
        return future.result()


def _pickled(value: Any, device: torch.device) -> bytes:
    import cloudpickle

    from tuning.jobs import worker_devices

    for name, module in list(sys.modules.items()):
        if name.startswith(MODULE_PREFIX):  # workers need no copy of the user's file
            cloudpickle.register_pickle_by_value(module)
    try:
        return cloudpickle.dumps(value) if device.type == "cpu" else worker_devices.dumps(value, device)
    except (TypeError, pickle.PicklingError) as error:
        raise InputError(f"The model cannot be sent to workers: {error}. Run it in one process.") from None


_worker = threading.local()  # each thread has its own problem, which keeps its training runs between tasks


def _run(problem: bytes, task: bytes, asked: torch.device, ranks: dict[str, int]) -> np.ndarray | dict:
    """The sums, or what the model or its simulator raised, which is no fault of the cluster's."""
    from distributed import get_worker
    from distributed.core import error_message

    from tuning.jobs.worker_devices import loads, own_device

    device = own_device(asked, ranks.get(get_worker().address, 0))
    if getattr(_worker, "pickled", None) != problem:
        _worker.problem, _worker.pickled = loads(problem, device), problem
    unpickled = loads(task, device)
    try:
        return _worker.problem.run(unpickled)
    except Exception as error:
        return dict(error_message(error))


def local_cluster(workers: int, threads: int = 1) -> Any:
    """Reachable from this machine alone, and with no dashboard."""
    from distributed import LocalCluster

    return LocalCluster(
        n_workers=workers,
        threads_per_worker=threads,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        memory_limit=None,
        silence_logs=logging.CRITICAL,
    )


@contextmanager
def open_pool(workers: int | None, scheduler: str | None) -> Iterator[Pool]:
    if workers is None and scheduler is None:
        yield Pool()
        return
    if workers is not None and scheduler is not None:
        raise InputError("Give --workers to start a local cluster or --scheduler to join one, not both.")
    try:
        from distributed import Client
    except ImportError:
        raise InputError('Workers need Dask. Install it with: pip install "dask[distributed]"') from None
    with ExitStack() as stack:
        address: Any = scheduler
        if workers is not None:
            address = stack.enter_context(local_cluster(workers))
        try:
            client = stack.enter_context(Client(address, timeout=CONNECT_SECONDS, set_as_default=False))
        except (OSError, ValueError) as error:
            raise InputError(
                f"Cannot join the Dask scheduler at {scheduler} ({error}); expected a running one, at an "
                "address like tcp://HOST:8786."
            ) from None
        yield DaskPool(client)
