"""Encode the covered files, and write the parity file."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np

from repair_cli.core.floats import Array
from repair_cli.errors import FileError, listing
from repair_cli.evidence.parity.blocks import ANCHOR, Scan, block_size_for, scan_files
from repair_cli.evidence.parity.coverage import Coverage
from repair_cli.evidence.parity.file import Layout, seal, table_of
from repair_cli.evidence.parity.geometry import Geometry
from repair_cli.evidence.parity.manifest import Manifest, Member
from repair_cli.evidence.parity.reed_solomon import ReedSolomon
from repair_cli.evidence.parity.stream import Piece, Stream
from repair_cli.parallel import Executor
from repair_cli.report import Progress


def write_parity(
    target: Path,
    coverage: Coverage,
    *,
    overhead: float,
    notes: Callable[[], list[str]],
    executor: Executor,
    progress: Progress,
) -> Manifest:
    """`notes` is called once the files are hashed, so that it can be at work meanwhile."""
    paths = list(coverage.files.values())
    before = list(map(_stamp, paths))
    block = block_size_for(sum(size for size, _ in before))
    scans = scan_files(paths, block, executor, progress)
    manifest = _described(coverage, scans, block, notes())
    metadata = Layout.of(manifest, len(manifest.pack())).metadata_size
    manifest = replace(manifest, geometry=Geometry.sized(manifest.size, overhead, metadata))
    _write_checks(target, manifest, paths, executor, progress)
    seal(target, manifest, b"".join(table_of(scan.hashes, scan.anchors) for scan in scans), executor)
    if changed := [str(path) for path, stamp in zip(paths, before, strict=True) if _stamp(path) != stamp]:
        raise FileError(f"{listing(changed, most=3)} changed while it was read; run `protect` once it is at rest")
    return manifest


def _described(coverage: Coverage, scans: list[Scan], block: int, notes: list[str]) -> Manifest:
    """All but the geometry, which gets the room that the rest leaves."""
    numbers = {scan.path: number for number, scan in enumerate(scans)}
    members = (
        Member(name, scan.size, scan.digest, _tail(scan)) for name, scan in zip(coverage.files, scans, strict=True)
    )
    return Manifest(
        geometry=Geometry(0, 0, 0),
        block=block,
        scope=coverage.scope,
        members=tuple(members),
        models={prefix: numbers[saved.source.path] for prefix, saved in coverage.models.items()},
        notes=tuple(notes),
    )


def _tail(scan: Scan) -> bytes:
    with open(scan.path, "rb", buffering=0) as file:
        file.seek(max(scan.size - ANCHOR, 0))
        return file.read(ANCHOR)


def _write_checks(target: Path, manifest: Manifest, paths: list[Path], executor: Executor, progress: Progress) -> None:
    geometry, starts = manifest.geometry, manifest.starts
    data = Stream(Piece(starts[number], starts[number + 1], path, 0) for number, path in enumerate(paths))
    checks = Layout.of(manifest, len(manifest.pack())).checks_in(target)
    shared = ReedSolomon(geometry.data_rows, geometry.check_rows), data, geometry.width
    with closing(executor.map(_encode, shared, geometry.stripes)) as encoded:
        for columns, symbols in zip(geometry.stripes, encoded, strict=True):
            checks.write_columns(symbols, np.arange(geometry.check_rows), geometry.width, columns)
            progress("protecting", columns.stop, geometry.width)


def _encode(shared: tuple[ReedSolomon, Stream, int], columns: range) -> Array:
    code, data, width = shared
    return code.encode(data.read_columns(code.data_rows, width, columns))


def _stamp(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns
