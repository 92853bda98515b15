"""What a restoration shows: the tensors and files that were hit, and whether that was damage or an edit."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

from repair_cli.errors import listing
from repair_cli.evidence.findings import DamagedBytes, Findings
from repair_cli.evidence.parity import edits, shortfall
from repair_cli.evidence.parity.changes import Change, Comparison, outside, remarks_on, structure_of
from repair_cli.evidence.parity.edits import Sign
from repair_cli.evidence.parity.file import ParityFile
from repair_cli.evidence.parity.line_ends import Conversion, lost_carriage_returns
from repair_cli.evidence.parity.places import Places
from repair_cli.evidence.parity.restoring import Restoration
from repair_cli.evidence.parity.text import is_text
from repair_cli.evidence.subject import Subject
from repair_cli.formats.containers import named_format
from repair_cli.formats.folder import other_weights
from repair_cli.formats.tensors import TensorFile
from repair_cli.report import Status, TensorReport

FILES_LISTED = 20  # that get lines of their own; the rest are counted
ASSISTED = "the parity alone was not enough; it finished what the other evidence repaired"
WITHOUT_PARITY = "without --parity, the design may still restore its own layers to within rounding"


@dataclass
class _Account:
    """Of one member that differs from its record."""

    tensors: Iterable[TensorReport] = ()  # under their names in the file
    remarks: list[str] = field(default_factory=list)
    edited: list[str] = field(default_factory=list)  # tensors
    sign: Sign = Sign.NONE  # of an edit to the rest of the file
    located: DamagedBytes | None = None


@dataclass(frozen=True)
class Accountant:
    subject: Subject
    parity: ParityFile
    places: Places
    result: Restoration
    is_parity_sound: bool

    def findings(self, needs_restored_files: bool) -> Findings:
        """It leaves `subject.model` with the protected structure, and with `needs_restored_files` the values too."""
        result, paths = self.result, self.places.paths
        came = self._look_at({})
        if lost := result.lost:
            shortfall.require_same_model(self.parity, self.places, result, self._well_formed(came))
        originals = [number for number in result.copies if number not in lost]
        reshaped = [n for n in originals if needs_restored_files or self._is_reshaped(n, came.get(paths[n]))]
        stand_ins = {paths[number]: self._whole_copy(number) for number in reshaped}
        restored = self._look_at(stand_ins) if stand_ins else came
        accounts = {n: self._of_lost(n, came.get(paths[n])) for n in lost}
        for number in originals:
            path = paths[number]
            accounts[number] = self._of_restored(number, came.get(path), restored.get(path), stand_ins.get(path))
        findings = Findings(
            tensors=self._tensors(accounts),
            files=Status.REPAIRED if result.as_came else Status.INTACT,
            notes=(*self._remarks(accounts), *self._on_edits(accounts), *self._on_added_files()),
            damaged_bytes={paths[n]: account.located for n, account in accounts.items() if account.located},
            identical=not result.as_came,
            identical_once_restored=not lost,
        )
        return self._with_losses(findings) if lost else findings

    def _look_at(self, stand_ins: dict[Path, Path]) -> Mapping[Path, TensorFile]:
        """The files that open. Among them are the models that were added, which nothing vouches for."""
        models = self.places.models(self.parity.manifest)
        if self._added and not self.subject.goes_to_one_file:
            added = set(other_weights(self.places.root, ())).intersection(self._added)
            models |= {f"{path.relative_to(self.places.root).as_posix()}/": path for path in sorted(added)}
        self.subject.look_at(stand_ins, models)
        return self.subject.model.files if self.subject.opens else {}

    @property
    def _added(self) -> list[Path]:
        renamed = set(self.result.sources.moved.values())
        return [path for path in self.places.added if path not in renamed]

    def _well_formed(self, files: Mapping[Path, TensorFile]) -> set[int]:
        sound = {path for path, f in files.items() if not (f.trailing or any(t.missing for t in f.tensors.values()))}
        return {number for number, path in enumerate(self.places.paths) if path in sound}

    def _comparison(self, number: int, restored: Path) -> Comparison:
        came, presumed = self.result.as_came[number], self.result.copies[number].placement.presumed
        path = self.places.paths[number]
        if number not in self.result.present:  # a file that was only renamed has lost no value
            path = self.result.sources.moved.get(number, path)
        return Comparison(path, restored, came.record.runs(~came.sound), presumed)

    def _is_reshaped(self, number: int, file: TensorFile | None) -> bool:
        """Whether it must be read from a whole copy. If only values changed, the damaged blocks tell all."""
        came, copy, sources = self.result.as_came[number], self.result.copies[number], self.result.sources
        size = came.record.member.size
        is_in_place = came.source and came.source.size == size and not copy.placement.shifts
        if not is_in_place or number in sources.moved or number in sources.converted:
            return True
        comparison = self._comparison(number, copy.path)
        copy.fill(comparison.within)
        if file is None:  # other bytes have nothing to tell that is worth a copy
            return is_text(self.places.paths[number]) or self._may_hold_tensors(number)
        return comparison.count(structure_of(file, size)) > 0

    def _may_hold_tensors(self, number: int) -> bool:
        return bool(self.parity.manifest.models) and (
            number in self.parity.manifest.models.values() or bool(named_format(self.places.paths[number]))
        )

    def _whole_copy(self, number: int) -> Path:
        copy = self.result.copies[number]
        if (source := copy.placement.source) and source.digest == copy.digest and not copy.is_filled:
            return source.path
        copy.fill()
        return copy.path

    def _of_restored(
        self, number: int, came: TensorFile | None, file: TensorFile | None, whole: Path | None
    ) -> _Account:
        path, copy = self.places.paths[number], self.result.copies[number]
        comparison, label = self._comparison(number, whole or copy.path), self.places.label(path)
        changes = comparison.of_tensors(file) if file else []
        account = _Account((change.report for change in changes), self._moves(number))
        account.remarks = account.remarks or remarks_on(comparison, file, label)
        if self.subject.request.locates_bytes:
            size = self.result.as_came[number].record.member.size
            # Bytes that were compared by value have their place in the report on their tensor.
            plain = [extent for c in changes if c.is_plain and file for extent in file.extents(c.tensor.name)]
            account.located = DamagedBytes(size, spread=comparison.spread(outside(plain, size), size))
        if self._holds_no_new_work(number):
            return account
        if whole:
            account.sign = edits.was_saved_again(path, whole, label)
            account.edited = edits.edited_tensors(path, whole, label)
        if came and not account.edited and (not whole or copy.placement.record.member.size == path.stat().st_size):
            account.edited = self._edited_in_place(number, came, comparison, changes if came is file else None)
        if not (came or file) and account.sign == Sign.NONE and self._is_newer_than_parity(path):
            account.sign = Sign.FAINT if self._was_replaced(number) else Sign.NONE
            account.remarks.append(f"{label} was written after its parity; if that was an edit, a repair undoes it")
        return account

    def _edited_in_place(
        self, number: int, came: TensorFile, comparison: Comparison, changes: list[Change] | None
    ) -> list[str]:
        structure = structure_of(came, self.result.as_came[number].record.member.size)
        if comparison.count(structure):
            return []
        suspects = list(filter(edits.may_be_an_edit, comparison.of_tensors(came) if changes is None else changes))
        if suspects:
            extents = [extent for change in suspects for extent in came.extents(change.tensor.name)]
            self.result.copies[number].fill([*structure, *extents])
        return edits.edited_among(suspects, came, comparison.after, came.label)

    def _holds_no_new_work(self, number: int) -> bool:
        """What lies under its name is nothing, or what another member was, or itself with other line ends."""
        scan, sources = self.result.present.get(number), self.result.sources
        if scan is None or scan.path in sources.moved.values() or scan.digest in self.parity.manifest.digests:
            return True
        source = self.result.copies[number].placement.source
        return number in sources.converted and bool(source and source.digest == self.result.copies[number].digest)

    def _was_replaced(self, number: int) -> bool:
        """What lies under its name has no block in common with it, and is not just a small file with wrong bytes."""
        came, found = self.result.as_came[number], self.result.found[number]
        if not (came.source and came.source.size) or came.sound.any():
            return False
        return number in self.result.sources.moved or (came.source.size != came.record.member.size and not found.shifts)

    def _is_newer_than_parity(self, path: Path) -> bool:
        by_default = self.subject.request.parity_by_default
        return by_default and path.stat().st_mtime >= self.parity.source.path.stat().st_mtime

    def _of_lost(self, number: int, file: TensorFile | None) -> _Account:
        is_written = self.subject.request.partial and bool(self.result.copies)
        lost = shortfall.lost_runs(self.result, number, is_written)
        remarks = self._moves(number)
        if self.result.found[number].source:
            remarks.append(shortfall.where_lost(self.places.label(self.places.paths[number]), lost))
        tensors = shortfall.tensors_hit(file, self.result.as_came[number], lost) if file else ()
        came = self.result.as_came[number]
        located = DamagedBytes(came.record.member.size, suspect=came.record.runs(~came.sound))
        # Too little of it is restored to tell an edit by.
        return _Account(
            tensors, remarks, sign=Sign.FAINT if number in self.result.copies else Sign.NONE, located=located
        )

    def _moves(self, number: int) -> list[str]:
        """What happened to a member other than wrong bytes in their places."""
        label, sources, found = self.places.label(self.places.paths[number]), self.result.sources, self.result.found
        remarks = []
        if number in sources.moved:
            remarks.append(f"{label} was found under the name {self.places.label(sources.moved[number])}")
        elif number not in self.result.present:
            remarks.append(f"{label} is missing")
        conversion, source, shifts = sources.converted.get(number), found[number].source, found[number].shifts
        if source and shifts and lost_carriage_returns(source.path, found[number].record.member.size, shifts):
            conversion = conversion or Conversion.TO_LF
        if conversion:
            remarks.append(f"{label}: line ends were converted {conversion.value}, as in text mode")
        elif shifts:
            remarks.append(
                f"{label}: bytes were lost, added or repeated in at least {shifts:,} place{'s' * (shifts > 1)}"
            )
        return remarks

    def _tensors(self, accounts: Mapping[int, _Account]) -> dict[str, TensorReport]:
        if not self.subject.opens:
            return {}
        model, paths = self.subject.model, self.places.paths
        reports = {(paths[n], report.name): report for n, account in accounts.items() for report in account.tensors}
        unchanged, tensors = set(paths) - {paths[number] for number in accounts}, {}
        for name, home in model.homes.items():
            if home in unchanged:
                tensors[name] = TensorReport(name=name, status=Status.INTACT)
            elif report := reports.get((home, model.names_in_file[name])):
                tensors[name] = replace(report, name=name)
        return tensors

    def _remarks(self, accounts: Mapping[int, _Account]) -> Iterator[str]:
        remarked = [account.remarks for _, account in sorted(accounts.items()) if account.remarks]
        yield from (remark for remarks in remarked[:FILES_LISTED] for remark in remarks)
        if remarked[FILES_LISTED:]:
            yield f"and {len(remarked) - FILES_LISTED:,} more files differ from what was protected"
        if self.result.was_assisted and not self.result.lost:
            yield ASSISTED

    def _on_edits(self, accounts: Mapping[int, _Account]) -> Iterator[str]:
        labels = {number: self.places.label(self.places.paths[number]) for number in accounts}
        clear = [name for account in accounts.values() for name in account.edited]
        clear += [labels[n] for n, account in accounts.items() if account.sign == Sign.CLEAR and not account.edited]
        faint = [labels[n] for n, account in accounts.items() if account.sign == Sign.FAINT and not account.edited]
        for what, sign in ((clear, Sign.CLEAR), (faint, Sign.FAINT)):
            if what:
                yield edits.undoing(self.subject, what, sign)

    def _on_added_files(self) -> Iterator[str]:
        if self._added:
            yield f"added since `protect`, so not covered and left alone: {listing(map(str, self._added))}"

    def _with_losses(self, findings: Findings) -> Findings:
        notes = [*findings.notes, shortfall.what_would_have_sufficed(self.parity, self.result, self.is_parity_sound)]
        notes += [WITHOUT_PARITY] if self.subject.request.has_design else []
        # A file that stays unrepairable is never written, so what --partial has staged is put as a mismatch.
        files = Status.REPAIRED if self.result.copies else Status.UNREPAIRABLE
        return replace(findings, files=files, mismatches=(frozenset(),), notes=tuple(notes))
