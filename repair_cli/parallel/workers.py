"""The workers that --jobs and --scheduler ask for: threads, processes or a Dask cluster."""

import multiprocessing
import os
import signal
from collections.abc import Iterator
from concurrent import futures
from contextlib import contextmanager

import numpy as np
from threadpoolctl import threadpool_limits

from repair_cli.options import require
from repair_cli.parallel.cluster import connect
from repair_cli.parallel.executor import Executor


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
            pool = futures.ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), _start_worker)
            try:
                yield Executor(pool.submit, 8 * jobs)
            except BaseException:
                for worker in multiprocessing.active_children():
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


def _start_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    threadpool_limits(1)
