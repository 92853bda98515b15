"""The row space of the training inputs: the paper's method. `loop.py` is the one repair loop."""

from repair_cli.evidence.design.job import Job
from repair_cli.evidence.design.loop import mend
from repair_cli.evidence.design.open_design import open_design
from repair_cli.evidence.findings import Findings, by_name
from repair_cli.evidence.kind import EvidenceKind
from repair_cli.evidence.subject import Subject
from repair_cli.report import Evidence

AS_PROTECTED = "nothing has changed since `protect`: the model was damaged before that, or the design does not fit it"


class DesignEvidence(EvidenceKind):
    name = Evidence.DESIGN

    def applies(self, subject: Subject, so_far: Findings) -> bool:
        return subject.request.design is not None and not so_far.bytes_differ

    def examine(self, subject: Subject, so_far: Findings) -> Findings:
        return _run_the_loop(subject, so_far, writing=False)

    def restore(self, subject: Subject, so_far: Findings) -> Findings:
        return _run_the_loop(subject, so_far, writing=True)


def _run_the_loop(subject: Subject, so_far: Findings, writing: bool) -> Findings:
    request, model = subject.request, subject.model
    assert request.design is not None
    with open_design(request.design, request.init) as opened:
        subject.keep_safe(opened.paths)
        job = Job(
            model,
            opened.design,
            lambda: opened.initial,
            label=model.label,
            sink=subject.draft if writing else None,
            solver=request.solver,
            partial=request.partial,
            guess=request.guess,
            executor=subject.executor,
            progress=request.progress,
        )
        tensors = mend(job)
    identical = job.identical(model)
    if so_far.bytes_recorded and identical is not False:
        # Matching parity vouches for the tensors outside the layers. It cannot overrule the design on the
        # others, since the model may have been damaged before it was protected.
        tensors = tuple(tensor for tensor in tensors if tensor.units)
    unexplained = so_far.bytes_recorded and not all(tensor.conclusive for tensor in tensors)
    return Findings(
        tensors=by_name(tensors),
        notes=(AS_PROTECTED,) if unexplained else (),
        identical=identical,
        identical_once_restored=job.identical(job.sink) if job.sink else identical,
        can_restore=True,
    )
