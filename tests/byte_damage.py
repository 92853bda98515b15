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


def shifted(data, rng, places, longest=4096):
    """Bytes are lost, added or repeated at each place. Half the time it is just one."""
    parts, reached = [], 0
    for at in np.sort(rng.integers(len(data), size=places)):
        length, kind = rng.choice([1, rng.integers(1, longest)]), rng.integers(3)
        extra = (data[:0], np.frombuffer(rng.bytes(length), np.uint8), data[max(at - length, 0) : at])[kind]
        parts += [data[reached:at], extra]
        reached = max(reached, at + length * (kind == 0))
    return np.concatenate([*parts, data[reached:]])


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
MOVES = {
    "bytes lost, added or repeated at 4 places": lambda data, rng: shifted(data, rng, 4),
    "a prefix": lambda data, rng: np.concatenate([np.frombuffer(rng.bytes(rng.integers(1, 99_999)), np.uint8), data]),
    "the first 2% missing": lambda data, rng: data[len(data) // 50 :],
    "a download resumed from the start": lambda data, rng: np.concatenate([data[: rng.integers(1, len(data))], data]),
    "LF turned into CR LF": lambda data, rng: np.frombuffer(data.tobytes().replace(b"\n", b"\r\n"), np.uint8),
}
LARGE_FILE_MOVES = {
    "bytes lost, added or repeated at 20 places": lambda data, rng: shifted(data, rng, 20),
    "20 shifts and one byte in 2,000 changed": lambda data, rng: shifted(scattered(data, rng, 2000), rng, 20),
}
