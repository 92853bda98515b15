"""Repair a model from its design or its parity."""

from dataclasses import replace

from repair_cli import options
from repair_cli.formats.atomic import Staging
from repair_cli.formats.checkpoint import open_checkpoint
from repair_cli.formats.output import Destination, drafted, named_format
from repair_cli.formats.recognise import recognise
from repair_cli.formats.source import PathLike, located
from repair_cli.options import require, require_choice
from repair_cli.parallel import executor_for
from repair_cli.report import Progress, Report, Status, silent, worst
from repair_cli.workflows.guard import operation
from repair_cli.workflows.job import Job
from repair_cli.workflows.mend import mend
from repair_cli.workflows.open_design import open_design
from repair_cli.workflows.parity import open_protected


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
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Progress = silent,
) -> Report:
    """Write `model` to `output` with its damaged values restored.

    Nothing is written unless every unit is proven, or `partial` asks for those that are.
    """
    require((output is None) == in_place, "give either -o OUT or --in-place")
    require((design is None) != (parity is None), "give either --design or --parity")
    require_choice("--solver", solver, options.SOLVERS)
    if parity is not None:
        unused = init or partial or scheduler or solver != "auto"
        require(not unused, "--init, --partial, --solver and --scheduler go with --design, not with --parity")
        return _by_parity(model, output, parity, jobs, progress)
    assert design is not None
    with (
        open_checkpoint(model) as damaged,
        open_design(design, init) as opened,
        drafted(damaged, output, opened.paths) as draft,
        executor_for(jobs, scheduler) as executor,
    ):
        job = Job(
            damaged, opened.design, lambda: opened.initial, damaged.label, draft, solver, partial, executor, progress
        )
        tensors = mend(job)
        status = worst([Status.REPAIRED if damaged.trailing else Status.INTACT, *(t.status for t in tensors)])
        keep = partial or status != Status.UNREPAIRABLE
        identical = job.identical(draft if keep else damaged)
        if keep:
            draft.commit()
    notes = [f"{damaged.trailing:,} trailing bytes were dropped"] if damaged.trailing and keep else []
    if not keep:
        notes.append("nothing was written; --partial writes the units that can be proven")
    written = keep and (not in_place or draft.changed)
    return Report(status=status, bit_identical=identical, tensors=tensors, written=written, notes=tuple(notes))


def _by_parity(
    model: PathLike, output: PathLike | None, parity: PathLike, jobs: int | None, progress: Progress
) -> Report:
    with (
        located(model) as source,
        open_protected(source, parity) as protected,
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
    return replace(report, written=bool(destination.copies))
