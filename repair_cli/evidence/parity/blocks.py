"""Each file is cut into blocks. One pass over them gives the file's digest, and what finds and checks each block."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from blake3 import blake3

from repair_cli.core.floats import Array
from repair_cli.parallel import Executor
from repair_cli.report import Progress, silent

ANCHOR = 8  # bytes at the start of a block, by which it is found after a shift
CHECK = 4  # bytes of a block's hash that are stored; they only point to damage, and a file's digest decides
HASH = 32  # bytes of a block's BLAKE3
DIGEST = 16  # bytes of a file's digest
SMALLEST_BLOCK = 1 << 14  # smaller ones would take the room of check rows in a small file
USUAL_BLOCK = 1 << 16  # large enough to hash at full speed
FEWEST_BLOCKS = 256  # a shift spoils at most half a block, so that 20 of them stay under 4%
MOST_BLOCKS = 1 << 18  # their hashes are held in memory
_READ = 1 << 19  # bytes that are read at once, and are still in the cache when they are hashed
_TASK = 1 << 24  # bytes that one thread hashes at a time


@dataclass(frozen=True)
class Scan:
    """A file as it is now."""

    path: Path
    size: int
    hashes: Array  # (blocks, HASH) bytes
    anchors: Array  # (blocks, ANCHOR) bytes

    @cached_property
    def digest(self) -> bytes:
        return digest_of(self.hashes)


def block_size_for(total: int) -> int:
    usual = min(max(total // FEWEST_BLOCKS, SMALLEST_BLOCK), USUAL_BLOCK)
    return 1 << (max(usual, 2 * total // MOST_BLOCKS).bit_length() - 1)


def block_count(size: int, block: int) -> int:
    return -(-size // block)


def hash_of(content: bytes | memoryview) -> bytes:
    return blake3(content).digest()


def digest_of(hashes: Array) -> bytes:
    return hash_of(hashes.tobytes())[:DIGEST]


def runs_of(marked: Array, block: int, size: int) -> list[range]:
    """The bytes of the marked blocks, with neighbours joined."""
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2).tolist()
    return [range(first * block, min(last * block, size)) for first, last in edges]


def scan_files(paths: Sequence[Path], block: int, executor: Executor, progress: Progress = silent) -> list[Scan]:
    sizes = [path.stat().st_size for path in paths]
    rows = scan_runs(list(zip(paths, map(range, sizes), strict=True)), block, executor, progress)
    return [Scan(path, size, r[:, :HASH], r[:, HASH:]) for path, size, r in zip(paths, sizes, rows, strict=True)]


def scan_runs(
    runs: Sequence[tuple[Path, range]], block: int, executor: Executor, progress: Progress = silent
) -> list[Array]:
    """For each run of bytes, a row for each of its blocks: the hash, then the anchor."""
    step, total = max(_TASK, block), sum(len(run) for _, run in runs)
    tasks = _batches(((path, run[at : at + step]) for path, run in runs for at in range(0, len(run), step)), step)
    content = bytearray()
    for found in executor.map(_scan, block, tasks):
        content += found
        progress("checking", min(len(content) // (HASH + ANCHOR) * block, total), total)
    rows = np.frombuffer(content, np.uint8).reshape(-1, HASH + ANCHOR)
    return np.split(rows, np.cumsum([block_count(len(run), block) for _, run in runs], dtype=int))[:-1]


def _batches(runs: Iterable[tuple[Path, range]], size: int) -> Iterable[list[tuple[Path, range]]]:
    """Small files go to a thread together."""
    batch, held = [], 0
    for path, run in runs:
        batch.append((path, run))
        held += len(run)
        if held >= size:
            yield batch
            batch, held = [], 0
    yield batch


def _scan(block: int, runs: list[tuple[Path, range]]) -> bytes:
    rows, buffer = [], memoryview(bytearray(max(block, _READ)))
    for path, run in runs:
        with open(path, "rb") as file:
            file.seek(run.start)
            for done in range(0, len(run), len(buffer)):
                wanted = buffer[: len(run) - done]
                content = wanted[: file.readinto(wanted)]
                for start in range(0, len(wanted), block):
                    one = content[start : start + block]
                    rows += [hash_of(one), bytes(one[:ANCHOR]).ljust(ANCHOR, b"\0")]
    return b"".join(rows)
