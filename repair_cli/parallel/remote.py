"""What runs on the machines of a Dask cluster."""

import ctypes
import importlib.metadata
import platform
import threading
from collections.abc import Callable
from typing import Any

from threadpoolctl import threadpool_limits

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3  # from glibc's malloc.h
LARGEST_REUSED = 32 << 20  # bytes in an array; as far as glibc would go by itself

_this_thread = threading.local()
_setting = threading.Lock()  # threadpoolctl lets one thread control OpenBLAS, and returns at once in the others


def package_version() -> str | None:
    """None in a clone that is not installed."""
    try:
        return importlib.metadata.version("repair-cli")
    except importlib.metadata.PackageNotFoundError:
        return None


def in_a_tuned_worker(function: Callable[..., Any], *arguments: Any) -> Any:
    """Dask's nanny limits BLAS to one thread, but a worker need not have a nanny.

    Some libraries keep the limit for each thread and others for the whole process. So each thread sets it, and none
    lifts it under the tasks of the others.
    """
    if not getattr(_this_thread, "tuned", False):
        import scipy.linalg  # noqa: F401  (it brings a BLAS of its own, and only loaded ones are found)

        with _setting:
            threadpool_limits(1)
            _reuse_freed_memory()
        _this_thread.tuned = True
    return function(*arguments)


def _reuse_freed_memory() -> None:
    """Dask's nanny has glibc return all that is freed at once, so that each new array must fault its pages in again."""
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(M_MMAP_THRESHOLD, LARGEST_REUSED)
        mallopt(M_TRIM_THRESHOLD, 2 * LARGEST_REUSED)
