"""Tensors that training never changed come back from the initial checkpoint."""

import hashlib

from repair_cli.core.floats import cast, differs, is_weight_type
from repair_cli.evidence.damaged_values import DamagedValues
from repair_cli.evidence.design.file import Fingerprint
from repair_cli.formats.tensors import Store, WritableStore, as_bytes
from repair_cli.report import Status, TensorReport


def restore(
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
