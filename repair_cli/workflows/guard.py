"""The border of the public API."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from repair_cli.errors import FileError, ModelRepairError

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def operation(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """What the system refuses reaches the caller as one of our errors."""

    @functools.wraps(function)
    def guarded(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        try:
            return function(*args, **kwargs)
        except BrokenPipeError:
            raise
        except OSError as error:
            subject = f"{error.filename}: " if error.filename else ""
            raise FileError(
                f"{subject}{error.strerror or error}; check the path, its permissions and the disk"
            ) from error
        except MemoryError as error:
            raise ModelRepairError("out of memory; use fewer --jobs, or a smaller design or model") from error

    return guarded
