"""An executor on a Dask cluster."""

import logging
import warnings
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING

from repair_cli.errors import ModelRepairError, UsageError
from repair_cli.parallel.executor import Executor, as_it_is

if TYPE_CHECKING:
    import distributed

CONNECT_SECONDS, WORKER_SECONDS = 3, 20


@contextmanager
def connect(address: str) -> Iterator[Executor]:
    try:
        import distributed
        from distributed.comm.core import CommClosedError
    except ImportError as error:
        raise UsageError("--scheduler needs Dask; in a clone of model-repair, run `pip install '.[dask]'`") from error

    logger = logging.getLogger("distributed")
    level = logger.level
    logger.setLevel(logging.CRITICAL + 1)  # it logs tracebacks of what it then raises or recovers from
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning), _client(address) as client:
            # A task, unlike scattered data, can be run again if every worker that holds its result dies.
            share = partial(client.submit, as_it_is, pure=False)
            threads = sum(client.nthreads().values())
            yield Executor(partial(client.submit, pure=False), 2 * threads + 2, share)
    except (CancelledError, distributed.KilledWorker, CommClosedError, ImportError) as error:
        raise ModelRepairError(
            f"the cluster at {address} failed ({type(error).__name__}); check that it is up, "
            "and that it runs this version of model-repair"
        ) from error
    finally:
        logger.setLevel(level)


@contextmanager
def _client(address: str) -> Iterator["distributed.Client"]:
    import distributed

    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise ModelRepairError(
            f"no Dask scheduler answers at {address}; start one with `dask scheduler`, or leave out --scheduler"
        ) from error
    with client:
        try:
            client.wait_for_workers(1, timeout=WORKER_SECONDS)
        except TimeoutError as error:
            raise ModelRepairError(f"the scheduler has no workers; start some with `dask worker {address}`") from error
        yield client
