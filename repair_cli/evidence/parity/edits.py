"""Tell a tensor that someone changed on purpose from one that was damaged.

Damage knows nothing of tensors: it leaves zeros, bytes that are no plausible weights, scattered errors, or a run that
starts and ends anywhere. Training changes whole tensors or rows, and leaves values of the usual size.
"""

from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from repair_cli.core.floats import Array, differs, is_extension, widen
from repair_cli.errors import FileError
from repair_cli.formats.containers import open_file
from repair_cli.formats.tensors import Store

WHOLE_SHARE = 0.9  # of a retrained tensor or row; in a 16-bit type a few values round back to what they were
SCALE_RATIO = 10  # retraining keeps the rms within this factor; random bytes miss it by orders of magnitude
LARGEST_FROM_ZERO = 100  # for a tensor that started at zero and so has no scale; random float16 reaches 65,504
NUDGED_SHARE = 0.1  # light tuning moves at least this many values, which is far more than bit rot does
NUDGE_SIZE = 0.5  # of the tensor's rms; unrelated values of the same size differ by 1.4 times it
FEWEST_VALUES = 8  # below this, a few flipped bits could fill a row or imitate a pattern


@dataclass
class _Difference:
    """Sums over one tensor. All but `old_energy` and `smallest_kept` are over the values that changed."""

    size: int
    changed: int = 0
    whole_rows: bool = True  # each row changed either wholly or not at all
    old_energy: float = 0.0
    new_energy: float = 0.0
    step_energy: float = 0.0
    lowest: float = np.inf
    highest: float = -np.inf
    largest_replaced: float = 0.0
    smallest_kept: float = np.inf

    def add(self, old: Array, new: Array) -> None:
        changed = np.atleast_1d(differs(old, new))
        old, new = np.atleast_1d(widen(old), widen(new))
        shares = changed.reshape(len(changed) if changed.ndim > 1 else 1, -1).mean(axis=1)
        long_rows = changed.size >= FEWEST_VALUES * len(shares)
        self.whole_rows &= bool(((shares == 0) | (long_rows & (shares >= WHOLE_SHARE))).all())
        self.changed += int(changed.sum())
        self.old_energy += np.square(old[np.isfinite(old)]).sum()
        self.smallest_kept = np.abs(old[~changed & (old != 0)]).min(initial=self.smallest_kept)
        old, new = old[changed], new[changed]
        self.new_energy += np.square(new).sum()
        self.step_energy += np.square(new - old).sum()
        self.lowest, self.highest = new.min(initial=self.lowest), new.max(initial=self.highest)
        self.largest_replaced = np.abs(old).max(initial=self.largest_replaced)

    @property
    def old_rms(self) -> float:
        return float(np.sqrt(self.old_energy / self.size))

    @property
    def retrained(self) -> bool:
        """The tensor, or whole rows of it, hold new values that are plausible weights."""
        whole = self.whole_rows or self.changed >= WHOLE_SHARE * self.size
        if not (whole and self.lowest < self.highest):  # a fill is damage
            return False
        new_rms = np.sqrt(self.new_energy / self.changed)
        if not self.old_rms:
            return bool(new_rms <= LARGEST_FROM_ZERO)
        return bool(self.old_rms / SCALE_RATIO <= new_rms <= self.old_rms * SCALE_RATIO)

    @property
    def nudged(self) -> bool:
        """Many values moved, and none far."""
        many = self.changed >= max(NUDGED_SHARE * self.size, FEWEST_VALUES) and self.lowest < self.highest
        return many and bool(np.sqrt(self.step_energy / self.changed) <= NUDGE_SIZE * self.old_rms)

    @property
    def pruned(self) -> bool:
        """Just the smallest values became zero."""
        zeroed = self.changed >= FEWEST_VALUES and self.lowest == self.highest == 0
        return zeroed and bool(self.largest_replaced < self.smallest_kept < np.inf)


def edited_tensors(present: Path, protected: Path, label: str) -> list[str]:
    """The tensors of a file that differ from their protected state as an edit would make them."""
    if present == protected or not present.exists():
        return []
    with (
        suppress(FileError),  # whoever edits a model leaves a file that opens
        closing(open_file(present, label)) as new,
        closing(open_file(protected, label)) as old,
    ):
        if not new.trailing and not any(tensor.missing for tensor in new.tensors.values()):
            comparable = (name for name, tensor in old.tensors.items() if new.tensors.get(name) == tensor)
            return [name for name in comparable if _looks_edited(old, new, name)]
    return []


def _looks_edited(old: Store, new: Store, name: str) -> bool:
    tensor = old.tensors[name]
    floating = tensor.dtype.kind == "f" or is_extension(tensor.dtype)
    if not floating and tensor.dtype.kind not in "iu":
        return False
    if not any(differs(old.read(name, index), new.read(name, index)).any() for index in tensor.pieces()):
        return False
    difference = _Difference(tensor.size)
    with np.errstate(all="ignore"):
        for index in tensor.pieces():
            difference.add(old.read(name, index), new.read(name, index))
        # Any bytes are plausible integers, so there only a likeness to the old values counts.
        return difference.nudged or (floating and (difference.retrained or difference.pruned))
