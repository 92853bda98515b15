"""Encode a model's files, and write the parity file."""

import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from repair_cli.core.floats import Array
from repair_cli.evidence.parity.file import Header, Member, seal
from repair_cli.evidence.parity.grid import Grid, sha256
from repair_cli.evidence.parity.reed_solomon import ReedSolomon
from repair_cli.parallel import executor_for
from repair_cli.report import Progress


def header_for(paths: list[Path], overhead: float) -> Header:
    """The code for a model's file and then its shards, with parity of `overhead` times their size."""
    names = ["", *(path.relative_to(paths[0].parent).as_posix() for path in paths[1:])]
    members = [Member(name, os.path.getsize(path)) for name, path in zip(names, paths, strict=True)]
    return Header.sized(members, overhead)


def write_parity(parity: Path, header: Header, paths: list[Path], *, jobs: int | None, progress: Progress) -> None:
    data, checks = header.data(paths), header.checks(parity)
    code = ReedSolomon(header.data_rows, header.check_rows)
    # Hashing is sequential, so it runs beside the encoding and not after it.
    with executor_for(jobs) as executor, ThreadPoolExecutor(1) as beside:
        digests = (map if jobs == 1 else beside.map)(sha256, data.extents)
        with closing(executor.map(_encode, (code, data), header.stripes)) as encoded:
            for columns, symbols in zip(header.stripes, encoded, strict=True):
                checks.write(symbols, range(header.check_rows), columns)
                progress("protecting", columns.stop, header.width)
        members = [replace(m, sha256=digest or b"") for m, digest in zip(header.members, digests, strict=True)]
    seal(parity, replace(header, members=tuple(members), samples=header.sample(paths)))


def longest_run(header: Header) -> int:
    """The most damaged bytes in a row that are sure to be repaired."""
    return 2 * header.width * max(header.check_rows - 4, header.check_rows // 2 - 2, 0)


def _encode(shared: tuple[ReedSolomon, Grid], columns: range) -> Array:
    code, data = shared
    return code.encode(data.read(columns))
