"""Independent tasks on this machine's cores or on a Dask cluster, behind one `map`."""

import multiprocessing
import os
import signal
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent import futures
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from repair_cli.options import require

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")


def as_it_is(value: Shared) -> Shared:
    return value


@dataclass(frozen=True)
class Executor:
    """The default runs each task in the caller's thread."""

    submit: Callable[..., Any] | None = None  # returns a future
    in_flight: int = 1
    share: Callable[[Any], Any] = as_it_is  # sends a value to the workers once, for all tasks

    def map(
        self, function: Callable[[Shared, Item], Result], shared: Shared, items: Iterable[Item]
    ) -> Generator[Result, None, None]:
        """Results in order. Items are drawn only as workers come free, which bounds the memory."""
        if self.submit is None:
            yield from (function(shared, item) for item in items)
            return
        handle = self.share(shared)
        waiting: deque[Any] = deque()
        try:
            for item in items:
                waiting.append(self.submit(function, handle, item))
                if len(waiting) >= self.in_flight:
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()
        finally:
            for future in waiting:
                future.cancel()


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
            from repair_cli.cluster import connect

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
