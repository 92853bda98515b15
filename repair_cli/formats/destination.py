"""The output of a command as files: a staged copy of each, made only when it is needed."""

import shutil
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from repair_cli.errors import UsageError
from repair_cli.formats.atomic import Staging
from repair_cli.formats.hdf5.locks import WriterGuard
from repair_cli.formats.source import Source
from repair_cli.formats.targets import Targets


class Destination:
    """The staged copies of a model's files. Without `targets`, those of `paths` that change go back in place."""

    def __init__(self, staging: Staging, source: Source, paths: Sequence[Path], targets: Targets | None) -> None:
        self.staging, self.in_place = staging, targets is None
        self.copies: dict[Path, Path] = {}
        self.targets: Targets = targets or {path: path for path in paths}
        self._guard = WriterGuard(paths if self.in_place else ())
        if targets is None:
            if source.piped:
                raise UsageError("--in-place needs a file, not a pipe; use -o")
            return
        staging.add_inputs(targets)
        if len(targets) > 1 or source.folder:
            for path in targets.values():
                staging.folder(Path(path).parent)
        for path in targets.values():
            staging.check(path)

    @property
    def changed(self) -> bool:
        return bool(self.copies)

    def copy(self, path: Path) -> Path:
        """The staged copy of one of the model's files."""
        if path not in self.copies:
            self.copies[path] = self.staging.reserve(self.targets[path])
            if path.exists():
                with self._guard.keeping_writers_out([path]):
                    shutil.copyfile(path, self.copies[path])
        return self.copies[path]

    def commit(self) -> None:
        if not self.in_place:
            for path in self.targets:
                self.copy(path)
        with ExitStack() as locks:
            locks.enter_context(self._guard.keeping_writers_out(self.copies))
            self.staging.close_if_in_the_way([locks.close])
            self.staging.commit()
