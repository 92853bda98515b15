"""From the files as they came to copies with the recorded digests."""

import shutil
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path

from repair_cli.errors import FileError
from repair_cli.evidence.parity import presuming
from repair_cli.evidence.parity.assistance import Assistance, Assisted, stands
from repair_cli.evidence.parity.blocks import Scan, scan_files
from repair_cli.evidence.parity.decoding import Copy, StripeDecoder
from repair_cli.evidence.parity.file import ParityFile
from repair_cli.evidence.parity.filling import Flusher
from repair_cli.evidence.parity.placement import Placement, Record, unshifted
from repair_cli.evidence.parity.places import Places, require_replaceable
from repair_cli.evidence.parity.sources import Sources, find_sources
from repair_cli.evidence.subject import Subject
from repair_cli.formats.destination import Destination


@dataclass(frozen=True, kw_only=True)
class Restoration:
    """By the number of the member. All but `present` hold only those that differ from their record."""

    present: Mapping[int, Scan]  # the members that are there
    as_came: Mapping[int, Placement] = field(default_factory=dict)  # in the file under its own name, unshifted
    sources: Sources = field(default_factory=Sources)
    found: Mapping[int, Placement] = field(default_factory=dict)  # wherever its blocks are
    copies: Mapping[int, Copy] = field(default_factory=dict)  # short of all, only --partial gives any
    was_assisted: bool = False
    fallback: Assisted | None = None  # the repair that stands in the place of an exact one

    @property
    def lost(self) -> list[int]:
        """The members that did not get their digest back."""
        return [number for number in self.as_came if number not in self.copies or not self.copies[number].is_original]


