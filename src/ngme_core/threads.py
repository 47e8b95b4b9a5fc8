"""Running one kernel call on several threads."""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from ngme_core.codes import Ints

_DONE = 2**62  # a ticket beyond all work, at which a kernel also gives up the piece that it has
_BLAS = threading.Lock()
_SMALLEST_SHARE = 20_000  # steps of work below which waking a thread costs more than it saves
_LONGEST_BRIEF_SHARE = 2e7  # steps, or a fraction of a second, for which the calling thread works too
_WATCH_INTERVAL = 0.1  # seconds


def available_threads() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """BLAS's idle threads spin, and would take the cores from the kernels.

    The limit belongs to the whole process, and only the thread that set it can be sure to restore it. So of calls
    that overlap, the first does both, and the others leave it alone.
    """
    with ExitStack() as stack:
        if _BLAS.acquire(blocking=False):
            stack.callback(_BLAS.release)
            stack.enter_context(_libraries().limit(limits=1, user_api="blas"))
        yield


@cache
def _pool(size: int, process: int) -> ThreadPoolExecutor:
    """Keyed by process, because a forked child inherits a pool but not its threads."""
    return ThreadPoolExecutor(size, thread_name_prefix="ngme")


def is_cancelled(ticket: Ints) -> bool:
    return bool(ticket[0] >= _DONE)


def share_out(
    call: Callable[[Ints], None], threads: int, work: float, watch: Callable[[int], None] | None = None, queues: int = 1
) -> None:
    """Run `call(ticket)` on up to `threads` threads, each taking pieces from the shared counters `ticket`.

    `work` is in steps of a sweep. During long work the calling thread only waits, so that it can act on Ctrl-C
    and tell `watch` how many pieces have been taken from the first of the `queues`.
    """
    ticket = np.zeros(queues, np.int64)
    count = int(max(1, min(threads, work // _SMALLEST_SHARE)))
    is_brief = work < _LONGEST_BRIEF_SHARE * count
    workers = count - 1 if is_brief else count
    futures: list[Future[None]] = []
    try:
        for _ in range(workers):
            futures.append(_pool(threads, os.getpid()).submit(call, ticket))
        if is_brief:
            call(ticket)
        while wait(futures, timeout=_WATCH_INTERVAL).not_done:
            if watch:
                watch(int(ticket[0]))
    finally:
        ticket[:] = _DONE
        wait(futures)
    for future in futures:
        future.result()
