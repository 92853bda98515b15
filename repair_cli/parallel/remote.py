"""What runs on the machines of a Dask cluster."""

import importlib.metadata
import threading
from collections.abc import Callable
from typing import Any

from threadpoolctl import threadpool_limits

_this_thread = threading.local()
_setting = threading.Lock()  # threadpoolctl lets one thread control OpenBLAS, and returns at once in the others


def package_version() -> str | None:
    """None in a clone that is not installed."""
    try:
        return importlib.metadata.version("repair-cli")
    except importlib.metadata.PackageNotFoundError:
        return None


def on_one_blas_thread(function: Callable[..., Any], *arguments: Any) -> Any:
    """Dask's nanny limits BLAS to one thread, but a worker need not have a nanny.

    Some libraries keep the limit for each thread and others for the whole process. So each thread sets it, and none
    lifts it under the tasks of the others.
    """
    if not getattr(_this_thread, "limited", False):
        import scipy.linalg  # noqa: F401  (it brings a BLAS of its own, and only loaded ones are found)

        with _setting:
            threadpool_limits(1)
        _this_thread.limited = True
    return function(*arguments)
