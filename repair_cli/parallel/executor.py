"""One `map` over independent tasks, wherever they run."""

from collections import deque
from collections.abc import Callable, Generator, Iterable
from dataclasses import dataclass
from operator import methodcaller
from typing import Any, TypeVar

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
    result: Callable[[Any], Any] = methodcaller("result")  # waits for a future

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
                    yield self.result(waiting.popleft())
            while waiting:
                yield self.result(waiting.popleft())
        finally:
            for future in waiting:
                future.cancel()
