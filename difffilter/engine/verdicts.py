"""The automatic check: a user's own step is compared with eager once, and the verdict is kept."""

import logging
import time

import torch

from difffilter.engine import agreement, disk_cache
from difffilter.engine.agreement import Route
from difffilter.engine.job import EagerOnly, Job

_log = logging.getLogger("difffilter")

# To stay under half a second, it makes these hops, or as many as eager makes in this time.
CHECKED_HOPS, CHECK_EAGER_SECONDS = 4, 0.06
CHECKED_OPERATIONS = 10_000  # past this, interpreting a scalar program takes too long

_verdicts: dict[tuple, str] = {}
_REMEMBERED_VERDICTS = 256


def mismatch_of(job: Job, route: Route) -> str:
    """How the route departs from eager on a user's own step, or "". The answer is kept, also on disk."""
    fingerprint = job.fingerprint
    if fingerprint is None or not fingerprint.users_own or job.inputs[0].is_meta:
        return ""
    tuned = tuple(tensor.requires_grad for tensor in fingerprint.captured)
    key = (route.backend, route.variant, job.inputs[0].device.type, tuned, fingerprint.key)
    if (verdict := _verdicts.get(key)) is None:
        disk_key = f"verdict {torch.__version__} {key}"
        if (stored := disk_cache.read(disk_key)) is not None:
            verdict = stored.decode()
        elif (verdict := _check(job, route)) is not None:
            disk_cache.write(disk_key, verdict.encode())
        if len(_verdicts) >= _REMEMBERED_VERDICTS:
            _verdicts.clear()
        _verdicts[key] = verdict = verdict or ""
    return verdict


def _check(job: Job, route: Route) -> str | None:
    """None if this job could not tell, though another may."""
    if not route.quick():
        _log.info("The step is too large for the automatic check against eager")
        return ""
    began = time.thread_time()
    try:
        hops = agreement.hops_of(job, CHECKED_HOPS, CHECK_EAGER_SECONDS)
    except (RuntimeError, IndexError):  # plain torch stops at some things that a compiled step gets past
        hops = None
    if hops is None:
        _log.info("The automatic check is left out, as eager is too slow on this step, or fails on it")
        return "" if time.thread_time() - began > CHECK_EAGER_SECONDS else None
    try:
        found = agreement.differences(hops, route.preview, route.quick_gradients)
    except EagerOnly:
        raise
    except RuntimeError as error:
        return EagerOnly.from_failure(error).construct
    if not found:
        return ""
    what = "gradients" if found[0].gradient else "values"
    return f"its {what} on the {route.backend} back end differ from eager's (difffilter.check says where)"
