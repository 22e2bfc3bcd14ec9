"""Our own thread pool. Kernels are serial and release the GIL; BLAS gets one thread per worker."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

_this_thread = threading.local()
_blas_lock = threading.Lock()
_blas_users = 0
_blas_limit: Any = None


def thread_count() -> int:
    """The cores that this process may use; `CFM_THREADS` overrides it."""
    wanted = os.environ.get("CFM_THREADS", "")
    if wanted.isdigit() and int(wanted) > 0:
        return int(wanted)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def _libraries() -> ThreadpoolController:
    import numpy  # noqa: F401  # its BLAS must be loaded to be found

    return ThreadpoolController()


@contextmanager
def _serial_blas() -> Iterator[None]:
    """The limit is process-wide, so the first user sets it and the last one lifts it."""
    global _blas_users, _blas_limit
    with _blas_lock:
        if _blas_users == 0:
            _blas_limit = _libraries().limit(limits=1, user_api="blas")
        _blas_users += 1
    try:
        yield
    finally:
        with _blas_lock:
            _blas_users -= 1
            if _blas_users == 0:
                _blas_limit.restore_original_limits()


@contextmanager
def serial() -> Iterator[None]:
    """Keep `parallel_map` in this thread: for code that already runs once per core."""
    before = getattr(_this_thread, "serial", False)
    _this_thread.serial = True
    try:
        with _serial_blas():
            yield
    finally:
        _this_thread.serial = before


def parallel_map(work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Yield `work(item)` in order, a few items ahead, so memory stays bounded and leaving cancels the rest.

    Calls nest: the outermost one that has several items gets the threads.
    """
    items = list(items)
    threads = thread_count()
    if len(items) < 2 or getattr(_this_thread, "serial", False):
        yield from map(work, items)
        return

    def run(item: Item) -> Result:
        with serial():
            return work(item)

    if threads == 1:
        yield from map(run, items)
        return
    with _serial_blas():
        pool = ThreadPoolExecutor(threads, thread_name_prefix="cfm")
        running: deque[Future[Result]] = deque()
        try:
            for item in items:
                running.append(pool.submit(run, item))
                if len(running) > 2 * threads:
                    yield running.popleft().result()
            while running:
                yield running.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)
