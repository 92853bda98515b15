"""Independent tasks on this machine's cores or on a Dask cluster, behind one `map`."""

from repair_cli.parallel.executor import Executor
from repair_cli.parallel.workers import executor_for

__all__ = ["Executor", "executor_for"]
