"""Restore a model's bytes from its parity."""

import os
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from repair_cli.core.floats import Array
from repair_cli.errors import FileError, MismatchError
from repair_cli.evidence.parity.reed_solomon import ReedSolomon
from repair_cli.evidence.parity.shortfall import FEW_SHARED, FEWEST_TELLING
from repair_cli.evidence.parity.version1.file import Header
from repair_cli.evidence.parity.version1.grid import Grid, sha256
from repair_cli.formats.checkpoint import checkpoint_at
from repair_cli.formats.destination import Destination
from repair_cli.formats.source import Source
from repair_cli.formats.unusable import require_not_placeholder
from repair_cli.parallel import Executor
from repair_cli.report import Progress


@dataclass(frozen=True)
class Protected:
    """A model, which may be too damaged to open, and its parity."""

    source: Source
    parity: Source
    header: Header
    sound: bool  # the parity file is

    @property
    def paths(self) -> list[Path]:
        return [self.source.path, *(self.source.path.parent / member.name for member in self.header.members[1:])]

    def restore(self, destination: Destination, executor: Executor, progress: Progress) -> list[Path] | None:
        """Stage whatever files must change. Returns where each file is with its recorded SHA-256, if all can be."""
        progress("checking", 0, 1)
        as_recorded = self._as_recorded(self.paths, executor)
        if not (changed := [path for path, same in zip(self.paths, as_recorded, strict=True) if not same]):
            return self.paths
        require_not_placeholder(self.source.path, self.source.label)
        restored = self._corrected(changed, destination, executor, progress)
        if restored is None:
            self._require_same_model()
        return restored

    def _as_recorded(self, paths: Sequence[Path], executor: Executor) -> list[bool]:
        sizes = [path.exists() and path.stat().st_size for path in paths]
        digests = executor.map(lambda _, extent: sha256(extent), None, self.header.data(paths).extents)
        return [
            (size, digest) == (m.size, m.sha256)
            for size, digest, m in zip(sizes, digests, self.header.members, strict=True)
        ]

    def _corrected(
        self, changed: Sequence[Path], destination: Destination, executor: Executor, progress: Progress
    ) -> list[Path] | None:
        header = self.header
        shared = (
            ReedSolomon(header.data_rows, header.check_rows),
            header.data(self.paths),
            header.checks(self.parity.path),
        )
        result: list[Path] = []
        with closing(executor.map(_correct, shared, header.stripes)) as corrections:
            for columns, correction in zip(header.stripes, corrections, strict=True):
                if correction is None:
                    return None
                # Not before the first stripe has shown that there is hope.
                result = result or [destination.copy(path) if path in changed else path for path in self.paths]
                header.data(result).write(*correction, columns, spared=self.paths)
                progress("repairing", columns.stop, header.width)
        for path, member in zip(result, header.members, strict=True):
            if path not in self.paths:
                os.truncate(path, member.size)
        return result if all(self._as_recorded(result, executor)) else None

    def _require_same_model(self) -> None:
        """Damage leaves most symbols as they were, or zeros. Another model shares next to none."""
        recorded = np.frombuffer(self.header.samples, "<u2")
        present = np.frombuffer(self.header.sample(self.paths), "<u2")
        telling = (recorded != 0) & (present != 0)
        shared = int((recorded == present)[telling].sum())
        other = telling.sum() >= FEWEST_TELLING and shared <= FEW_SHARED
        with suppress(FileError, MismatchError), checkpoint_at(self.source) as model:
            model.require_whole()
            size = sum(path.stat().st_size for path in set(model.paths)) - model.trailing
            other |= size != sum(member.size for member in self.header.members) and 2 * shared <= telling.sum()
        if other:
            raise MismatchError(
                f"{self.parity.label} is the parity of another model than {self.source.label}, unless that is "
                "wholly overwritten; give the parity that `protect` made for it"
            )


def _correct(shared: tuple[ReedSolomon, Grid, Grid], columns: range) -> tuple[Array, list[int]] | None:
    """The rows of a stripe that had errors, corrected, and their numbers."""
    code, data, checks = shared
    symbols = data.read(columns)
    rows = code.correct(symbols, checks.read(columns))
    return None if rows is None else (symbols[rows], rows.tolist())
