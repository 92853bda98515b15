"""Repair a model from its design or its parity."""

from repair_cli import options
from repair_cli.executors import executor_for
from repair_cli.formats.checkpoint import open_checkpoint
from repair_cli.formats.output import drafted
from repair_cli.formats.source import PathLike
from repair_cli.options import require, require_choice
from repair_cli.report import Progress, Report, Status, silent, worst
from repair_cli.workflows.guard import operation
from repair_cli.workflows.job import Job
from repair_cli.workflows.mend import mend
from repair_cli.workflows.open_design import open_design


@operation
def repair(
    model: PathLike,
    output: PathLike | None = None,
    *,
    design: PathLike | None = None,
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
    require(design is not None, "give --design")
    require_choice("--solver", solver, options.SOLVERS)
    assert design is not None
    with (
        open_checkpoint(model) as damaged,
        open_design(design, init) as opened,
        drafted(damaged, output, opened.paths) as draft,
        executor_for(jobs, scheduler) as executor,
    ):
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
    return Report(
        status=status, bit_identical=identical, tensors=tensors, written=written, notes=tuple(notes)
    )
