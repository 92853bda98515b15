"""What the other evidence repaired, and when that stands although parity could not make it exact.

A design restores values to within rounding. After heavy damage, more last bits differ than the parity corrects.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

from repair_cli.evidence.findings import Findings
from repair_cli.evidence.parity.placement import Placement
from repair_cli.evidence.subject import Subject
from repair_cli.formats.checkpoint import Checkpoint
from repair_cli.report import Evidence, Status, TensorReport

WITHIN_ROUNDING = (
    "the design's repair holds to within rounding, but leaves more wrong bits than the parity can restore; "
    "so the result lacks the recorded digest, and only its tensors are confirmed; run `protect` on it"
)


@dataclass(frozen=True)
class Assisted:
    copies: Mapping[Path, Path] = field(default_factory=dict)  # with all that was proven, by the paths they stand for
    findings: Findings = field(default_factory=Findings)
    names: Mapping[tuple[Path, str], str] = field(default_factory=dict)  # in `findings`, as `names_by_file` gives them


Assistance = Callable[[Subject], Assisted]


def names_by_file(model: Checkpoint) -> dict[tuple[Path, str], str]:
    """Each tensor's name, by its file and its name in there."""
    return {(home, model.names_in_file[name]): name for name, home in model.homes.items()}


def stands(assisted: Assisted, changed: Mapping[Path, tuple[Placement, Placement]]) -> bool:
    """Whether its rounding explains all that parity still finds wrong.

    `changed` has each file that differs from its record, as it came and as parity last saw it.
    """
    findings = assisted.findings
    if findings.status != Status.REPAIRED or Evidence.DESIGN not in findings.evidence:
        return False
    tensors = (findings.of(name) for (path, _), name in assisted.names.items() if path in changed)
    elsewhere = (name for (path, _), name in assisted.names.items() if path not in changed)
    return (
        set(changed) <= set(assisted.copies)
        and all(map(_is_vouched_for, tensors))
        and all(_is_wrong_only_where_repaired(*both, assisted.copies[path]) for path, both in changed.items())
        and all(findings.of(name).status != Status.REPAIRED for name in elsewhere)  # damaged before `protect`
    )


def in_place_of(of_parity: Findings, assisted: Assisted, model: Checkpoint) -> Findings:
    """The verdict of a repair that stands. Parity still vouches for the files that did not change."""
    tensors = {
        name: replace(assisted.findings.of(assisted.names[key]), name=name, file="")
        for key, name in names_by_file(model).items()
        if key in assisted.names and _is_vouched_for(assisted.findings.of(assisted.names[key]))
    }
    return replace(
        of_parity,
        tensors={**of_parity.tensors, **tensors},
        files=Status.REPAIRED,
        mismatches=(),
        notes=(*assisted.findings.notes, WITHIN_ROUNDING),
        damaged_bytes={},
        evidence=assisted.findings.evidence,
    )


def _is_vouched_for(tensor: TensorReport) -> bool:
    return tensor.status in (Status.INTACT, Status.REPAIRED) and not tensor.unchecked_values


def _is_wrong_only_where_repaired(came: Placement, found: Placement, copy: Path) -> bool:
    if not (came.source and found.source) or found.source.path != copy or found.shifts:
        return False
    if not came.source.size == found.source.size == came.record.member.size:
        return False
    was_repaired = (came.source.hashes != found.source.hashes).any(axis=1)
    return bool((found.sound | was_repaired).all())
