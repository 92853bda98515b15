"""Write parity for the bytes of a file, a model or a folder."""

import os
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from repair_cli.errors import UsageError, operation
from repair_cli.evidence.parity.coverage import covered
from repair_cli.evidence.parity.naming import default_name
from repair_cli.evidence.parity.writing import write_parity
from repair_cli.evidence.values import found_when_protected
from repair_cli.formats.atomic import Staging
from repair_cli.formats.checkpoint import Checkpoint
from repair_cli.formats.source import STREAM, PathLike
from repair_cli.options import require
from repair_cli.parallel import executor_for
from repair_cli.report import Progress, ProtectReport, silent


@operation
def protect(
    model: PathLike,
    output: PathLike | None = None,
    *,
    overhead: float = 5.0,
    jobs: int | None = None,
    progress: Progress = silent,
) -> ProtectReport:
    """Write a parity file of `overhead` percent of the size of `model`, by default to its name with `.parity` added.

    `model` is any file, a model with its shards or parts, or a folder.
    """
    require(1 <= overhead <= 100, f"--overhead is a percentage from 1 to 100, not {overhead}")
    if (output := default_name(model) if output is None else output) is None:
        raise UsageError(f"{model} has no name to give to its parity; name that with -o")
    with covered(model, output) as coverage, Staging(coverage.files.values()) as staging:
        coverage.require_sound()
        parity = staging.reserve(output)
        with executor_for(jobs) as executor, ThreadPoolExecutor(1) as beside:
            # The scan is sequential, so it runs beside the hashing.
            scan = partial(coverage.scanned, _suspect_values)
            notes = beside.submit(scan).result if executor.submit else scan
            manifest = write_parity(
                parity, coverage, overhead=overhead / 100, notes=notes, executor=executor, progress=progress
            )
        size = parity.stat().st_size
        staging.commit()
    return ProtectReport(
        model_bytes=manifest.size,
        parity_bytes=size,
        longest_run=min(manifest.geometry.longest_run, manifest.size),
        notes=(*coverage.remarks, *manifest.notes),
        files=tuple(STREAM if coverage.source.piped else str(path) for path in coverage.files.values()),
        output=os.fspath(output),
    )


def _suspect_values(model: Checkpoint) -> list[str]:
    return found_when_protected(model, model.tensors)
