"""Repair a model from its design or its parity, or with neither just its structure."""

import os
from collections.abc import Iterable, Sequence
from contextlib import nullcontext
from dataclasses import replace

from repair_cli import options
from repair_cli.errors import operation
from repair_cli.evidence.design.job import Job
from repair_cli.evidence.design.open_design import open_design
from repair_cli.evidence.examination import NO_WEIGHTS, FileFaults, examine, file_faults, is_conclusive
from repair_cli.evidence.parity.restoring import open_protected
from repair_cli.evidence.structure.surplus import remove
from repair_cli.evidence.values.scan import Ignored
from repair_cli.formats.atomic import Staging
from repair_cli.formats.checkpoint import Checkpoint, open_checkpoint
from repair_cli.formats.containers import named_format, recognise
from repair_cli.formats.output import Destination, Draft, drafted
from repair_cli.formats.source import PathLike, located
from repair_cli.options import require, require_choice
from repair_cli.parallel import executor_for
from repair_cli.report import OWN_EVIDENCE, Evidence, Progress, Report, Status, TensorReport, silent, worst

ALONE = "without --design or --parity only the structure can be repaired, and the values are just scanned"


@operation
def repair(
    model: PathLike,
    output: PathLike | None = None,
    *,
    design: PathLike | None = None,
    parity: PathLike | None = None,
    in_place: bool = False,
    solver: str = "auto",
    init: PathLike | None = None,
    partial: bool = False,
    guess: bool = False,
    ignore: Iterable[str] = (),
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Progress = silent,
) -> Report:
    """Write `model` to `output` with its damaged values restored.

    Nothing is written unless every unit is proven, or `partial` asks for those that are.
    `guess` adds changes that are only likely; they are listed, and the result is `approximate`.
    Tensors that match a glob in `ignore` are exempt from what their values alone suggest.
    """
    require((output is None) == in_place, "give either -o OUT or --in-place")
    require(design is None or parity is None, "give either --design or --parity")
    require_choice("--solver", solver, options.SOLVERS)
    ignored = Ignored(ignore)
    if parity is not None:
        unused = init or partial or scheduler or solver != "auto"
        require(not unused, "--init, --partial, --solver and --scheduler go with --design, not with --parity")
        return _named(_by_parity(model, output, parity, ignored, jobs, progress), model, ignored)
    require(design or not (init or scheduler or solver != "auto"), "--init, --solver and --scheduler need --design")
    with (
        open_checkpoint(model) as damaged,
        nullcontext() if design is None else open_design(design, init) as opened,
        drafted(damaged, output, opened.paths if opened else ()) as draft,
        executor_for(jobs, scheduler) as executor,
    ):
        job = None
        if opened:
            job = Job(
                damaged,
                opened.design,
                lambda: opened.initial,
                damaged.label,
                draft,
                solver,
                partial,
                executor,
                progress,
                guess,
            )
        tensors = examine(damaged, job, ignored)
        faults = file_faults(damaged, tensors)
        status = worst([_status_of_files(faults, guess), *(tensor.status for tensor in tensors)])
        # Any output, partial or converted, lacks the surplus bytes, and would pass for a whole file.
        keep = status != Status.UNREPAIRABLE or (partial and _status_of_files(faults, guess) != Status.UNREPAIRABLE)
        notes = _mend_files(damaged, faults, tensors, draft) if keep else _refusal(faults, tensors, guess)
        identical = job.identical(draft if keep else damaged) if job else None
        if keep:
            draft.commit()
        notes = [*damaged.source.notes, *notes, *draft.notes]
    report = Report(
        status=status,
        bit_identical=identical,
        tensors=tensors,
        written=keep and (not in_place or draft.changed),
        notes=tuple(notes if job else [ALONE, *notes]),
        evidence=(*OWN_EVIDENCE, Evidence.DESIGN) if job else OWN_EVIDENCE,
        conclusive=is_conclusive(tensors, other_faults=bool(faults.notes)),
    )
    return _named(report, model, ignored)


def _named(report: Report, model: PathLike, ignored: Ignored) -> Report:
    return replace(report, path=os.fspath(model), notes=(*report.notes, *ignored.notes(report.tensors)))


def _status_of_files(faults: FileFaults, guess: bool) -> Status:
    if faults.hollow:
        return Status.UNREPAIRABLE
    if faults.end_in_doubt:
        return Status.APPROXIMATE if guess else Status.UNREPAIRABLE
    return Status.REPAIRED if faults.surpluses or faults.flaws else Status.INTACT


def _mend_files(model: Checkpoint, faults: FileFaults, tensors: Sequence[TensorReport], draft: Draft) -> list[str]:
    """The changes, in words. Committing the draft mends the flaws."""
    removals = [remove(surplus, model, tensors, draft) for surplus in faults.surpluses]
    return [*(f"mended: {flaw}" for flaw in faults.flaws), *removals]


def _refusal(faults: FileFaults, tensors: Sequence[TensorReport], guess: bool) -> list[str]:
    """Why nothing was written, and which options would write something."""
    if faults.hollow:
        return [NO_WEIGHTS, "nothing was written"]
    failed = [tensor for tensor in tensors if tensor.status == Status.UNREPAIRABLE]
    if faults.end_in_doubt and not guess:
        way_out = f"; {'--partial with ' * bool(failed)}--guess makes the likeliest change to the file, without proof"
    elif not any(tensor.conclusive for tensor in failed):
        way_out = ""
    elif any(tensor.units for tensor in tensors):
        way_out = "; --partial writes the units that can be proven"
    else:
        way_out = "; if those values are meant, --ignore GLOB exempts their tensors"
    return [*faults.notes, f"nothing was written{way_out}"]


def _by_parity(
    model: PathLike, output: PathLike | None, parity: PathLike, ignored: Ignored, jobs: int | None, progress: Progress
) -> Report:
    with (
        located(model) as source,
        open_protected(source, parity, ignored) as protected,
        Staging([protected.parity.path, *(protected.paths if output else ())]) as staging,
        executor_for(jobs) as executor,
    ):
        destination = Destination(staging, source, protected.paths[1:], output)
        report = protected.restore(destination, executor, progress)
        if report.status == Status.UNREPAIRABLE:
            return replace(report, notes=(*report.notes, "nothing was written"))
        if output and (wanted := named_format(output)):
            held = recognise(destination.copies.get(source.path, source.path), source.label)
            require(wanted == held, f"parity restores the model's own bytes, which are not {wanted}; rename {output}")
        destination.commit()
    return replace(report, written=bool(destination.copies), notes=(*source.notes, *report.notes, *staging.notes))
