"""Random damage to the bytes of a small file, for testing a parser."""

from contextlib import suppress
from pathlib import Path

import repair_cli
from repair_cli.errors import ModelRepairError


def mutated(data, rng):
    at, length = int(rng.integers(len(data))), int(rng.integers(1, 17))
    before, after = data[:at], data[at + length :]
    flipped = before + bytes([data[at] ^ 1 << int(rng.integers(8))]) + data[at + 1 :]
    fills = (rng.bytes(length), bytes(length), b"\xff" * length, b"")
    choices = [flipped, flipped, before, before + rng.bytes(length) + data[at:], *(before + f + after for f in fills)]
    return choices[rng.integers(len(choices))]


def survives_damage(path, rng, trials):
    """Each damaged version of the file is judged or refused: nothing else is raised."""
    path = Path(path)
    clean = path.read_bytes()
    for _ in range(trials):
        path.write_bytes(mutated(clean, rng))
        with suppress(ModelRepairError):
            repair_cli.verify(path)
    path.write_bytes(clean)
