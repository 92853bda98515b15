"""The name of a parity file, and that of a restored model."""

import os
from dataclasses import replace
from pathlib import Path

from repair_cli.evidence.request import Request
from repair_cli.evidence.subject import Subject
from repair_cli.formats.containers import named_format, recognise
from repair_cli.formats.source import STREAM, PathLike, descriptor_named
from repair_cli.options import require

SUFFIX = ".parity"


def default_name(given: PathLike) -> Path | None:
    """Beside the file or the folder. A pipe has none."""
    name, path = os.fspath(given), Path(given)
    if name == STREAM or descriptor_named(name) is not None or path.is_fifo():
        return None
    path = Path(os.path.abspath(path)) if path.name in ("", "..") else path
    return path.with_name(path.name + SUFFIX) if path.name else None


def with_default_parity(request: Request) -> Request:
    """Given no other record of the model, take the parity that lies beside it."""
    if any(given is not None for given in (request.design, request.inputs, request.parity, request.reference)):
        return request
    beside = default_name(request.model)
    return replace(request, parity=beside, parity_by_default=True) if beside and os.path.isfile(beside) else request


def require_fitting_name(subject: Subject, restored: Path, own_name: str) -> None:
    """Parity converts nothing."""
    output = subject.request.output
    if output and (wanted := named_format(output)) and wanted != named_format(own_name):
        held = recognise(restored, subject.source.label)
        require(wanted == held, f"parity restores the model's own bytes, which are not {wanted}; rename {output}")
