"""Tell a tensor that someone changed on purpose from one that was damaged.

Damage knows nothing of tensors: it leaves zeros, bytes that are no plausible weights, scattered errors, or a run that
starts and ends anywhere. Training changes whole tensors or rows, and leaves values of the usual size.
"""

from collections.abc import Iterable, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from enum import Enum, auto
from pathlib import Path

import numpy as np

from repair_cli.core.floats import Array, differs, is_extension, widen
from repair_cli.errors import FileError, MismatchError, listing
from repair_cli.evidence.parity.changes import Change
from repair_cli.evidence.parity.text import TextForm, text_form
from repair_cli.evidence.subject import Subject
from repair_cli.formats.containers import open_file
from repair_cli.formats.tensors import MemoryStore, Store, TensorFile

WHOLE_SHARE = 0.9  # of a retrained tensor or row; in a 16-bit type a few values round back to what they were
SCALE_RATIO = 10  # retraining keeps the rms within this factor; random bytes miss it by orders of magnitude
LARGEST_FROM_ZERO = 100  # for a tensor that started at zero and so has no scale; random float16 reaches 65,504
NUDGED_SHARE = 0.1  # light tuning moves at least this many values, which is far more than bit rot does
NUDGE_SIZE = 0.5  # of the tensor's rms; unrelated values of the same size differ by 1.4 times it
FEWEST_VALUES = 8  # below this, a few flipped bits could fill a row or imitate a pattern


class Sign(Enum):
    """Of an edit."""

    NONE = auto()
    FAINT = auto()  # a flipped bit can also turn one valid config into another
    CLEAR = auto()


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


def may_be_an_edit(change: Change) -> bool:
    """From where the bytes differ. Most damage fails this, and its values need not be read."""
    tensor = change.tensor
    if change.is_presumed:  # more of its bytes differ than an edit changes, and the old ones are not at hand
        return False
    if not change.count or not change.is_plain or change.count >= NUDGED_SHARE * tensor.size:
        return bool(change.count)
    row, first = tensor.size // tensor.shape[0], change.first[0]
    slack = (1 - WHOLE_SHARE) * row + 1
    in_whole_rows = first % row <= slack and row - change.last % row <= slack and change.count >= WHOLE_SHARE * row
    is_one_run = change.count >= WHOLE_SHARE * (change.last + 1 - first)
    return (in_whole_rows and row >= FEWEST_VALUES) or (change.only_zeros and not is_one_run)


def edited_among(suspects: Sequence[Change], present: TensorFile, protected: Path, label: str) -> list[str]:
    """Of a file whose structure is unchanged. `protected` need hold only that, and the suspects."""
    if not suspects:
        return []
    with suppress(FileError), closing(open_file(protected, label)) as old:
        return [change.tensor.name for change in suspects if _looks_edited(old, present, change.tensor.name)]
    # The external data of an ONNX model is bare values, and no file to open.
    plain = [change.tensor for change in suspects if change.is_plain]
    bare = {t.name: np.memmap(protected, t.dtype, "r", present.extents(t.name)[0].start, t.shape) for t in plain}
    return [name for name in bare if _looks_edited(MemoryStore(bare), present, name)]


def was_saved_again(present: Path, protected: Path, label: str) -> Sign:
    """From all but its tensors' values. Damage that changes a model's size does not leave it well formed."""
    if not present.exists():
        return Sign.NONE
    with suppress(FileError), closing(open_file(protected, label)) as old:
        with suppress(FileError), closing(open_file(present, label)) as new:
            if new.trailing or new.flaws or any(tensor.missing for tensor in new.tensors.values()):
                return Sign.NONE
            is_resized = present.stat().st_size != protected.stat().st_size
            if is_resized and (new.tensors != old.tensors or new.metadata != old.metadata):
                return Sign.CLEAR
            is_resealed = [checksum.crc for checksum in new.checksums()] != [c.crc for c in old.checksums()]
            return Sign.FAINT if is_resealed or new.metadata != old.metadata else Sign.NONE
        return Sign.NONE
    return Sign.FAINT if TextForm.BINARY < text_form(protected) <= text_form(present) else Sign.NONE


def undoing(subject: Subject, what: Iterable[str], sign: Sign = Sign.CLEAR) -> str:
    """A note. An edit may be undone in a copy, but not in place, where the work would be lost.

    A faint sign of one stops only a parity file that the user did not name.
    """
    request, change = subject.request, f"the change to {listing(what, most=3)}"
    if sign == Sign.CLEAR:
        finding, way_out = f"{change} looks like an edit, such as retraining, and not like damage", ""
    else:
        finding, way_out = f"{change} may be an edit, and not damage", f", or give --parity {request.parity} to undo it"
    if request.repairs and request.output is None:
        if sign == Sign.FAINT and not request.parity_by_default:
            return f"{finding}; --parity asked for the protected state"
        raise MismatchError(
            f"{subject.source.label}: {finding}, and --in-place would undo it; "
            f"run `protect` again to keep it, or use -o to get the old model back{way_out}"
        )
    return f"{finding}; `repair -o` gives the old model, and a new `protect` keeps the edit"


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
