"""The row space of the training inputs: the paper's method.

A damaged model meets these modules in this order:

    loading      the design (`file`) and the initial weights (`initial`), which go into one `context`
    loop         each layer in turn, read as rows of units (`view`), on its inputs (`features`)
    layer        the steps for one layer, which pass on the types in `results`:
      survey       how it was trained (`decay`, `drift`, `bias`)
      decoding     all its `blocks`, counted in a `summary`
      assumptions  whether the changes could come from a wrong design or a shifted file
      frozen       what the digests say of the tensors that were not decoded
      reports      with the words of a refusal from `diagnosis` and `explanations`
    outputs      the inputs of the next layer

Designs are made in `from_training` and `calibration`, and `repairability` predicts what they can do.
"""

from repair_cli.evidence.design.context import RepairContext
from repair_cli.evidence.design.loading import load_design
from repair_cli.evidence.design.loop import repair_model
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
    with load_design(request.design, request.init) as loaded:
        subject.keep_safe(loaded.paths)
        context = RepairContext(
            model=model,
            design=loaded.design,
            open_initial=lambda: loaded.initial,
            label=model.label,
            sink=subject.draft if writing else None,
            solver=request.solver,
            partial=request.partial,
            guess=request.guess,
            executor=subject.executor,
            progress=request.progress,
        )
        tensors = repair_model(context)
    identical = context.identical(model)
    if so_far.bytes_recorded and identical is not False:
        # Matching parity vouches for the tensors outside the layers. It cannot overrule the design on the
        # others, since the model may have been damaged before it was protected.
        tensors = tuple(tensor for tensor in tensors if tensor.units)
    unexplained = so_far.bytes_recorded and not all(tensor.conclusive for tensor in tensors)
    return Findings(
        tensors=by_name(tensors),
        notes=(AS_PROTECTED,) if unexplained else (),
        identical=identical,
        identical_once_restored=context.identical(context.sink) if context.sink else identical,
        can_restore=True,
    )
