"""Write parity for a model's bytes."""

import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path

from repair_cli.core.floats import Array
from repair_cli.errors import FileError, UnsupportedError, operation
from repair_cli.evidence.parity.file import Header, Member, seal
from repair_cli.evidence.parity.grid import Grid, sha256
from repair_cli.evidence.parity.reed_solomon import ReedSolomon
from repair_cli.evidence.values import found_when_protected
from repair_cli.formats.atomic import Staging
from repair_cli.formats.checkpoint import checkpoint_at, shard_paths
from repair_cli.formats.containers import recognise
from repair_cli.formats.source import PathLike, Source, located, weight_map
from repair_cli.options import require
from repair_cli.parallel import executor_for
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
        names = ["", *(path.relative_to(source.path.parent).as_posix() for path in paths[1:])]
        members = [Member(name, os.path.getsize(path)) for name, path in zip(names, paths, strict=True)]
        header = Header.sized(members, overhead / 100)
        data = header.data(paths)
        with Staging(paths) as staging, executor_for(jobs) as executor:
            parity = staging.reserve(output)
            checks, code = header.checks(parity), ReedSolomon(header.data_rows, header.check_rows)
            # Hashing is sequential, so it runs beside the encoding and not after it.
            with ThreadPoolExecutor(1) as beside:
                digests = (map if jobs == 1 else beside.map)(sha256, data.extents)
                with closing(executor.map(_encode, (code, data), header.stripes)) as encoded:
                    for columns, symbols in zip(header.stripes, encoded, strict=True):
                        checks.write(symbols, range(header.check_rows), columns)
                        progress("protecting", columns.stop, header.width)
                members = [replace(m, sha256=digest or b"") for m, digest in zip(members, digests, strict=True)]
            seal(parity, replace(header, members=tuple(members), samples=header.sample(paths)))
            size = parity.stat().st_size
            staging.commit()
    return ProtectReport(
        model_bytes=sum(member.size for member in members),
        parity_bytes=size,
        longest_run=2 * header.width * max(header.check_rows - 4, header.check_rows // 2 - 2, 0),
        notes=tuple(notes),
    )


def _encode(shared: tuple[ReedSolomon, Grid], columns: range) -> Array:
    code, data = shared
    return code.encode(data.read(columns))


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
