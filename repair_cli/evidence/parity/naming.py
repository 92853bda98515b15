"""The name of a parity file, and that of a restored model."""

import os
from pathlib import Path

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


def require_fitting_name(subject: Subject, restored: Path, own_name: str) -> None:
    """Parity converts nothing."""
    output = subject.request.output
    if output and (wanted := named_format(output)) and wanted != named_format(own_name):
        held = recognise(restored, subject.source.label)
        require(wanted == held, f"parity restores the model's own bytes, which are not {wanted}; rename {output}")
