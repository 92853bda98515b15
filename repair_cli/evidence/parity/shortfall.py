"""What can be said when the parity is not enough."""

from collections.abc import Iterator, Sequence

import numpy as np

from repair_cli.errors import MismatchError, counted
from repair_cli.evidence.parity.blocks import ANCHOR
from repair_cli.evidence.parity.changes import overlaps
from repair_cli.evidence.parity.decoding import damage_in
from repair_cli.evidence.parity.file import ParityFile
from repair_cli.evidence.parity.geometry import overhead_for
from repair_cli.evidence.parity.placement import Placement
from repair_cli.evidence.parity.places import Places
from repair_cli.evidence.parity.restoring import Restoration
from repair_cli.formats.tensors import TensorFile
from repair_cli.formats.unusable import require_not_placeholder
from repair_cli.report import Status, TensorReport

FEWEST_TELLING = 12  # symbols that must be compared to call a model another
SHARED_BY_CHANCE = 1 / 8  # of them: headers are alike, and narrow types have few values
FEW_SHARED = 2  # symbols that prove no kinship, however few were compared
IN_A_LOST_BLOCK = "shares a block with damage that the parity cannot repair"


def require_same_model(parity: ParityFile, places: Places, result: Restoration, opened: set[int]) -> None:
    """Damage leaves most symbols as they were, or zeros. Another model shares next to none.

    The largest file decides. `opened` are the members that are well-formed models now.
    """
    members = parity.manifest.members
    number = max(range(len(members)), key=lambda number: members[number].size)
    came, path = result.as_came.get(number), places.paths[number]
    if not came or not came.source or number in result.sources.converted or result.found[number].sound.any():
        return
    if len(members) == 1:
        require_not_placeholder(path, places.label(path))
    count = min(len(came.source.anchors), len(came.record.anchors))
    recorded, present = (np.frombuffer(a[:count].tobytes(), "<u2") for a in (came.record.anchors, came.source.anchors))
    telling = (recorded != 0) & (present != 0)
    shared, compared = int((recorded == present)[telling].sum()), int(telling.sum())
    is_unlike = compared >= FEWEST_TELLING and shared <= max(SHARED_BY_CHANCE * compared, FEW_SHARED)
    is_resized = number in opened and came.source.size != members[number].size
    if (is_unlike and not result.found[number].shifts) or (is_resized and 2 * shared <= max(compared, ANCHOR)):
        raise MismatchError(
            f"{parity.source.label} is the parity of another model than {places.source.label}, unless that is wholly "
            "overwritten; give the parity that `protect` made for it, or run `protect` again if it was saved anew"
        )


def lost_runs(result: Restoration, number: int, is_written: bool) -> list[range]:
    """The bytes of a member that stay wrong, to the nearest block."""
    record = result.as_came[number].record
    if number in result.copies:
        return record.runs(~record.matches(result.copies[number].hashes))
    return record.runs(~(result.as_came if is_written else result.found)[number].sound)


def tensors_hit(file: TensorFile, came: Placement, lost: Sequence[range]) -> Iterator[TensorReport]:
    changed = came.record.runs(~came.sound)
    for name, tensor in file.tensors.items():
        # One that has no place of its own, being compressed, may lie anywhere.
        extents = file.extents(tensor.alias_of or name) or [range(came.record.member.size if tensor.size else 0)]
        if any(any(overlaps(extent, lost)) for extent in extents):
            yield TensorReport(name=name, status=Status.UNREPAIRABLE, note=IN_A_LOST_BLOCK)
        elif any(any(overlaps(extent, changed)) for extent in extents):
            yield TensorReport(name=name, status=Status.REPAIRED)
        else:
            yield TensorReport(name=name, status=Status.INTACT)


def where_lost(label: str, lost: Sequence[range]) -> str:
    if not lost:
        return f"{label} does not have its recorded size and digest"
    size, span = sum(map(len, lost)), f"between bytes {lost[0].start:,} and {lost[-1].stop:,}"
    return f"{label}: up to {counted(size, 'byte')} cannot be restored, in {counted(len(lost), 'run')} {span}"


def what_would_have_sufficed(parity: ParityFile, result: Restoration, is_parity_sound: bool) -> str:
    manifest, too_much = parity.manifest, "the damage is more than this parity can repair"
    percent = overhead_for(damage_in(manifest, result.found), manifest.size, parity.layout.metadata_size)
    if percent is None:
        return f"{too_much}, and is in so many blocks that the overhead it needed is not known"
    if percent * manifest.size <= 100 * parity.layout.size:
        return f"{too_much}{'' if is_parity_sound else ', being damaged itself'}"
    return f"{too_much}; `protect --overhead {percent}` would have sufficed"
