"""Judge a model by whatever is at hand: a design, parity, a clean copy, or nothing."""

import os
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from repair_cli.errors import listing, operation
from repair_cli.evidence.design.job import Job
from repair_cli.evidence.design.open_design import open_design
from repair_cli.evidence.examination import FileFaults, examine, file_faults, is_conclusive
from repair_cli.evidence.parity.restoring import open_protected
from repair_cli.evidence.reference.compare import compare, differing_metadata, require_same_model
from repair_cli.evidence.values.scan import Ignored, file_name
from repair_cli.formats.atomic import Staging
from repair_cli.formats.checkpoint import Checkpoint, checkpoint_at, open_checkpoint
from repair_cli.formats.output import Destination
from repair_cli.formats.scratch import scratch_folder
from repair_cli.formats.source import STREAM, PathLike, Source, located
from repair_cli.options import require
from repair_cli.parallel import executor_for
from repair_cli.report import OWN_EVIDENCE, Evidence, Progress, Report, Status, TensorReport, silent, worst

ALONE = (
    "only the structure, NaN, Inf and wholly zero matrices were checked; "
    "--design, --parity or --reference checks the values"
)
AS_PROTECTED = "nothing has changed since `protect`: the model was damaged before that, or the design does not fit it"


@operation
def verify(
    model: PathLike,
    *,
    design: PathLike | None = None,
    parity: PathLike | None = None,
    reference: PathLike | None = None,
    init: PathLike | None = None,
    strict: bool = False,
    fail_unchecked: bool = False,
    ignore: Iterable[str] = (),
    jobs: int | None = None,
    progress: Progress = silent,
) -> Report:
    """Report whether `model` is damaged. With `strict`, any bit that differs from the record is damage.

    With `fail_unchecked`, a model that would pass is `unchecked` unless evidence covers every tensor.
    Tensors that match a glob in `ignore` are exempt from what their values alone suggest.
    """
    require(init is None or design is not None, "--init needs --design")
    require([str(model), str(reference), str(parity)].count(STREAM) < 2, "only one file can come from standard input")
    require(not strict or design or parity or reference, "--strict needs --design, --parity or --reference")
    ignored = Ignored(ignore)
    with located(model) as source:
        by_parity = None if parity is None else _by_parity(source, parity, ignored, jobs, progress)
        if by_parity and (by_parity.status == Status.DAMAGED or not (design or reference)):
            report = by_parity
        else:
            with checkpoint_at(source) as checkpoint:
                so_far, faults = by_parity, file_faults(checkpoint)
                if design is not None:
                    by_design, faults = _by_design(checkpoint, design, init, ignored, jobs, progress)
                    so_far = _vouched(by_design, by_parity)
                if reference is not None:
                    so_far = _by_reference(checkpoint, reference, so_far)
                report = _concluded(so_far or _alone(checkpoint, ignored), faults, strict)
    if fail_unchecked and report.status != Status.DAMAGED and _has_unchecked(report):
        report = replace(report, status=Status.UNCHECKED)
    used = tuple(kind for kind in Evidence if kind in report.evidence)
    notes = (*source.notes, *report.notes, *ignored.notes(report.tensors))
    return replace(report, path=os.fspath(model), evidence=used, notes=notes)


def _has_unchecked(report: Report) -> bool:
    return any(tensor.status == Status.UNCHECKED for tensor in report.tensors)


def _alone(model: Checkpoint, ignored: Ignored) -> Report:
    tensors = tuple(map(_as_found, examine(model, None, ignored)))
    return Report(status=Status.INTACT, bit_identical=None, tensors=tensors, notes=(ALONE,), evidence=OWN_EVIDENCE)


def _vouched(by_design: Report, by_parity: Report | None) -> Report:
    """Parity that matches vouches for the tensors outside the layers. It cannot overrule the design on the
    others, since the model may have been damaged before it was protected."""
    if by_parity is None:
        return by_design
    tensors = list(by_design.tensors)
    unexplained = not all(tensor.conclusive for tensor in by_design.tensors)
    if by_design.bit_identical is not False:
        tensors = [t if t.units else TensorReport(name=t.name, status=Status.INTACT, file=t.file) for t in tensors]
    return replace(
        by_design,
        bit_identical=by_design.bit_identical is not False,
        tensors=tuple(tensors),
        parity_damaged=by_parity.parity_damaged,
        notes=(*by_parity.notes, AS_PROTECTED) if unexplained else by_parity.notes,
        evidence=(*by_design.evidence, Evidence.PARITY),
    )


