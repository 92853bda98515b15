"""The kinds of damage that 5% parity must survive. Each takes a writable array of a file's bytes."""

import numpy as np


def scattered(data, rng, one_in=1000):
    positions = np.unique(rng.integers(len(data), size=len(data) // one_in))
    data[positions] ^= rng.integers(1, 256, len(positions), np.uint8)
    return data


def run(data, rng, share=0.04, start=None, fill=None):
    length = int(share * len(data))
    start = rng.integers(len(data) - length) if start is None else start
    data[start : start + length] = np.frombuffer(rng.bytes(length), np.uint8) if fill is None else fill
    return data


def blocks(data, rng, share=0.015):
    for block in rng.choice(len(data) // 4096, int(share * len(data) / 4096), replace=False):
        data[4096 * block : 4096 * (block + 1)] = np.frombuffer(rng.bytes(4096), np.uint8)
    return data


KINDS = {
    "one byte in 1,000 changed": scattered,
    "a run of 4% zeroed": lambda data, rng: run(data, rng, fill=0),
    "the first 4% overwritten": lambda data, rng: run(data, rng, start=0),
    "the last 4% missing": lambda data, rng: data[: len(data) - int(0.04 * len(data))],
    "bytes appended": lambda data, rng: np.concatenate([data, np.frombuffer(rng.bytes(999), np.uint8)]),
    "a run of 2% zeroed and one byte in 2,000 changed": lambda data, rng: scattered(
        run(data, rng, 0.02, fill=0), rng, 2000
    ),
}
LARGE_FILE_KINDS = {"1.5% of the 4 KiB blocks overwritten": blocks}
