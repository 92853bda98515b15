"""The row space of the training inputs: the paper's method.

A damaged model meets these modules in this order:

    loading      the design (`file`) and the initial weights (`initial`), which go into one `context`
    discovery    the layers, among the `candidates`, if the design names none
    loop         each layer in turn, read as rows of units (`view`), on its inputs (`features`)
    layer        the steps for one layer, which pass on the types in `results`:
      survey       how it was trained (`decay`, `drift`, `bias`)
      decoding     all its `blocks`, counted in a `summary`
      assumptions  whether the changes could come from a wrong design or a shifted file
      reduction    a second try, without the weights that nothing can check
      guessing     what --guess does where the design does not explain it
      frozen       what the digests say of the tensors that were not decoded
      reports      with the words of a refusal from `diagnosis` and `explanations`
    outputs      the inputs of the next layer

Designs are made in `from_training`, `from_inputs`, `hardening` and `calibration`.
`repairability` predicts what they can do.
"""

import os
from contextlib import AbstractContextManager
from dataclasses import replace

from repair_cli.errors import UsageError
from repair_cli.evidence.design.context import RepairContext
from repair_cli.evidence.design.discovery import discover
from repair_cli.evidence.design.explanations import offers_a_guess, offers_another_try
from repair_cli.evidence.design.loading import LoadedDesign, design_on_the_spot, load_design
from repair_cli.evidence.design.loop import repair_model
from repair_cli.evidence.findings import Findings, by_name
from repair_cli.evidence.kind import EvidenceKind
from repair_cli.evidence.subject import Subject
from repair_cli.formats.checkpoint import Checkpoint
from repair_cli.report import DataReport, Evidence

AS_PROTECTED = "nothing has changed since `protect`: the model was damaged before that, or the design does not fit it"


class DesignEvidence(EvidenceKind):
    name = Evidence.DESIGN

    def applies(self, subject: Subject, so_far: Findings) -> bool:
        return subject.request.has_design and not so_far.bytes_differ

    def examine(self, subject: Subject, so_far: Findings) -> Findings:
        return _run_the_loop(subject, so_far, writing=False)

    def restore(self, subject: Subject, so_far: Findings) -> Findings:
        return _run_the_loop(subject, so_far, writing=True)


def _run_the_loop(subject: Subject, so_far: Findings, writing: bool) -> Findings:
    request, model = subject.request, subject.model
    with _loaded(subject) as loaded:
        subject.keep_safe(loaded.paths)
        _require_another_start(loaded, model)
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
        notes = _as_read(loaded.data)
        if not loaded.design.layers:
            found = discover(context)
            context = replace(context, design=found.design, known_features=found.features, known_plans=found.plans)
            notes = (*notes, *found.notes)
        tensors = repair_model(context)
    identical = context.identical(model)
    if so_far.bytes_recorded and identical is not False:
        # Matching parity vouches for the tensors outside the layers. It cannot overrule the design on the
        # others, since the model may have been damaged before it was protected.
        tensors = tuple(tensor for tensor in tensors if tensor.units)
    unexplained = so_far.bytes_recorded and not all(tensor.conclusive for tensor in tensors)
    return Findings(
        tensors=by_name(tensors),
        notes=(*notes, AS_PROTECTED) if unexplained else notes,
        identical=identical,
        identical_once_restored=context.identical(context.sink) if context.sink else identical,
        can_restore=True,
        guessable=frozenset(tensor.name for tensor in tensors if offers_a_guess(tensor.note)),
        has_untried=any(offers_another_try(tensor.note) for tensor in tensors),
    )


def _loaded(subject: Subject) -> AbstractContextManager[LoadedDesign]:
    request = subject.request
    if request.inputs is not None:
        return design_on_the_spot(request.inputs, request.reading, request.init, subject.model)
    assert request.design is not None
    return load_design(request.design, request.init)


def _require_another_start(loaded: LoadedDesign, model: Checkpoint) -> None:
    """Any model, however damaged, is a codeword of a design that starts from that very model."""
    if loaded.init and os.path.exists(loaded.init) and os.path.samefile(loaded.init, model.source.path):
        raise UsageError(f"{model.label} is also given as its own initial weights; give those that training began with")


def _as_read(data: DataReport | None) -> tuple[str, ...]:
    if data is None:
        return ()
    labels = f", with {data.labels} left out as labels" if data.labels else ""
    return (f"read {data.path}: {data.samples:,} samples x {data.features:,} features{labels}", *data.notes)
