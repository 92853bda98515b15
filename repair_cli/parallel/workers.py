"""The workers that --jobs and --scheduler ask for: threads, processes or a Dask cluster."""

import multiprocessing
import os
import signal
from collections.abc import Callable, Iterator
from concurrent import futures
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from repair_cli.options import require
from repair_cli.parallel.cluster import connect
from repair_cli.parallel.executor import Executor
from repair_cli.processes import end_with_parent


@contextmanager
def executor_for(jobs: int | None, scheduler: str | None = None, processes: bool = False) -> Iterator[Executor]:
    """BLAS gets one thread a task: the cores are not oversubscribed, and no sum depends on their number.

    Threads suit large arrays, where NumPy releases the GIL; `processes` suit many small ones.
    """
    require(jobs is None or jobs >= 1, f"--jobs must be at least 1, not {jobs}")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    jobs = min(jobs or cores, cores)
    # Once glibc has freed a block this large it keeps smaller ones for reuse, and blocks stop faulting pages in.
    np.empty(30_000_000, np.uint8)
    with threadpool_limits(1):
        if scheduler is not None:
            with connect(scheduler) as executor:
                yield executor
        elif jobs == 1:
            yield Executor()
        elif processes:
            pool = _shielded(futures.ProcessPoolExecutor, jobs, multiprocessing.get_context("spawn"), _start_worker)
            others = set(multiprocessing.active_children())
            try:
                yield Executor(partial(_shielded, pool.submit), 8 * jobs)
            except BaseException:
                for worker in set(multiprocessing.active_children()) - others:
                    worker.terminate()
                raise
            finally:
                pool.shutdown(cancel_futures=True)
        else:
            threads = futures.ThreadPoolExecutor(jobs)
            try:
                yield Executor(threads.submit, 2 * jobs)
            finally:
                threads.shutdown(wait=False, cancel_futures=True)


def _shielded(start: Callable[..., Any], *arguments: Any) -> Any:
    """Processes that `start` makes inherit a mask against the terminal's signals, which are the parent's to handle.

    Otherwise Ctrl-C gives a traceback in a worker that is still importing, and SIGHUP kills Python's resource tracker.
    """
    if not hasattr(signal, "pthread_sigmask"):
        return start(*arguments)
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT, signal.SIGHUP])
    try:
        return start(*arguments)
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _start_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Windows has no signal masks
    if parent := multiprocessing.parent_process():
        end_with_parent(parent.join)
    threadpool_limits(1)
