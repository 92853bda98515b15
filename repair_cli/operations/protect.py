"""Write parity for a model's bytes."""

from contextlib import suppress
from pathlib import Path

from repair_cli.errors import FileError, UnsupportedError, operation
from repair_cli.evidence.parity.writing import header_for, longest_run, write_parity
from repair_cli.evidence.values import found_when_protected
from repair_cli.formats.atomic import Staging
from repair_cli.formats.checkpoint import checkpoint_at, shard_paths
from repair_cli.formats.containers import recognise
from repair_cli.formats.source import PathLike, Source, located, weight_map
from repair_cli.options import require
from repair_cli.report import Progress, ProtectReport, silent


@operation
def protect(
    model: PathLike, output: PathLike, *, overhead: float = 5.0, jobs: int | None = None, progress: Progress = silent
) -> ProtectReport:
    """Write a parity file of `overhead` percent of the model's size."""
    require(1 <= overhead <= 100, f"--overhead is a percentage from 1 to 100, not {overhead}")
    with located(model) as source:
        notes = _inspected(source)
        paths = [source.path, *_shards(source)]
        header = header_for(paths, overhead / 100)
        with Staging(paths) as staging:
            parity = staging.reserve(output)
            write_parity(parity, header, paths, jobs=jobs, progress=progress)
            size = parity.stat().st_size
            staging.commit()
    return ProtectReport(
        model_bytes=sum(member.size for member in header.members),
        parity_bytes=size,
        longest_run=longest_run(header),
        notes=tuple(notes),
    )


def _inspected(source: Source) -> list[str]:
    """Parity would preserve damage faithfully. Refuse what is certainly damage, and give notes on what may be."""
    with suppress(UnsupportedError), checkpoint_at(source) as checkpoint:
        checkpoint.require_whole()
        if checkpoint.trailing:
            raise FileError(
                f"{source.label} has {checkpoint.trailing:,} trailing bytes; repair it before protecting it"
            )
        if checkpoint.flaws:
            raise FileError(f"{source.label} is damaged ({checkpoint.flaws[0]}); repair it before protecting it")
        return found_when_protected(checkpoint, checkpoint.tensors)
    return []


def _shards(source: Source) -> list[Path]:
    return shard_paths(source, weight_map(source)) if recognise(source.path, source.label) == "index" else []
