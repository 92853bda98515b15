"""What a kind of evidence finds, and how the findings of several add up."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from repair_cli.report import Evidence, Spread, Status, TensorReport, worst


@dataclass(frozen=True)
class DamagedBytes:
    """What a record of a file shows of the damage to it, beyond the reports on its tensors."""

    size: int  # as recorded
    spread: Spread | None = None  # of the wrong bytes, if it could be restored
    suspect: Sequence[range] = ()  # if not, the blocks that are wrong


@dataclass(frozen=True, kw_only=True)
class Findings:
    """Statuses say what a repair makes of something, also under `verify`: `repaired` is damage that can be undone."""

    tensors: Mapping[str, TensorReport] = field(default_factory=dict)  # only those that it has a say on
    files: Status = Status.INTACT  # of all that is in no one tensor

    # For each checksum that fails over more than one tensor, or over none: the tensors that it covers.
    mismatches: tuple[frozenset[str], ...] = ()

    # Sentences for people.
    notes: tuple[str, ...] = ()
    faults: tuple[str, ...] = ()  # of the files; shown unless they are mended
    remedies: tuple[str, ...] = ()  # shown in their place once they are

    # What other options would achieve.
    guessable: frozenset[str] = frozenset()  # tensors that --guess would mend
    can_guess_files: bool = False  # it would mend what is wrong outside them
    can_salvage: bool = False  # --partial would write the whole tensors of a file that is cut short
    has_untried: bool = False  # it would try the units that a design gave up on
    is_shifted: bool = False  # bytes were lost or added in a file, so either option would write garbage that loads

    # Against a record of the original, or None without one.
    identical: bool | None = None  # as the model came
    identical_once_restored: bool | None = None
    bytes_recorded: bool = False  # the record is of whole files, so it leaves no question about their structure
    as_saved: frozenset[str] = frozenset()  # tensors whose bytes a checksum confirms, sound or not
    shortened: frozenset[Path] = frozenset()  # files whose surplus bytes a digest has found, and that are dealt with
    damaged_bytes: Mapping[Path, DamagedBytes] = field(default_factory=dict)

    lacks_values: bool = False  # they are cut off or lost, which is no matter of opinion
    can_restore: bool = False  # so that what stays `unrepairable` is known to be
    parity_damaged: bool | None = None
    metadata_differs: bool | None = None
    evidence: tuple[Evidence, ...] = ()

    @property
    def status(self) -> Status:
        unexplained = [Status.UNREPAIRABLE for names in self.mismatches if not self._has_guess_in(names)]
        return worst([self.files, *unexplained, *(tensor.status for tensor in self.tensors.values())])

    def _has_guess_in(self, names: Iterable[str]) -> bool:
        """The damage that was guessed at is then the likely cause of a mismatch."""
        return any(self.of(name).guesses for name in names)

    @property
    def bytes_differ(self) -> bool:
        """The files are not the recorded ones. That is damage, and no look at the values can add to it."""
        return self.bytes_recorded and not self.identical

    @property
    def awaits_restored_bytes(self) -> bool:
        """All that stays wrong is checksums, and only the bytes that a design would write can show if they match."""
        if not self.mismatches or replace(self, mismatches=()).status == Status.UNREPAIRABLE:
            return False
        return all(any(self.of(name).stages for name in names) for names in self.mismatches)

    def of(self, name: str) -> TensorReport:
        return self.tensors.get(name) or TensorReport(name=name, status=Status.UNCHECKED)

    def followed_by(self, later: "Findings") -> "Findings":
        """A later kind has seen these findings, and reports on a tensor only where it knows better."""
        return Findings(
            tensors={**self.tensors, **later.tensors},
            files=worst([self.files, later.files]),
            mismatches=self.mismatches + later.mismatches,
            notes=self.notes + later.notes,
            faults=self.faults + later.faults,
            remedies=self.remedies + later.remedies,
            guessable=self.guessable | later.guessable,
            can_guess_files=self.can_guess_files or later.can_guess_files,
            has_untried=self.has_untried or later.has_untried,
            is_shifted=self.is_shifted or later.is_shifted,
            can_salvage=self.can_salvage or later.can_salvage,
            identical=_both(self.identical, later.identical),
            identical_once_restored=_both(self.identical_once_restored, later.identical_once_restored),
            bytes_recorded=self.bytes_recorded or later.bytes_recorded,
            as_saved=self.as_saved | later.as_saved,
            shortened=self.shortened | later.shortened,
            damaged_bytes={**self.damaged_bytes, **later.damaged_bytes},
            lacks_values=self.lacks_values or later.lacks_values,
            can_restore=self.can_restore or later.can_restore,
            parity_damaged=_both(self.parity_damaged, later.parity_damaged),
            metadata_differs=_both(self.metadata_differs, later.metadata_differs),
            evidence=self.evidence + later.evidence,
        )


def in_turn(found: Sequence[Findings]) -> Findings:
    """Each followed by the next. By halves, so that those of thousands of files are not copied over and over."""
    if len(found) < 2:
        return found[0] if found else Findings()
    return in_turn(found[: len(found) // 2]).followed_by(in_turn(found[len(found) // 2 :]))


def by_name(tensors: Iterable[TensorReport]) -> dict[str, TensorReport]:
    return {tensor.name: tensor for tensor in tensors}


def with_file(tensor: TensorReport, file: str) -> TensorReport:
    return tensor if tensor.file else replace(tensor, file=file)


def _both(first: bool | None, second: bool | None) -> bool | None:
    """None has no say."""
    return second if first is None else first and second is not False
