"""What one file's checksums say of its tensors, given what a design has made of them."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

from repair_cli.errors import counted, listing
from repair_cli.evidence.checksums import reports
from repair_cli.evidence.checksums.checking import Check
from repair_cli.evidence.checksums.places import placed
from repair_cli.evidence.checksums.planning import Plan, plan
from repair_cli.evidence.checksums.reading import crc_of, matching
from repair_cli.evidence.checksums.search import Match
from repair_cli.evidence.checksums.staging import flipped, stage_flips, stage_removal
from repair_cli.evidence.findings import Findings, by_name, in_turn
from repair_cli.evidence.request import Request
from repair_cli.evidence.subject import Subject
from repair_cli.formats.checkpoint import Checkpoint
from repair_cli.formats.output import Draft
from repair_cli.formats.tensors import Checksum, Digest, Store
from repair_cli.report import Status, TensorReport


@dataclass(frozen=True, kw_only=True)
class _Case:
    check: Check
    plan: Plan
    model: Checkpoint
    earlier: Findings
    draft: Draft | None  # None under `verify`
    request: Request

    @property
    def label(self) -> str:
        return self.check.file.label

    @property
    def converts(self) -> bool:
        return bool(self.draft and self.draft.converts)

    def design_changed(self, names: Iterable[str]) -> bool:
        found = map(self.earlier.of, names)
        return any(t.status == Status.REPAIRED or (t.status == Status.APPROXIMATE and t.damaged_values) for t in found)


def judge(check: Check, subject: Subject, earlier: Findings) -> Findings:
    """Under `repair`, the changes are staged as well."""
    model, draft = subject.model, subject.draft if subject.request.repairs else None
    planned = plan(check, model, tensors_only=bool(draft and draft.converts))
    case = _Case(check=check, plan=planned, model=model, earlier=earlier, draft=draft, request=subject.request)
    found = in_turn([_confirmed(case), _restored(case), *_of_failed_members(case)])
    return found.followed_by(_of_digests(case, earlier.followed_by(found)))


def _confirmed(case: _Case) -> Findings:
    """A digest of a file that is too long may have been taken after its tensors were shifted."""
    check, file, model = case.check, case.check.file, case.model
    names = {name for member in file.members for name in member.tensors} | set(file.self_checking)
    if check.matched and file.opened and not file.opened.trailing:
        names |= set(file.tensors)
    names -= {name for member in check.failed_members for name in member.tensors}
    unreadable = {name: loss for name in file.self_checking if (loss := _loss_on_reading(model, name))}
    as_saved = frozenset(name for name in names if name not in unreadable and not model.is_cut(name))
    failed = (
        reports.failed(earlier, f"fails its Fletcher-32: {unreadable[earlier.name]}")
        for earlier in map(case.earlier.of, unreadable)
        if earlier.status == Status.UNCHECKED  # a design takes such chunks for erasures
    )
    return Findings(tensors=by_name([*reports.intact(map(case.earlier.of, as_saved)), *failed]), as_saved=as_saved)


def _loss_on_reading(model: Checkpoint, name: str) -> str | None:
    for index in model.tensors[name].pieces():
        model.read(name, index)
    return model.loss(name)


def _restored(case: _Case) -> Findings:
    """What the proven changes make of the tensors under the checksums that they restore."""
    planned, file = case.plan, case.check.file
    if not (planned.members or planned.digests):
        return Findings()
    proof = str(min(planned.digests, key=str)) if planned.digests else "its CRC-32"
    names = file.tensors if planned.digests else [name for member in planned.members for name in member.tensors]
    changed = _shortened(case, proof) if planned.proven.removed else _unflipped(case, proof)
    others = [name for name in names if name not in changed.tensors]
    # In a damaged archive, every view of a failing member reads as lost until the repair is written.
    as_saved = frozenset(name for name in others if not case.model.loss(name))
    unchanged = by_name(reports.intact(map(case.earlier.of, others)))
    return Findings(tensors=unchanged, as_saved=as_saved, can_restore=True).followed_by(changed)


def _unflipped(case: _Case, proof: str) -> Findings:
    file = case.check.file
    found = flipped(case.model, file, case.plan.proven.flips)
    # Where a design found more than these flips, the damage is older than the checksum, and its repair must stand.
    ours = {name: hit for name, hit in found.values.items() if not reports.found_more(case.earlier.of(name), hit)}
    if case.draft:
        stage_flips(case.draft, file, replace(found, values=ours))
    tensors = by_name(
        _unless_saved_with_nan(case, reports.unflipped(case.earlier.of(name), hit, proof), case.model, hit)
        for name, hit in ours.items()
    )
    if not found.elsewhere:
        return Findings(tensors=tensors)
    fault = f"{reports.stray_bits(found, case.label)}, and {proof} confirms that"
    return Findings(tensors=tensors, files=Status.REPAIRED, faults=(fault,), remedies=(f"mended: {fault}",))


def _unless_saved_with_nan(case: _Case, restored: TensorReport, store: Store, hits: reports.Hits) -> TensorReport:
    """The scan of the values passes over a repaired tensor, which may have been unsound when it was saved."""
    if restored.status != Status.REPAIRED or restored.units or case.request.ignores(restored.name):
        return restored
    return reports.with_nan_left(restored, store, hits)


def _shortened(case: _Case, proof: str) -> Findings:
    file, removed = case.check.file, case.plan.proven.removed
    if case.draft:
        stage_removal(case.draft, case.model, file, removed)
    moved = [p.tensor.name for p in placed(case.model, file.tensors) if p.extent.stop > removed.start]
    if moved:
        fault = f"{len(removed):,} bytes at offset {removed.start:,} of {case.label} repeat those before"
    else:
        fault = f"{case.label} has {counted(len(removed), 'trailing byte')} after its last tensor"
    restored = [reports.moved_back(case.earlier.of(name), proof) for name in moved]
    return Findings(
        tensors=by_name(_unless_saved_with_nan(case, t, case.draft, {}) if case.draft else t for t in restored),
        files=Status.REPAIRED,
        faults=(f"{fault}; with that removed, it has {proof}",),
        remedies=(f"{fault}; that was removed, and it now has {proof}",),
        shortened=frozenset([file.path]),
    )


def _of_failed_members(case: _Case) -> Iterator[Findings]:
    """Those that no proven change restores."""
    found = [_of_failed_member(case, member) for member in case.check.failed_members if member not in case.plan.members]
    if found:
        yield replace(in_turn(found), can_restore=True)
    if found and case.converts:
        yield Findings(remedies=(f"{case.label} failed a CRC-32, and the converted file has none that could show it",))


def _of_failed_member(case: _Case, member: Checksum) -> Findings:
    earlier = [case.earlier.of(name) for name in member.tensors]
    if case.design_changed(member.tensors):
        draft, is_plain = case.draft, not (member.deflated or case.converts)
        if draft and is_plain and crc_of(draft.bytes_of(case.check.file.path), member.extent) == member.crc:
            return Findings(tensors=by_name(reports.intact(earlier)))
        return Findings() if _are_covered(earlier) else _mismatch(case, member, reports.DESIGN_FALLS_SHORT)
    match = case.plan.guesses.get(member) if all(t.status != Status.UNREPAIRABLE for t in earlier) else None
    if match and case.request.guess:
        return _guessed(case, member, match)
    remark = reports.lone_bit_would_explain(match.chance) if match else ""
    if len({case.model.tensors[name].alias_of or name for name in member.tensors}) == 1:
        found = Findings(tensors=by_name(reports.failed(tensor, f"fails its CRC-32{remark}") for tensor in earlier))
    else:
        found = _mismatch(case, member, remark)
    return replace(found, guessable=frozenset(member.tensors), can_guess_files=not member.tensors) if match else found


def _are_covered(tensors: Sequence[TensorReport]) -> bool:
    """If so, the rounding of a design's repair is all that still keeps their checksum from holding."""
    return all(tensor.status != Status.UNCHECKED for tensor in tensors)


