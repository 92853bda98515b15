"""What can be said of a tensor without a row space."""

import hashlib

import numpy as np

from repair_cli.core.floats import Array, cast, differs, is_extension, is_weight_type
from repair_cli.formats.design_file import Fingerprint
from repair_cli.formats.tensors import Index, Store, Tensor, WritableStore, as_bytes
from repair_cli.report import POSITIONS_LISTED, Status, TensorReport


class Findings:
    """The damaged values of one tensor, gathered piece by piece."""

    def __init__(self, tensor: Tensor) -> None:
        self.tensor = tensor
        self.count = 0
        self.positions: list[tuple[int, ...]] = []

    def add(self, index: Index, damaged: Array) -> None:
        self.count += int(np.count_nonzero(damaged))
        if (room := POSITIONS_LISTED - len(self.positions)) and damaged.any():
            corner = [span.start for span in self.tensor.bounds(index)]
            self.positions += map(tuple, (np.argwhere(damaged)[:room] + corner).tolist())

    def report(self, status: Status, note: str = "", tolerance: float | None = None) -> TensorReport:
        return TensorReport(
            name=self.tensor.name,
            status=status,
            damaged_values=self.count,
            positions=tuple(self.positions),
            tolerance=tolerance,
            note=note,
        )


def scan(model: Store, name: str) -> TensorReport:
    """Look for missing bytes, NaN, Inf and a wholly zero matrix: all that shows without any reference."""
    tensor = model.tensors[name]
    findings = Findings(tensor)
    if tensor.missing:
        findings.count = -(-tensor.missing // tensor.dtype.itemsize)
        return findings.report(Status.UNREPAIRABLE, model.loss(name) or "")
    floating = tensor.dtype.kind in "fc" or is_extension(tensor.dtype)
    zero = floating and tensor.size > 1 and len(tensor.shape) > 1
    for index in tensor.pieces():
        values = model.read(name, index)
        if floating:
            with np.errstate(invalid="ignore"):
                findings.add(index, ~np.isfinite(values))
                zero = zero and not values.any()
    if zero:
        findings.count = tensor.size
    if findings.count or model.loss(name):
        cause = "the whole matrix is zero" if zero else "NaN or Inf that no digest or reference vouches for"
        return findings.report(Status.UNREPAIRABLE, model.loss(name) or cause)
    return findings.report(Status.UNCHECKED)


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
    findings = Findings(tensor)
    for index in tensor.pieces():
        original = cast(initial.read(name, index), tensor.dtype)
        findings.add(index, differs(original, model.read(name, index)))
        if sink:
            sink.write(name, index, original)
    return findings.report(Status.REPAIRED, "frozen: its initial values are the original", tolerance=0.0)
