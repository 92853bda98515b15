"""An executor on a Dask cluster."""

import logging
import time
import uuid
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from functools import partial
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

from repair_cli.errors import ModelRepairError, UsageError
from repair_cli.parallel.executor import Executor, as_it_is
from repair_cli.parallel.remote import in_a_tuned_worker, package_version

if TYPE_CHECKING:
    from distributed import Client, Future

CONNECT_SECONDS = 3  # a scheduler that is up answers at once
WORKER_SECONDS = 20  # enough for a worker to start, or for its nanny to restart it
POLL_SECONDS = 1.0  # between looks at the workers while a result is awaited


@contextmanager
def connect(address: str) -> Iterator[Executor]:
    try:
        import distributed
        from distributed.comm.core import CommClosedError
    except ImportError as error:
        raise UsageError("--scheduler needs Dask; in a clone of model-repair, run `pip install '.[dask]'`") from error

    try:
        with _quiet(), _client(address) as client:
            cluster = _Cluster(client, address)
            cluster.require_workers()
            cluster.require_same_software()
            # A task, unlike scattered data, can be run again if every worker that holds its result dies.
            share = partial(client.submit, as_it_is, pure=False)
            threads = sum(client.nthreads().values())
            yield Executor(submit=cluster.submit, in_flight=2 * threads + 2, share=share, result=cluster.result)
    except (CancelledError, distributed.KilledWorker, CommClosedError, ImportError) as error:
        raise _failed(address, error) from error


@contextmanager
def _quiet() -> Iterator[None]:
    """Dask logs tracebacks of what it then raises or recovers from."""
    levels = {logger: logger.level for logger in map(logging.getLogger, ("distributed", "distributed.client"))}
    for logger in levels:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)


def _client(address: str) -> "Client":
    import distributed

    try:
        return distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise ModelRepairError(
            f"no Dask scheduler answers at {address}; start one with `dask scheduler`, or leave out --scheduler"
        ) from error
    except Exception as error:  # an answer, but the calls of Dask's protocol change between its versions
        raise _other_dask(address) from error


class _Cluster:
    def __init__(self, client: "Client", address: str) -> None:
        self._client, self._address = client, address

    def submit(self, function: Callable[..., Any], *arguments: Any) -> "Future[Any]":
        from dask.utils import funcname

        key = f"{funcname(function)}-{uuid.uuid4().hex}"  # Dask learns how long tasks take by this prefix
        return self._client.submit(in_a_tuned_worker, function, *arguments, key=key)

    def result(self, future: "Future[Any]") -> Any:
        """Dask itself waits for ever when the last worker has gone."""
        patience = POLL_SECONDS
        while True:
            try:
                return future.result(patience)
            except TimeoutError:
                if future.status == "error":
                    return future.result()
                # Fetching starts anew each time, so a large result needs longer.
                patience = 2 * patience if future.status == "finished" else POLL_SECONDS
            self.require_workers()

    def require_workers(self) -> None:
        deadline = time.monotonic() + WORKER_SECONDS
        while not self._has_workers():
            if time.monotonic() > deadline:
                raise ModelRepairError(
                    f"the scheduler has no workers; start some with `dask worker {self._address}`, "
                    "or leave out --scheduler"
                )
            time.sleep(POLL_SECONDS / 10)

    def _has_workers(self) -> bool:
        try:
            return bool(self._client.nthreads())
        except (OSError, RuntimeError, AttributeError) as error:  # a client that has lost its scheduler holds None
            raise _failed(self._address, error) from error

    def require_same_software(self) -> None:
        """The scheduler unpickles every task, so it needs this package as the workers do."""
        self._require_compatible_dask()
        try:
            versions = {"scheduler": self._client.run_on_scheduler(package_version)}
        except (ImportError, AttributeError) as error:
            raise _other_package(f"scheduler at {self._address}") from error
        answers = self._client.run(package_version, on_error="return")
        versions |= {f"worker at {worker}": answer for worker, answer in answers.items()}
        ours = package_version()
        for machine, theirs in versions.items():
            # A failure to unpickle comes back as a bare Exception. An OSError is a worker that has just left.
            missing = isinstance(theirs, Exception) and not isinstance(theirs, OSError)
            if missing or (ours and isinstance(theirs, str) and theirs != ours):
                raise _other_package(machine)

    def _require_compatible_dask(self) -> None:
        """Neighbouring versions often work together. Others may drop a task without a word, so try one."""
        try:
            versions: Any = self._client.get_versions()
            if versions["scheduler"]["packages"]["distributed"] != version("distributed"):
                self._client.submit(abs, 0, pure=False).result(WORKER_SECONDS)
        except Exception as error:
            self.require_workers()
            raise _other_dask(self._address) from error


def _failed(address: str, error: BaseException) -> ModelRepairError:
    return ModelRepairError(
        f"the cluster at {address} failed ({type(error).__name__}); check that it is up, "
        "and that it runs this version of model-repair"
    )


def _other_dask(address: str) -> ModelRepairError:
    return ModelRepairError(
        f"the scheduler at {address} answers, but seems to run another version of Dask; "
        f"run `pip install distributed=={version('distributed')}` on every machine, and restart the cluster"
    )


def _other_package(machine: str) -> ModelRepairError:
    return ModelRepairError(
        f"the Dask {machine} does not have this version of model-repair; "
        "install it for the scheduler and every worker, and restart them"
    )