class Restorer:
    def __init__(
        self, subject: Subject, parity: ParityFile, places: Places, destination: Destination | None, flusher: Flusher
    ) -> None:
        """There is no `destination` under `verify`."""
        self._subject, self._parity, self._places, self._destination = subject, parity, places, destination
        self._decoder = StripeDecoder(
            parity=parity,
            paths=places.paths,
            file_for=cache(self._new_copy),
            # What --partial writes is known only at the end.
            fills=destination is not None and not subject.request.partial,
            flusher=flusher,
            executor=subject.threads,
            progress=subject.request.progress,
        )

    def run(self, assistance: Assistance, may_presume: bool) -> Restoration:
        """With `may_presume` the copies need only show that a repair is possible."""
        members = self._parity.manifest.members
        present = self._scanned({number: path for number, path in enumerate(self._places.paths) if path.exists()})
        as_came = {
            number: unshifted(Record(member, self._parity.manifest.block, *self._parity.entries(number)), scan)
            for number, member in enumerate(members)
            if not (scan := present.get(number)) or (scan.size, scan.digest) != (member.size, member.digest)
        }
        if not as_came:
            return Restoration(present=present)
        self._require_replaceable(as_came)
        result = self._from(Restoration(present=present, as_came=as_came), present, may_presume)
        if not result.copies and (assisted := assistance(self._subject)).copies:
            result = self._with_help(result, assisted)
        if self._destination and result.fallback:
            self._stage_fallback(result, self._destination)
        elif self._destination and self._subject.request.partial:
            result = replace(result, copies=result.copies or self._salvaged(result))
            self._stage(result, self._destination)
        return result

    def _with_help(self, start: Restoration, assisted: Assisted) -> Restoration:
        paths, improved = self._places.paths, assisted.copies
        scans = self._scanned({n: improved[paths[n]] for n in start.as_came if paths[n] in improved})
        result = replace(self._from(start, {**start.present, **scans}), was_assisted=bool(scans))
        changed = {paths[number]: (came, result.found[number]) for number, came in result.as_came.items()}
        return replace(result, fallback=assisted) if not result.copies and stands(assisted, changed) else result

    def _from(self, start: Restoration, present: Mapping[int, Scan], may_presume: bool = False) -> Restoration:
        records = {number: placement.record for number, placement in start.as_came.items()}
        sources = find_sources(
            records, present, self._places.strays, new_file=self._subject.scratch_file, executor=self._subject.threads
        )
        if may_presume and not (sources.moved or sources.converted) and (copies := self._presumed(sources.placements)):
            return replace(start, sources=sources, found=sources.placements, copies=copies)
        copies, found = self._decoder.restore(sources.placements)
        return replace(start, sources=sources, found=found, copies=copies or {})

    def _presumed(self, placements: Mapping[int, Placement]) -> dict[int, Copy] | None:
        subject, manifest = self._subject, self._parity.manifest
        if not presuming.may_presume(manifest, placements):
            return None
        subject.look_at({}, self._places.models(manifest))
        presumed = presuming.with_presumptions(manifest, placements, subject.model.files if subject.opens else {})
        copies = self._decoder.restore_unshifted(presumed) if presumed else None
        return copies if copies and presuming.is_borne_out(manifest, copies) else None

    def _salvaged(self, result: Restoration) -> dict[int, Copy]:
        """A file that stays damaged keeps its size and its order: filled in, a cut or shifted one would seem whole."""
        copies = {}
        for number, copy in self._decoder.salvage(result.found).items():
            came, found = result.as_came[number], copy.placement
            is_in_order = came.source and came.source.size == came.record.member.size and not found.shifts
            stayed = number not in result.sources.moved and number not in result.sources.converted
            if copy.is_original or (is_in_order and stayed and came.source and copy.digest != came.source.digest):
                copies[number] = copy
        # Nothing is written over a file that holds what is left of another.
        paths, moved = self._places.paths, result.sources.moved
        while needed := {path for n, path in moved.items() if n not in copies} & {paths[n] for n in copies}:
            copies = {number: copy for number, copy in copies.items() if paths[number] not in needed}
        return copies

    def _stage(self, result: Restoration, destination: Destination) -> None:
        for number in result.as_came:
            path = self._places.paths[number]
            if number in result.copies and path in destination.targets:
                copy, staged = result.copies[number], _reserved(destination, path)
                copy.fill()
                shutil.copyfile(copy.path, staged)
                if copy.is_original:
                    self._require_digest(number, staged, copy.digest)
            elif not path.exists():
                destination.targets.pop(path, None)

    def _stage_fallback(self, result: Restoration, destination: Destination) -> None:
        for number, found in result.found.items():
            if (path := self._places.paths[number]) in destination.targets:
                assert found.source
                staged = destination.copies.get(path) or _reserved(destination, path)
                shutil.copyfile(found.source.path, staged)
                self._require_digest(number, staged, found.source.digest)

    def _require_digest(self, number: int, staged: Path, digest: bytes) -> None:
        if self._scanned({number: staged})[number].digest != digest:
            path = self._places.paths[number]
            raise FileError(f"{path} changed during the repair, or the disk is failing; run the repair again")

    def _scanned(self, paths: Mapping[int, Path]) -> dict[int, Scan]:
        block, subject = self._parity.manifest.block, self._subject
        scans = scan_files(list(paths.values()), block, subject.threads, subject.request.progress)
        return dict(zip(paths, scans, strict=True))

    def _require_replaceable(self, changed: Mapping[int, Placement]) -> None:
        if self._destination and self._destination.in_place:
            for number in changed:
                if self._places.paths[number] != self._places.source.path:  # which the user named
                    require_replaceable(self._places.root, self._places.paths[number])

    def _new_copy(self, number: int) -> Path:
        path, destination = self._places.paths[number], self._destination
        if destination and self._decoder.fills and path in destination.targets:
            return _reserved(destination, path)
        return self._subject.scratch_file()


def _reserved(destination: Destination, path: Path) -> Path:
    """An empty file in the place of the staged copy."""
    if destination.in_place:
        destination.staging.folder(path.parent)
    destination.copies[path] = destination.staging.reserve(destination.targets[path])
    return destination.copies[path]