def _mismatch(case: _Case, member: Checksum, remark: str) -> Findings:
    held = f", which holds {listing(member.tensors, most=3)}," if member.tensors else ""
    fault = f"{member.member} in {case.label}{held} fails its CRC-32{remark}"
    return Findings(mismatches=(frozenset(member.tensors),), faults=(fault,), remedies=(fault,))


def _guessed(case: _Case, member: Checksum, match: Match) -> Findings:
    found = flipped(case.model, case.check.file, match.flips)
    if case.draft:
        stage_flips(case.draft, case.check.file, found)
    reason = reports.reason_for_guess(match.chance)
    names = member.tensors if found.elsewhere else found.values
    tensors = by_name(reports.guessed(case.earlier.of(name), found.values.get(name, {}), reason) for name in names)
    if not found.elsewhere:
        return Findings(tensors=tensors)
    remedy = f"a guess: {reports.stray_bits(found, case.label)}; {reason}"
    return Findings(tensors=tensors, files=Status.APPROXIMATE, remedies=(remedy,))


def _of_digests(case: _Case, so_far: Findings) -> Findings:
    """`so_far` includes what the CRCs of this file showed."""
    check, file = case.check, case.check.file
    unmatched = [digest for digest in check.unmatched if digest not in case.plan.digests]
    notes = tuple(f"{case.label} does not have {d}, which need not be damage: {d.doubt}" for d in unmatched if d.doubt)
    failed = [digest for digest in unmatched if not digest.doubt]
    holding = [digest for digest in (*check.matched, *case.plan.digests) if not digest.start]
    if failed:
        found = _of_failed_digests(case, failed, [so_far.of(name) for name in file.tensors])
        return replace(found, notes=notes, identical=False, can_restore=True)
    if not holding:
        return Findings(notes=notes)
    mends = check.matched and file.opened and (file.opened.flaws or file.opened.trailing or case.plan.members)
    differs = bool(mends) or (case.design_changed(file.tensors) and not _draft_has(case, holding))
    return Findings(
        notes=notes,
        remedies=_outdated(case, holding) if differs else (),
        identical=not case.plan.digests,
        identical_once_restored=not differs,
    )


def _of_failed_digests(case: _Case, failed: Sequence[Digest], tensors: Sequence[TensorReport]) -> Findings:
    file, remark = case.check.file, ""
    if case.design_changed(file.tensors):
        if _draft_has(case, failed):
            return Findings(tensors=by_name(reports.intact(tensors)), identical_once_restored=True)
        if _are_covered(tensors):
            return Findings(remedies=_outdated(case, failed), identical_once_restored=False)
        remark = reports.DESIGN_FALLS_SHORT
    elif all(digest.is_sidecar for digest in failed):
        remark = "; if it was changed on purpose, renew that"
    faults = tuple(f"{case.label} does not have {digest}{remark}" for digest in failed)
    mismatches = (frozenset(file.tensors),)
    return Findings(mismatches=mismatches, faults=faults, remedies=faults, identical_once_restored=False)


def _draft_has(case: _Case, digests: Sequence[Digest]) -> bool:
    if not case.draft or case.converts:
        return False
    return matching(case.draft.bytes_of(case.check.file.path), digests) == set(digests)


def _outdated(case: _Case, digests: Iterable[Digest]) -> tuple[str, ...]:
    return tuple(
        f"once repaired, {case.label} does not have {digest} bit for bit, so a check against that will fail"
        for digest in digests
        if not digest.is_renewed
    )
