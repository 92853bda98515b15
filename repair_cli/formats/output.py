"""Writing models: a new one from arrays, or a draft of an existing one that changes only what is written to it."""

import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from repair_cli.core.floats import Array
from repair_cli.errors import UsageError, listing
from repair_cli.formats.atomic import Staging
from repair_cli.formats.checkpoint import Checkpoint
from repair_cli.formats.containers import CONTAINERS, named_format, open_file
from repair_cli.formats.hdf5.locks import WriterGuard
from repair_cli.formats.source import INDEX_SUFFIX, STREAM, PathLike, Source
from repair_cli.formats.tensors import MISSING_LIMIT, Index, TensorFile, WritableStore


def format_for(target: PathLike, like: Checkpoint | None = None) -> str:
    """By extension. With none, or with the input's own, the format stays that of the input."""
    suffix = Path(target).suffix.lower()
    if named := named_format(target):
        return named
    if not suffix or (like and suffix == like.source.path.suffix.lower()):
        return like.format if like else "safetensors"
    raise UsageError(f"the extension of {target} names no format; end it in .safetensors or .h5")


def save(staging: Staging, target: PathLike, arrays: Mapping[str, Array], metadata: Mapping[str, str]) -> None:
    CONTAINERS[format_for(target)].file_class.save(staging.reserve(target), arrays, metadata)


class Destination:
    """Where each file of a model goes. Without a `target` it goes back in place."""

    def __init__(
        self, staging: Staging, source: Source, shards: Sequence[Path], target: PathLike | None, beside: bool = False
    ) -> None:
        """With `beside`, `target` names the main file, and the others go beside it."""
        self.staging, self.in_place = staging, target is None
        self.copies: dict[Path, Path] = {}
        self.targets: dict[Path, PathLike]
        self._guard = WriterGuard((*shards, source.path) if self.in_place else ())
        if target is None:
            if source.piped:
                raise UsageError("--in-place needs a file, not a pipe; use -o")
            self.targets = {path: path for path in (*shards, source.path)}
            return
        self.targets = {source.path: target}
        if shards:
            index = Path(target) if beside or str(target).endswith(INDEX_SUFFIX) else Path(target, source.path.name)
            if str(target) == STREAM or (index.parent.exists() and not index.parent.is_dir()):
                raise UsageError(f"{source.label} is sharded; give -o a folder")
            self.targets = {path: index.parent / path.relative_to(source.path.parent) for path in shards}
            if beside and (taken := [str(to) for at, to in self.targets.items() if to.exists() and to.samefile(at)]):
                raise UsageError(f"the output would replace the input's {listing(taken)}; give -o another folder")
            self.targets[source.path] = index  # last, so that it never names shards that are not yet there
            for path in self.targets.values():
                staging.folder(Path(path).parent)
        for path in self.targets.values():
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


class Draft(WritableStore):
    """Reads as the model does until it is written to. Files are copied only when they must be."""

    def __init__(self, model: Checkpoint, staging: Staging, target: PathLike | None) -> None:
        self.tensors = model.tensors
        self._model = model
        self._open: dict[Path, TensorFile] = {}
        one_file = target is not None and (str(target) == STREAM or named_format(target))
        shards = list(model.files) if model.sharded and not one_file else []
        beside = target is not None and bool(model.parts) and named_format(target) == model.format
        if model.parts and (beside or not one_file or str(target) == STREAM):
            shards = model.parts
        self._destination = Destination(staging, model.source, shards, target, beside)
        staging.close_if_in_the_way(file.close for file in model.files.values())
        self._format = model.format if target is None or shards else format_for(target, model)
        self._converts = self._format != model.format or (model.sharded and not shards)
        if self._converts:
            if sum(tensor.missing for tensor in model.tensors.values()) > MISSING_LIMIT:
                model.require_whole()
            unfit = [name for file in model.files.values() for name in file.unconvertible()]
            file_class = CONTAINERS[self._format].file_class
            unfit += [name for name, tensor in model.tensors.items() if not file_class.can_hold(tensor)]
            if unfit:
                raise UsageError(f"{listing(unfit)} cannot be converted; write the model in the form it came in")

    @property
    def changed(self) -> bool:
        return self._destination.changed

    def read(self, name: str, index: Index = ()) -> Array:
        return self._open.get(self._home(name), self._model).read(name, index)

    def loss(self, name: str) -> str | None:
        return self._open.get(self._home(name), self._model).loss(name)

    def write(self, name: str, index: Index, values: Array) -> None:
        file = self._file(self._home(name))
        # A format without links holds a copy under each name.
        for twin in self._model.names_of(name) if self._converts else [name]:
            if twin == name or not file.tensors[twin].alias_of:
                file.write(twin, index, values)

    def commit(self) -> None:
        if self._converts:
            self._file(self._model.source.path)
        else:
            for path, file in self._model.files.items():
                if file.trailing or file.flaws or (file.being_written and not self._destination.in_place):
                    self._file(path)  # opening it to write mends all these
            self._update_checksums()
        while self._open:
            self._open.popitem()[1].close()
        self._destination.commit()

    def close(self) -> None:
        """What was not committed is thrown away."""
        while self._open:
            self._open.popitem()[1].discard()

    def _update_checksums(self) -> None:
        main = self._model.source.path
        for part in self._model.parts:
            if part in self._open and self._model.files[main].keeps_checksum_of(part):
                self._open.pop(part).close()
                self._file(main).update_checksum(part, self._destination.copies[part])

    def _home(self, name: str) -> Path:
        return self._model.source.path if self._converts else self._model.homes[name]

    def _file(self, home: Path) -> TensorFile:
        if home in self._open:
            return self._open[home]
        model, destination = self._model, self._destination
        if not self._converts:
            return self._open.setdefault(home, model.files[home].open_copy(destination.copy(home)))
        path = destination.copies[home] = destination.staging.reserve(destination.targets[home])
        CONTAINERS[self._format].file_class.create(path, model.tensors.values(), model.first.metadata)
        file = self._open[home] = open_file(path, model.label, writable=True)
        if renamed := model.tensors.keys() - file.tensors.keys():
            raise UsageError(f"{self._format} cannot keep the names {listing(renamed)}; write the format it came in")
        for name, tensor in file.tensors.items():
            for index in () if tensor.alias_of else tensor.pieces():
                file.write(name, index, model.read(name, index))
        return file


@contextmanager
def drafted(model: Checkpoint, target: PathLike | None, others: Sequence[Path] = ()) -> Iterator[Draft]:
    """`others` are further inputs, which the output must not replace either."""
    with Staging([*others, *(model.paths if target is not None else ())]) as staging:
        draft = Draft(model, staging, target)
        try:
            yield draft
        finally:
            draft.close()
