"""What goes on beside the decoding: the sound blocks are copied, and the copies go to the disk."""

import os
from collections.abc import Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from pathlib import Path
from threading import Event
from typing import NamedTuple, Self

from repair_cli.evidence.parity.stream import COPY_STEP, Stream
from repair_cli.report import Progress

FLUSH_STEP = 1 << 26  # bytes that are worth setting the disk to work for; it writes fewer in a moment
PROGRESS_EVERY = 0.1  # seconds, about as often as a bar is drawn


class Part(NamedTuple):
    """These runs of `source` go to the same places in `target`."""

    source: Stream
    runs: Sequence[range]
    target: Path


class Flusher:
    """Starts early what the commit would have to wait for."""

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1)
        self._flushes: list[Future[None]] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: object) -> None:
        self._thread.shutdown()
        for flush in self._flushes:
            flush.result()  # the system reports a failed write only once

    @property
    def is_idle(self) -> bool:
        return all(flush.done() for flush in self._flushes[-1:])

    def start(self, paths: Iterable[Path]) -> None:
        self._flushes += [self._thread.submit(_flush, path) for path in paths if path.stat().st_size >= FLUSH_STEP]


class Filler:
    """Copies while the decoding runs. Where the two overlap, they write the same bytes."""

    def __init__(self, parts: Sequence[Part], flusher: Flusher) -> None:
        self._flusher, self._thread, self._is_over = flusher, ThreadPoolExecutor(1), Event()
        self._done, self._total = 0, sum(len(run) for part in parts for run in part.runs)
        self._copying = self._thread.submit(self._copy, parts)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: object) -> None:
        self._is_over.set()
        self._thread.shutdown()

    def finish(self, progress: Progress) -> None:
        while self._total and wait([self._copying], PROGRESS_EVERY).not_done:
            progress("copying", self._done, self._total)
        self._copying.result()

    def _copy(self, parts: Sequence[Part]) -> None:
        for source, runs, target in parts:
            flushed = self._done
            for step in (run[start : start + COPY_STEP] for run in runs for start in range(0, len(run), COPY_STEP)):
                if self._is_over.is_set():
                    return
                source.copy([step], target)
                self._done += len(step)
                if self._done - flushed >= FLUSH_STEP and self._flusher.is_idle:
                    self._flusher.start([target])
                    flushed = self._done


def _flush(path: Path) -> None:
    with open(path, "r+b") as file:
        os.fsync(file.fileno())
