"""Tensors that no row space restores. A digest judges them, and the frozen ones come back from the initial weights."""

import hashlib

from repair_cli.core.floats import cast, differs, is_weight_type
from repair_cli.evidence.damaged_values import DamagedValues
from repair_cli.evidence.design import explanations
from repair_cli.evidence.design.context import RepairContext
from repair_cli.evidence.design.file import Fingerprint
from repair_cli.formats.tensors import Store, WritableStore, as_bytes
from repair_cli.report import Status, TensorReport


def judge_by_digest(context: RepairContext, name: str) -> TensorReport:
    """Judge a tensor by its digest, and stage its initial values if it was frozen."""
    if name in context.unchanged:
        return TensorReport(name=name, status=Status.INTACT)
    record = context.design.fingerprints.get(name)
    if record is None:
        return TensorReport(name=name, status=Status.UNCHECKED)
    if context.initial and (report := _restore_frozen(context.model, context.initial, name, record, context.sink)):
        return report
    note = context.model.loss(name) or explanations.UNCOVERED
    return TensorReport(name=name, status=Status.UNREPAIRABLE, damaged_values=1, note=note)


def _restore_frozen(
    model: Store, initial: Store, name: str, record: Fingerprint, sink: WritableStore | None
) -> TensorReport | None:
    """Copy back a tensor that training never changed, if its digest confirms that."""
    tensor, source = model.tensors[name], initial.tensors.get(name)
    if not source or source.shape != tensor.shape or source.missing:
        return None
    if source.dtype != tensor.dtype and not (is_weight_type(source.dtype) and is_weight_type(tensor.dtype)):
        return None
    digest = hashlib.sha256()
    for index in tensor.pieces():
        digest.update(as_bytes(cast(initial.read(name, index), tensor.dtype)).data)
    if digest.hexdigest() != record.sha256:
        return None
    damaged = DamagedValues(tensor)
    for index in tensor.pieces():
        original = cast(initial.read(name, index), tensor.dtype)
        damaged.add(index, differs(original, model.read(name, index)))
        if sink:
            sink.write(name, index, original)
    return damaged.report(Status.REPAIRED, "frozen: its initial values are the original", tolerance=0.0)
