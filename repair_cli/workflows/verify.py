"""Judge a model by whatever is at hand: a design, parity, a clean copy, or nothing."""

import tempfile
from dataclasses import replace
from pathlib import Path

from repair_cli.formats.atomic import Staging
from repair_cli.formats.checkpoint import Checkpoint, checkpoint_at, open_checkpoint
from repair_cli.formats.output import Destination
from repair_cli.formats.source import STREAM, PathLike, Source, located
from repair_cli.options import require
from repair_cli.parallel import executor_for
from repair_cli.report import Progress, Report, Status, TensorReport, silent, worst
from repair_cli.workflows.compare import compare, require_same_tensors
from repair_cli.workflows.guard import operation
from repair_cli.workflows.job import Job
from repair_cli.workflows.mend import mend
from repair_cli.workflows.open_design import open_design
from repair_cli.workflows.parity import open_protected
from repair_cli.workflows.scan import scan

ALONE = (
    "only the structure, NaN, Inf and wholly zero matrices were checked; "
    "--design, --parity or --reference checks the values"
)


@operation
def verify(
    model: PathLike,
    *,
    design: PathLike | None = None,
    parity: PathLike | None = None,
    reference: PathLike | None = None,
    init: PathLike | None = None,
    strict: bool = False,
    jobs: int | None = None,
    progress: Progress = silent,
) -> Report:
    """Report whether `model` is damaged. With `strict`, any bit that differs from the record is damage."""
    require(init is None or design is not None, "--init needs --design")
    require([str(model), str(reference), str(parity)].count(STREAM) < 2, "only one file can come from standard input")
    require(not strict or design or parity or reference, "--strict needs --design, --parity or --reference")
    with located(model) as source:
        by_parity = None if parity is None else _by_parity(source, parity, jobs, progress)
        if by_parity and (by_parity.status == Status.DAMAGED or not (design or reference)):
            return by_parity
        with checkpoint_at(source) as checkpoint:
            report = by_parity
            if design is not None:
                report = _vouched(_by_design(checkpoint, design, init, jobs, progress), by_parity)
            if reference is not None:
                report = _by_reference(checkpoint, reference, report)
            return _concluded(report or _alone(checkpoint), checkpoint.trailing, strict)


def _alone(model: Checkpoint) -> Report:
    scanned = tuple(_as_found(scan(model, name)) for name in model.tensors)
    return Report(status=Status.INTACT, bit_identical=None, tensors=scanned, notes=(ALONE,))


def _vouched(by_design: Report, by_parity: Report | None) -> Report:
    """Parity that matches vouches for the tensors outside the layers. It cannot overrule the design on the
    others, since the model may have been damaged before it was protected."""
    if by_parity is None:
        return by_design
    if by_design.bit_identical is False:
        return replace(by_design, parity_damaged=by_parity.parity_damaged, notes=by_parity.notes)
    tensors = (t if t.units else TensorReport(name=t.name, status=Status.INTACT) for t in by_design.tensors)
    return replace(by_parity, tensors=tuple(tensors), repairable=by_design.repairable)


def _by_parity(source: Source, parity: PathLike, jobs: int | None, progress: Progress) -> Report:
    """Only a repair can show that one is possible, and name the tensors behind a broken header."""
    with (
        open_protected(source, parity) as protected,
        tempfile.TemporaryDirectory(prefix="model-repair-") as scratch,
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
    model: Checkpoint, design: PathLike, init: PathLike | None, jobs: int | None, progress: Progress
) -> Report:
    with open_design(design, init) as opened, executor_for(jobs) as executor:
        job = Job(model, opened.design, lambda: opened.initial, model.label, executor=executor, progress=progress)
        tensors = mend(job)
    return Report(
        status=Status.INTACT,
        bit_identical=job.identical(model),
        tensors=tuple(map(_as_found, tensors)),
        repairable=all(tensor.status != Status.UNREPAIRABLE for tensor in tensors),
    )


def _by_reference(model: Checkpoint, path: PathLike, earlier: Report | None) -> Report:
    """A clean copy knows best. A design adds its units, and the tolerance to which a repair was proven."""
    known = {tensor.name: tensor for tensor in earlier.tensors} if earlier else {}
    tensors, identical = [], True
    with open_checkpoint(path) as reference:
        require_same_tensors(model, reference)
        for name in model.tensors:
            before = known.get(name)
            compared, same = compare(model, reference, name, (before and before.tolerance) or 0.0)
            identical &= same
            tensors.append(_reconciled(_as_found(compared), before, same))
    report = earlier or Report(status=Status.INTACT, bit_identical=None, tensors=())
    unseen = any(t.status == Status.DAMAGED and known[t.name].status != Status.DAMAGED for t in tensors if known)
    return replace(
        report,
        bit_identical=identical and report.bit_identical is not False,
        tensors=tuple(tensors),
        repairable=False if unseen else report.repairable,  # a repair cannot mend what it cannot see
    )


def _reconciled(compared: TensorReport, before: TensorReport | None, identical: bool) -> TensorReport:
    if before is None:
        return compared
    if compared.status == Status.DAMAGED:
        return replace(compared, units=before.units, unrepaired_units=before.unrepaired_units)
    return replace(compared, units=before.units) if identical or before.status == Status.UNCHECKED else before


def _as_found(tensor: TensorReport) -> TensorReport:
    """What a repair would do to a tensor, put as what is wrong with it."""
    broken = tensor.status in (Status.REPAIRED, Status.UNREPAIRABLE) or tensor.damaged_values
    return replace(tensor, status=Status.DAMAGED) if broken else tensor


def _concluded(report: Report, trailing: int, strict: bool) -> Report:
    require(
        not strict or report.bit_identical is not None,
        "--strict needs digests, and this design has none; build it with `design --model CLEAN`",
    )
    notes = [f"{trailing:,} trailing bytes follow the last tensor; repair drops them"] if trailing else []
    status = worst([report.status, *(tensor.status for tensor in report.tensors)])
    repairable = report.repairable
    if strict and not report.bit_identical and status != Status.DAMAGED:
        notes.append("--strict: the model is not bit for bit the original")
        repairable = False
    status = Status.DAMAGED if notes else status
    return replace(
        report,
        status=status,
        repairable=repairable if status == Status.DAMAGED else None,
        notes=(*report.notes, *notes),
    )
