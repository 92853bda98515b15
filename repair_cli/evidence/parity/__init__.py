"""Reed-Solomon parity over the bytes of a file or a folder, which `protect` wrote while they were clean.

Damaged files meet these modules in this order:

    file        the parity: its `frames`, its `manifest` of the files, and its table of their `blocks`
    places      where the files are, and where they go
    restoring   which of them differ, and then for those:
      sources     the file that holds each now, with its `line_ends` undone
      alignment   where in that its blocks lie, which is its `placement`
      presuming   which of them `verify` need not decode
      decoding    the stripes of the `geometry` that damage touches, read as a `stream`, through `reed_solomon`
      filling     the sound blocks, copied meanwhile
      assistance  what the other evidence repairs, if that was not enough
    accounting  the `changes` to tensors, signs of `edits`, or the `shortfall`

`protect` takes the files in `coverage`, and goes on in `writing`.
"""

from dataclasses import replace
from itertools import chain

from repair_cli.evidence.findings import Findings
from repair_cli.evidence.kind import EvidenceKind
from repair_cli.evidence.parity.accounting import Accountant
from repair_cli.evidence.parity.assistance import Assistance, in_place_of
from repair_cli.evidence.parity.file import ParityFile, read_parity
from repair_cli.evidence.parity.filling import Flusher
from repair_cli.evidence.parity.frames import read_frames
from repair_cli.evidence.parity.naming import require_fitting_name
from repair_cli.evidence.parity.places import Places, places_of, targets_for
from repair_cli.evidence.parity.restoring import Restoration, Restorer
from repair_cli.evidence.parity.version1 import examine_version_1
from repair_cli.evidence.subject import Subject
from repair_cli.formats.checkpoint import checkpoint_paths
from repair_cli.formats.destination import Destination
from repair_cli.formats.source import located
from repair_cli.report import Evidence

DAMAGED_PARITY = "the parity file itself is damaged; run `protect` again once the model is intact"


class ParityEvidence(EvidenceKind):
    """It examines by restoring, which shows that a repair is possible, and what a broken header hides."""

    name = Evidence.PARITY

    def __init__(self, assistance: Assistance) -> None:
        self._assistance = assistance

    def applies(self, subject: Subject, so_far: Findings) -> bool:
        return subject.request.parity is not None

    def examine(self, subject: Subject, so_far: Findings) -> Findings:
        request = subject.request
        assert request.parity is not None
        with located(request.parity) as source:
            others = (
                checkpoint_paths(given)
                for given in (request.design, request.inputs, request.init)
                if given and request.output
            )
            subject.keep_safe(chain([source.path], *others))
            frames = read_frames(source)
            if frames.version == 1:
                findings = examine_version_1(subject, source, frames)
            else:
                findings = self._examined(subject, read_parity(source, frames))
        notes = [f"using the parity in {source.label}"] if request.parity_by_default else []
        notes += [*findings.notes, DAMAGED_PARITY] if findings.parity_damaged else findings.notes
        return replace(findings, notes=tuple(notes), bytes_recorded=True, can_restore=True)

    def _examined(self, subject: Subject, parity: ParityFile) -> Findings:
        request, manifest = subject.request, parity.manifest
        places = places_of(subject, manifest, parity.source)
        destination = _destination(subject, parity, places)
        is_sound = parity.is_sound(subject.threads)
        needs_values = request.sha256 is not None or bool(request.ignore and manifest.notes)
        may_presume = is_sound and not (request.repairs or needs_values)
        with Flusher() as flusher:
            result = Restorer(subject, parity, places, destination, flusher).run(self._assistance, may_presume)
            # What `protect` found in the values holds for good, unless --ignore exempts some of them.
            subject.values_are_recorded = bool(result.lost) or not (request.ignore and manifest.notes)
            needs_restored_files = request.sha256 is not None or not subject.values_are_recorded
            findings = Accountant(subject, parity, places, result, is_sound).findings(needs_restored_files)
        if result.fallback:
            findings = in_place_of(findings, result.fallback, subject.model)
        notes = [*findings.notes, *(manifest.notes if subject.values_are_recorded else ())]
        if destination:
            notes += _on_the_output(subject, places, destination, result)
        return replace(findings, notes=tuple(notes), parity_damaged=not is_sound)


def _destination(subject: Subject, parity: ParityFile, places: Places) -> Destination | None:
    if not subject.request.repairs:
        return None
    if (output := subject.request.output) is None:
        return subject.write_to(places.paths, None)
    subject.keep_safe([*places.paths, *places.strays])
    return subject.write_to(places.paths, targets_for(places, parity.manifest, output))


def _on_the_output(subject: Subject, places: Places, destination: Destination, result: Restoration) -> list[str]:
    """For an output of one file."""
    if destination.in_place or len(destination.targets) != 1 or (result.lost and not result.fallback):
        return []
    (path,) = destination.targets
    require_fitting_name(subject, destination.copies.get(path, path), path.name)
    return [f"only {path} goes to the output; give -o a folder for the other files"] if places.paths[1:] else []
