"""What can be said of a tensor without a row space."""

import hashlib
from collections.abc import Iterable
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np

from repair_cli.core.floats import Array, cast, differs, is_extension, is_weight_type, widen
from repair_cli.errors import listing
from repair_cli.evidence.design.file import Fingerprint
from repair_cli.evidence.values.conventions import is_mask, why_zero
from repair_cli.formats.source import STREAM, Source
from repair_cli.formats.tensors import Index, Store, Tensor, WritableStore, as_bytes
from repair_cli.report import POSITIONS_LISTED, Status, TensorReport

ZERO = "the whole matrix is zero"
NOT_FINITE = "NaN or Inf that no digest or reference vouches for"
MASK = "holds -Inf in the pattern of a mask, which is taken to be meant"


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


class Ignored:
    """The tensors that `--ignore` exempts from what their values alone suggest."""

    def __init__(self, globs: str | Iterable[str] = ()) -> None:
        self._globs = (globs,) if isinstance(globs, str) else tuple(globs)

    def __contains__(self, name: str) -> bool:
        return any(_matches(name, glob) for glob in self._globs)

    def exempt(self, scanned: TensorReport, model: Store) -> TensorReport:
        """Bytes that are missing or unreadable are no matter of opinion, and stay damage."""
        name = scanned.name
        if scanned.status != Status.UNREPAIRABLE or name not in self or model.loss(name):
            return scanned
        return TensorReport(name=name, status=Status.UNCHECKED, note=f"ignored: {scanned.note}")

    def notes(self, tensors: Iterable[TensorReport]) -> list[str]:
        names = [tensor.name for tensor in tensors]
        idle = (glob for glob in self._globs if names and not any(_matches(name, glob) for name in names))
        return [f"--ignore {glob} matches no tensor" for glob in idle]


def _matches(name: str, glob: str) -> bool:
    return name == glob or fnmatchcase(name, glob)


def file_name(source: Source, path: Path) -> str:
    """One of a model's files, as reports give it."""
    return STREAM if source.piped else str(path)


def scan(model: Store, name: str) -> TensorReport:
    """Look for missing bytes, NaN, Inf and a wholly zero matrix: all that shows without any reference."""
    tensor = model.tensors[name]
    findings = Findings(tensor)
    if tensor.missing:
        findings.count = -(-tensor.missing // tensor.dtype.itemsize)
        return findings.report(Status.UNREPAIRABLE, model.loss(name) or "")
    floating = tensor.dtype.kind in "fc" or is_extension(tensor.dtype)
    zero = floating and tensor.size > 1 and len(tensor.shape) > 1
    only_minus_inf = tensor.dtype.kind != "c"
    for index in tensor.pieces():
        values = model.read(name, index)
        if floating:
            with np.errstate(invalid="ignore"):
                not_finite = ~np.isfinite(values)
                findings.add(index, not_finite)
                zero = zero and not values.any()
                if only_minus_inf and findings.count:
                    only_minus_inf = bool((widen(values[not_finite]) == -np.inf).all())
    if loss := model.loss(name):
        return findings.report(Status.UNREPAIRABLE, loss)
    if zero:
        if convention := why_zero(model, name):
            return findings.report(Status.UNCHECKED, convention)
        findings.count = tensor.size
        return findings.report(Status.UNREPAIRABLE, ZERO)
    if not findings.count:
        return findings.report(Status.UNCHECKED)
    if only_minus_inf and is_mask(model, name):
        return TensorReport(name=name, status=Status.UNCHECKED, note=MASK)
    return findings.report(Status.UNREPAIRABLE, NOT_FINITE)


def found_when_protected(model: Store, ignored: Ignored) -> list[str]:
    """Notes on what looks damaged in a model whose bytes are those that parity preserves."""
    scanned = [scan(model, name) for name in model.tensors if name not in ignored]
    suspect = [report for report in scanned if report.status == Status.UNREPAIRABLE]
    hollow = not any(tensor.size for tensor in model.tensors.values())
    notes = ["the file held no weights when it was protected"] if hollow else []
    for cause in dict.fromkeys(report.note for report in suspect):
        state = {NOT_FINITE: "held NaN or Inf", ZERO: "held only zeros"}.get(cause, f"was damaged ({cause})")
        names = listing((report.name for report in suspect if report.note == cause), most=3)
        notes.append(f"{names} {state} when it was protected; parity preserves that, and cannot undo it")
    return notes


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
