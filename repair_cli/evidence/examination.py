"""What `verify` and `repair` both find out about a model, with or without a design."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from repair_cli.evidence.design.job import Job
from repair_cli.evidence.design.loop import mend
from repair_cli.evidence.structure.surplus import Surplus, surpluses
from repair_cli.evidence.values.scan import Ignored, file_name, scan
from repair_cli.formats.checkpoint import Checkpoint
from repair_cli.report import Status, TensorReport

NO_WEIGHTS = "it holds no weights: there is no tensor, or every one is empty; save or fetch the model again"


@dataclass(frozen=True)
class FileFaults:
    """What is wrong with a model's files, and not with any one tensor."""

    surpluses: tuple[Surplus, ...]
    flaws: tuple[str, ...]
    hollow: bool  # the model holds no weights

    @property
    def end_in_doubt(self) -> bool:
        return any(surplus.doubtful for surplus in self.surpluses)

    @property
    def notes(self) -> list[str]:
        return [*([NO_WEIGHTS] if self.hollow else []), *self.flaws, *(surplus.finding for surplus in self.surpluses)]


def file_faults(model: Checkpoint, tensors: Iterable[TensorReport] = ()) -> FileFaults:
    """`tensors` says what a repair makes of them, if that is known."""
    return FileFaults(
        surpluses=tuple(surpluses(model, tensors)),
        flaws=tuple(model.flaws),
        hollow=not any(tensor.size for tensor in model.tensors.values()),
    )


def examine(model: Checkpoint, job: Job | None, ignored: Ignored) -> tuple[TensorReport, ...]:
    """Each tensor as a repair leaves it. Without a `job` they are only scanned."""
    found: Iterable[TensorReport] = mend(job) if job else (scan(model, name) for name in model.tensors)
    digests = job.design.fingerprints if job else {}
    tensors = []
    for tensor in found:
        if tensor.name in digests:
            tensor = replace(tensor, conclusive=True)
        elif not tensor.units:
            tensor = ignored.exempt(tensor, model)
        tensors.append(replace(tensor, file=file_name(model.source, model.homes[tensor.name])))
    return tuple(tensors)


def is_conclusive(tensors: Iterable[TensorReport], other_faults: bool) -> bool:
    """False if all that is wrong is layers that the design does not explain."""
    wrong = [t for t in tensors if t.status in (Status.REPAIRED, Status.DAMAGED, Status.UNREPAIRABLE)]
    return other_faults or not wrong or any(tensor.conclusive for tensor in wrong)
