"""The share of each kind of damage that the values alone show, in the real files' tensors.

Every value is equally likely to be hit within a file, and every file counts alike. Each trial damages one tensor in
memory and scans it as `verify` does, so that no checksum helps. Each file is cast to every type, and the tensors that
were saved in bfloat16 also get a column of their own. An argument gives the trials for each file and row.
"""

import sys
from collections import Counter, defaultdict
from dataclasses import replace

import ml_dtypes
import numpy as np

from repair_cli.anomalies.series import series_of
from repair_cli.core.floats import cast, widen
from repair_cli.evidence.values.judging import origin_of
from repair_cli.evidence.values.scan import scan
from repair_cli.formats.checkpoint import open_checkpoint
from repair_cli.formats.tensors import MemoryStore, as_bytes
from tests.benchmarks.real import weight_files
from tests.benchmarks.timing import row

DEFAULT_TRIALS = 40
TYPES = {"float32": np.dtype("f4"), "bfloat16": np.dtype(ml_dtypes.bfloat16), "float16": np.dtype("f2")}
SAVED_BFLOAT16, GGUF = "saved in bfloat16", "GGUF blocks"
MORE_TRIALS = {SAVED_BFLOAT16: 25, GGUF: 10}  # times as many, since each of these columns rests on one file
BLOCK = 4096
MOST_VALUES = 1 << 18  # of a larger tensor only the first rows are tried, which saves time and makes nothing easier
DENSE = 0.01  # the share of zeros in dense weights, at most
HUGE = 1000  # times the tensor's largest value


class Target:
    """A clean tensor, and where it lies in its file."""

    def __init__(self, tensor, values, origin):
        self.weight, self.name, self.origin = tensor.size, tensor.name, origin
        self.values = values[: max(MOST_VALUES * len(values) // values.size, 1)].copy() if values.ndim else values
        self.tensor = replace(tensor, dtype=values.dtype, shape=self.values.shape)
        self.series = series_of(self.tensor)[0]
        self.largest = np.abs(self.series.layout.decode(self.series.within(self.values, 0).copy())).max()
        self.blocks = range(-origin % BLOCK, self.values.nbytes - BLOCK + 1, BLOCK)
        self.is_dense = bool(tensor.packed) or np.mean(widen(self.values) == 0) <= DENSE

    def alarms(self, values):
        store = MemoryStore({self.name: values})
        store.tensors = {self.name: self.tensor}
        return scan(store, self.name, lambda: self.origin).is_damaged

    def flipped(self, bit, rng):
        """The values with that bit of one flipped, and the magnitude that it now has."""
        values = self.values.copy()
        bits = self.series.within(values, 0)
        place = rng.integers(len(bits))
        bits[place] ^= 1 << bit
        return values, abs(self.series.layout.decode(bits[[place]])[0])

    def overwritten(self, block, rng):
        values, start = self.values.copy(), rng.choice(self.blocks)
        as_bytes(values)[start : start + BLOCK] = np.frombuffer(block, np.uint8)
        return values


def targets_in(path, clean):
    """By type. `clean` counts the alarms in whole undamaged tensors."""
    found = defaultdict(list)
    with open_checkpoint(path) as model:
        for name, tensor in model.tensors.items():
            if tensor.alias_of or not tensor.size or not series_of(tensor):
                continue
            values, origin = model.read(name), origin_of(model, name) or 0
            for kind, typed in _in_each_type(tensor, values):
                store = MemoryStore({name: typed})
                store.tensors = {name: replace(tensor, dtype=typed.dtype)}
                clean[kind, scan(store, name, lambda origin=origin: origin).is_damaged] += 1
                found[kind].append(Target(tensor, typed, origin))
    return found


def _in_each_type(tensor, values):
    if tensor.packed:
        return [(GGUF, values)]
    typed = [(kind, cast(values, dtype)) for kind, dtype in TYPES.items()]
    typed += [(SAVED_BFLOAT16, values)] if values.dtype == TYPES["bfloat16"] else []
    return [(kind, each) for kind, each in typed if np.isfinite(each).all()]  # a cast may overflow


def drawn(targets, trials, rng):
    weights = np.array([target.weight for target in targets], float)
    return [targets[i] for i in rng.choice(len(targets), trials, p=weights / weights.sum())] if targets else []


def outcomes(targets, trials, rng):
    """The kind of damage in each trial, and whether it was found."""
    for target in drawn(targets, trials, rng):
        width = target.series.layout.width
        for title, bit in (("any bit", int(rng.integers(width))), ("the top exponent bit", width - 2)):
            values, result = target.flipped(bit, rng)
            yield title, (found := target.alarms(values))
            if not result <= HUGE * target.largest:
                yield f"a flip to over {HUGE:,} times the largest value", found
                if not result <= HUGE:
                    yield f"the same, and to over {HUGE:,}", found
    for target in drawn([target for target in targets if target.blocks and target.is_dense], trials, rng):
        yield "4 KiB hole", target.alarms(target.overwritten(bytes(BLOCK), rng))
        yield "4 KiB of garbage", target.alarms(target.overwritten(rng.bytes(BLOCK), rng))


def main(trials=DEFAULT_TRIALS):
    rng, clean, results = np.random.default_rng(0), Counter(), defaultdict(lambda: defaultdict(list))
    for path in weight_files():
        for kind, targets in targets_in(path, clean).items():
            for damage, found in outcomes(targets, trials * MORE_TRIALS.get(kind, 1), rng):
                results[damage][kind].append(found)
    kinds = [*TYPES, SAVED_BFLOAT16, GGUF]
    row("found", *kinds)
    for damage, by_kind in results.items():
        row(damage, *(f"{np.mean(by_kind[kind]):.1%} of {len(by_kind[kind]):,}" for kind in kinds))
    row("false alarms", *(f"{clean[kind, True]} of {clean[kind, True] + clean[kind, False]:,}" for kind in kinds))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
