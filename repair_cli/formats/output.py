"""Writing models: a new one from arrays, or a draft of an existing one that changes only what is written to it."""

from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from pathlib import Path

from repair_cli.core.floats import Array
from repair_cli.errors import FileError, UsageError, listing
from repair_cli.formats.atomic import Staging
from repair_cli.formats.checkpoint import MAIN, Checkpoint
from repair_cli.formats.containers import CONTAINERS, named_format, open_file
from repair_cli.formats.destination import Destination
from repair_cli.formats.runs import ByteFile
from repair_cli.formats.source import PathLike
from repair_cli.formats.targets import Targets, beside, in_folder, names_one_file
from repair_cli.formats.tensors import MISSING_LIMIT, Index, Store, TensorFile, WritableStore
from repair_cli.formats.views import UNKNOWN_REST

CREATED = ("safetensors", "hdf5")  # the other containers are only ever patched


def format_for(target: PathLike, like: Checkpoint | None = None) -> str:
    """By extension. With none, or with the input's own, the format stays that of the input."""
    suffix = Path(target).suffix.lower()
    own, named = like.source.path.suffix.lower() if like else "", named_format(target)
    if named in CREATED or (like and named == like.format):
        return str(named)
    if not suffix or suffix == own:
        return like.format if like else "safetensors"
    problem = (
        "names a format that is repaired but not created, so a model cannot be converted to it"
        if named
        else "names no format"
    )
    keeping = f"{own} to keep the format, or " if own and like and like.format not in CREATED else ""
    raise UsageError(f"the extension of {target} {problem}; write {keeping}.safetensors or .h5")


def save(staging: Staging, target: PathLike, arrays: Mapping[str, Array], metadata: Mapping[str, str]) -> None:
    CONTAINERS[format_for(target)].file_class.save(staging.reserve(target), arrays, metadata)


def _targets(model: Checkpoint, target: PathLike) -> tuple[Targets, str | None]:
    """Where the files go, and the format of the one new file if they are merged or converted."""
    source = model.source
    others = [path for path in model.paths if path != source.path]
    if not names_one_file(target, source) and (others or source.folder):
        return in_folder(source, others, target), None
    if len(model.models) > 1:
        raise UsageError(f"{model.label} holds several models; give -o a folder, or name one of them")
    wanted = format_for(target, model)
    if wanted == model.format and model.models[MAIN].parts:
        return beside(source, others, target), None
    return {source.path: target}, wanted if others or wanted != model.format else None


