"""Which bytes of a file to damage."""

from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np

from repair_cli.core.floats import Array

BLOCK = 4096  # bytes, as on most disks and file systems
STRETCH = 1 << 20  # bytes that are damaged at once, which bounds the memory


def merged(extents: Iterable[range]) -> list[range]:
    """Ascending, with those that touch or overlap made one."""
    runs: list[range] = []
    for extent in sorted(filter(None, extents), key=lambda extent: extent.start):
        if runs and extent.start <= runs[-1].stop:
            runs[-1] = range(runs[-1].start, max(runs[-1].stop, extent.stop))
        else:
            runs.append(extent)
    return runs


def flip_masks(runs: Iterable[range], rate: float, rng: np.random.Generator) -> Iterator[tuple[int, Array]]:
    """Offsets, and bytes to XOR with those there, in which each bit is set with chance `rate`."""
    for run in runs:
        for start in run[::STRETCH]:
            size = min(STRETCH, run.stop - start)
            if count := rng.binomial(8 * size, rate):
                bits, mask = rng.choice(8 * size, count, replace=False), np.zeros(size, np.uint8)
                np.bitwise_or.at(mask, bits // 8, (1 << bits % 8).astype(np.uint8))
                yield start, mask


def whole_blocks(runs: Iterable[range]) -> Array:
    """The offsets of the file's blocks that lie in these runs."""
    starts = (range(run.start + -run.start % BLOCK, run.stop - BLOCK + 1, BLOCK) for run in runs)
    return np.fromiter(chain.from_iterable(starts), np.intp)


def share_of(total: int, fraction: float) -> int:
    """At least one, unless none is asked for."""
    return min(max(round(fraction * total), int(fraction > 0)), total)
