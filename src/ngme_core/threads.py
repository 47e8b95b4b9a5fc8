"""Running one kernel call on several threads."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from ngme_core.codes import Ints

_DONE = 2**62
_SMALLEST_SHARE = 20_000  # steps of work below which waking a thread costs more than it saves


def available_threads() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


class _OneBlasThread:
    """BLAS's idle threads spin, and would take the cores from the kernels.

    Its limit belongs to the whole process, so of calls that overlap the first sets it and the last restores it.
    """

    def __init__(self) -> None:
        self._users = 0
        self._limit: Any = None
        self._new_lock()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._new_lock)

    def _new_lock(self) -> None:
        self._lock = threading.Lock()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit = _libraries().limit(limits=1, user_api="blas")
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.restore_original_limits()


one_blas_thread = _OneBlasThread()


@cache
def _pool(size: int, process: int) -> ThreadPoolExecutor:
    """Keyed by process, because a forked child inherits a pool but not its threads."""
    return ThreadPoolExecutor(size, thread_name_prefix="ngme")


def share_out(
    call: Callable[[Ints], None], threads: int, work: float, watch: Callable[[int], None] | None = None, queues: int = 1
) -> None:
    """Run `call(ticket)` on up to `threads` threads, each taking pieces from the shared counters `ticket`.

    `work` is in steps of a sweep. During long work the calling thread only waits, so that it can act on Ctrl-C
    and tell `watch` how many pieces have been taken from the first of the `queues`.
    """
    ticket = np.zeros(queues, np.int64)
    count = int(max(1, min(threads, work // _SMALLEST_SHARE)))
    brief = work < 2e7 * count
    futures = [_pool(threads, os.getpid()).submit(call, ticket) for _ in range(count - brief)]
    try:
        if brief:
            call(ticket)
        while wait(futures, timeout=0.1).not_done:
            if watch:
                watch(int(ticket[0]))
    finally:
        ticket[:] = _DONE
        wait(futures)
    for future in futures:
        future.result()