class Draft(WritableStore):
    """Reads as the model does until it is written to. Files are copied only when they must be."""

    def __init__(self, model: Checkpoint, staging: Staging, target: PathLike | None) -> None:
        self.tensors = model.tensors
        self._model = model
        self._open: dict[Path, TensorFile] = {}
        self._written: set[Path] = set()  # the files that were given values
        self._salvaged: list[Path] = []
        targets, new_format = (None, None) if target is None else _targets(model, target)
        self._destination = Destination(staging, model.source, model.paths, targets)
        staging.close_if_in_the_way(file.close for file in model.files.values())
        self._format, self._converts = new_format or model.format, new_format is not None
        if self._converts:
            unfit = [name for file in model.files.values() for name in file.unconvertible()]
            file_class = CONTAINERS[self._format].file_class
            unfit += [name for name, tensor in model.tensors.items() if not file_class.can_hold(tensor)]
            if unfit:
                raise UsageError(f"{listing(unfit)} cannot be converted; write the model in the form it came in")

    @property
    def changed(self) -> bool:
        return self._destination.changed

    @property
    def converts(self) -> bool:
        """Whether the output is a new file of the tensors, without the model's other bytes and its checksums."""
        return self._converts

    def bytes_of(self, path: Path) -> Path:
        """One of the model's files, with the uncompressed values that were written so far. Not if it `converts`."""
        return self._destination.copies.get(path, path)

    def patch(self, path: Path, edits: Iterable[tuple[int, bytes]], size: int | None = None) -> None:
        """Put bytes at positions of one of the model's files, and give it a new size. Not if it `converts`."""
        with closing(ByteFile(self._destination.copy(path), writable=True)) as file:
            for position, data in edits:
                file.put(position, data)
            if size is not None:
                file.truncate(size)
        self._file(path)

    def salvage(self, path: Path) -> None:
        """Leave out of the output what this file lacks the end of. Unless this `converts`, it must `can_salvage`."""
        self._salvaged.append(path)

    def read(self, name: str, index: Index = ()) -> Array:
        file = self._open.get(self._home(name))
        return file.read(self._name_in_file(name), index) if file else self._model.read(name, index)

    def loss(self, name: str) -> str | None:
        file = self._open.get(self._home(name))
        return file.loss(self._name_in_file(name)) if file else self._model.loss(name)

    def write(self, name: str, index: Index, values: Array) -> None:
        file = self._file(self._home(name))
        self._written.add(self._home(name))
        # A format without links holds a copy under each name.
        for twin in self._model.names_of(name) if self._converts else [name]:
            if twin == name or not file.tensors[twin].alias_of:
                file.write(self._name_in_file(twin), index, values)

    def commit(self) -> None:
        if self._converts:
            self._finish_conversion()
        else:
            for path, file in self._model.files.items():
                if path in self._salvaged:
                    self._write_salvaged(path)
                elif file.trailing or file.flaws or (file.being_written and not self._destination.in_place):
                    self._file(path)  # opening it to write mends all these
            self._update_checksums()
        while self._open:
            self._finish(next(reversed(self._open)))
        self._destination.commit()

    def close(self) -> None:
        """What was not committed is thrown away."""
        while self._open:
            self._open.popitem()[1].discard()

    def _finish(self, path: Path) -> None:
        file = self._open.pop(path)
        file.close()
        if file.resealed:
            self._destination.staging.notes.append(
                f"resealed: {listing(file.resealed, most=3)} failed its checksum and is not bit for bit restored, "
                "but now has a new one, which no longer shows any damage that is left"
            )

    def _write_salvaged(self, path: Path) -> None:
        destination, original = self._destination, self._model.files[path]
        if path in self._open:
            self._finish(path)
            repaired = destination.copies[path]
            repaired = repaired.replace(repaired.with_suffix(".cut"))
            with closing(type(original)(repaired, original.label)) as file:
                file.salvage(destination.copies[path])
        else:
            original.salvage(self._reserve(path))
        with closing(type(original)(destination.copies[path], original.label)) as file:
            self._note_left_out(original.label, original.tensors.keys() - file.tensors.keys())

    def _finish_conversion(self) -> None:
        model, home = self._model, self._model.source.path
        lost = {name for name, path in model.homes.items() if path in self._salvaged and model.is_cut(name)}
        if not lost:
            self._file(home)
            return
        self._note_left_out(model.label, lost)
        if home not in self._open:
            self._convert(self._reserve(home), model, lost)
            return
        self._finish(home)  # it was begun with room for them
        path = self._destination.copies[home]
        with closing(open_file(path.replace(path.with_suffix(".cut")), model.label)) as begun:
            self._convert(path, begun, lost)

    def _note_left_out(self, label: str, names: set[str]) -> None:
        lost = [listing(names - {UNKNOWN_REST})] if names - {UNKNOWN_REST} else []
        lost += ["whatever followed the cut"] if UNKNOWN_REST in names else []
        self._destination.staging.notes.append(
            f"the output holds the whole tensors of {label}; lost, and left out: {' and '.join(lost)}"
        )

    def _update_checksums(self) -> None:
        for saved in self._model.models.values():
            main = saved.source.path
            for part in saved.parts:
                if part in self._written and saved.files[main].digests_of(part):
                    self._finish(part)
                    self._file(main).update_checksum(part, self._destination.copies[part])

    def _name_in_file(self, name: str) -> str:
        return name if self._converts else self._model.names_in_file[name]

    def _home(self, name: str) -> Path:
        return self._model.source.path if self._converts else self._model.homes[name]

    def _file(self, home: Path) -> TensorFile:
        if home in self._open:
            return self._open[home]
        model, destination = self._model, self._destination
        if not self._converts:
            return self._open.setdefault(home, model.files[home].open_copy(destination.copy(home)))
        if (missing := sum(tensor.missing for tensor in model.tensors.values())) > MISSING_LIMIT:
            raise FileError(
                f"{model.label} is cut short by {missing:,} bytes, which is too much to fill in; "
                "give a whole copy, or first keep its whole tensors with repair --partial, in its own format"
            )
        return self._convert(self._reserve(home), model)

    def _reserve(self, home: Path) -> Path:
        destination = self._destination
        return destination.copies.setdefault(home, destination.staging.reserve(destination.targets[home]))

    def _convert(self, path: Path, values: Store, left_out: Container[str] = ()) -> TensorFile:
        model = self._model
        kept = {name: tensor for name, tensor in model.tensors.items() if name not in left_out}
        CONTAINERS[self._format].file_class.create(path, kept.values(), model.first.metadata)
        file = self._open[model.source.path] = open_file(path, model.label, writable=True)
        if renamed := kept.keys() - file.tensors.keys():
            raise UsageError(f"{self._format} cannot keep the names {listing(renamed)}; write the format it came in")
        for name, tensor in file.tensors.items():
            for index in () if tensor.alias_of else tensor.pieces():
                file.write(name, index, values.read(name, index))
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