def _by_parity(source: Source, parity: PathLike, ignored: Ignored, jobs: int | None, progress: Progress) -> Report:
    """Only a repair can show that one is possible, and name the tensors behind a broken header."""
    with (
        open_protected(source, parity, ignored) as protected,
        scratch_folder() as scratch,
        Staging() as staging,
        executor_for(jobs) as executor,
    ):
        report = protected.restore(
            Destination(staging, source, protected.paths[1:], Path(scratch, "copy")), executor, progress
        )
    if report.status == Status.INTACT:
        return report
    tensors, repairable = tuple(map(_as_found, report.tensors)), report.status == Status.REPAIRED
    return replace(report, status=Status.DAMAGED, bit_identical=False, tensors=tensors, repairable=repairable)


def _by_design(
    model: Checkpoint, design: PathLike, init: PathLike | None, ignored: Ignored, jobs: int | None, progress: Progress
) -> tuple[Report, FileFaults]:
    with open_design(design, init) as opened, executor_for(jobs) as executor:
        job = Job(model, opened.design, lambda: opened.initial, model.label, executor=executor, progress=progress)
        tensors = examine(model, job, ignored)
    faults = file_faults(model, tensors)
    report = Report(
        status=Status.INTACT,
        bit_identical=job.identical(model),
        tensors=tuple(map(_as_found, tensors)),
        repairable=all(tensor.status != Status.UNREPAIRABLE for tensor in tensors) and not faults.end_in_doubt,
        evidence=(*OWN_EVIDENCE, Evidence.DESIGN),
    )
    return report, faults


def _by_reference(model: Checkpoint, path: PathLike, earlier: Report | None) -> Report:
    """A clean copy knows best. A design adds its units, and the tolerance to which a repair was proven."""
    known = {tensor.name: tensor for tensor in earlier.tensors} if earlier else {}
    tensors, identical = [], True
    with open_checkpoint(path) as reference:
        require_same_model(model, reference)
        for name in model.tensors:
            before = known.get(name)
            compared, same = compare(model, reference, name, (before and before.tolerance) or 0.0)
            identical &= same
            tensor = _reconciled(_as_found(compared), before, same)
            tensors.append(replace(tensor, file=file_name(model.source, model.homes[name])))
        keys = differing_metadata(model, reference)
    report = earlier or Report(status=Status.INTACT, bit_identical=None, tensors=(), evidence=OWN_EVIDENCE)
    unseen = any(t.status == Status.DAMAGED and known[t.name].status != Status.DAMAGED for t in tensors if known)
    notes = [f"the metadata differs from the reference's, in {listing(keys)}"] if keys else []
    return replace(
        report,
        bit_identical=identical and report.bit_identical is not False,
        tensors=tuple(tensors),
        repairable=False if unseen else report.repairable,  # a repair cannot mend what it cannot see
        notes=(*report.notes, *notes),
        evidence=(*report.evidence, Evidence.REFERENCE),
        metadata_differs=bool(keys),
    )


def _reconciled(compared: TensorReport, before: TensorReport | None, identical: bool) -> TensorReport:
    if before is None:
        return compared
    if compared.status == Status.DAMAGED:
        return replace(compared, units=before.units, unrepaired_units=before.unrepaired_units)
    overruled = identical or before.status == Status.UNCHECKED or not before.conclusive
    return replace(compared, units=before.units) if overruled else before


def _as_found(tensor: TensorReport) -> TensorReport:
    """What a repair would do to a tensor, put as what is wrong with it."""
    broken = tensor.status in (Status.REPAIRED, Status.UNREPAIRABLE) or tensor.damaged_values
    return replace(tensor, status=Status.DAMAGED) if broken else tensor


def _concluded(report: Report, found: FileFaults, strict: bool) -> Report:
    """Add what is wrong with the files themselves, and let the worst finding decide."""
    require(
        not strict or report.bit_identical is not None,
        "--strict needs digests, and this design has none; build it with `design --model CLEAN`",
    )
    faults, repairable = found.notes, report.repairable
    status = worst([report.status, *(tensor.status for tensor in report.tensors)])
    if repairable is None and found.flaws and status != Status.DAMAGED and not (found.surpluses or found.hollow):
        repairable = True
    if strict and not report.bit_identical and status != Status.DAMAGED:
        faults.append("--strict: the model is not bit for bit the original")
        repairable = False
    status = Status.DAMAGED if faults else status
    return replace(
        report,
        status=status,
        repairable=repairable if status == Status.DAMAGED else None,
        notes=(*report.notes, *faults),
        conclusive=is_conclusive(report.tensors, other_faults=bool(faults)),
    )
