"""The files of one model: a single file, a file and its parts, or the shards that an index names."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from repair_cli.errors import FileError, MismatchError, ModelRepairError, listing
from repair_cli.formats.containers import open_file, recognise
from repair_cli.formats.source import Source, WeightMap, weight_map
from repair_cli.formats.tensors import TensorFile


@dataclass
class SavedModel:
    """As much of it as would open."""

    source: Source
    files: dict[Path, TensorFile] = field(default_factory=dict)
    homes: dict[str, Path] = field(default_factory=dict)  # the file of each tensor
    shards: list[Path] = field(default_factory=list)  # all that its index names
    lacks_parts: bool = False  # its own file opened, but the others that hold its tensors did not
    failures: list[ModelRepairError] = field(default_factory=list)

    @property
    def parts(self) -> list[Path]:
        return [] if self.shards else [path for path in self.files if path != self.source.path]

    @property
    def has_weights(self) -> bool:
        return any(self.files[path].tensors[name].size for name, path in self.homes.items())


def open_saved(source: Source, stack: ExitStack, stand_ins: Mapping[Path, Path] | None = None) -> SavedModel:
    """The files stay open until `stack` closes. One in `stand_ins` is read from that copy, but keeps its name."""
    model, stand_ins = SavedModel(source), stand_ins or {}
    actual = stand_ins.get(source.path, source.path)
    with _noting_failure(model, source.label):
        if recognise(actual, source.label) == "index":
            _open_shards(model, weight_map(source, actual), stack, stand_ins)
        else:
            main = _opened(actual, source.label, stack)
            model.lacks_parts = True
            parts = {path: stack.enter_context(closing(part)) for path, part in main.parts().items()}
            model.lacks_parts = False
            for path, part in parts.items():
                part.label = str(path)
            model.files = {source.path: main, **parts}
            model.homes = {name: path for path, file in model.files.items() for name in file.tensors}
    return model


def shards_named(index: Source, entries: WeightMap) -> list[Path]:
    return sorted({index.path.parent / shard for shards in entries.values() for shard in shards})


def missing_shards(index: Source, missing: list[Path]) -> FileError:
    names = listing(path.name for path in missing)
    return FileError(f"{index.label} names shards that are missing: {names}; fetch them again")


@contextmanager
def _noting_failure(model: SavedModel, label: str) -> Iterator[None]:
    try:
        yield
    except ModelRepairError as error:
        model.failures.append(error)
    except OSError as error:
        model.failures.append(FileError(f"{label}: {error.strerror}; check the path, its permissions and the disk"))


def _opened(path: Path, label: str, stack: ExitStack) -> TensorFile:
    file = stack.enter_context(closing(open_file(path, label)))
    file.label = label
    return file


def _open_shards(model: SavedModel, entries: WeightMap, stack: ExitStack, stand_ins: Mapping[Path, Path]) -> None:
    model.shards = shards_named(model.source, entries)
    present = [path for path in model.shards if path.is_file() or path in stand_ins]
    if missing := [path for path in model.shards if path not in present]:
        model.failures.append(missing_shards(model.source, missing))
    for path in present:
        with _noting_failure(model, str(path)):
            model.files[path] = _opened(stand_ins.get(path, path), str(path), stack)
    if astray := _follow_index(model, entries):
        raise MismatchError(
            f"the shards do not hold what {model.source.label} says ({listing(astray)}); "
            "fetch the index and the shards from the same version"
        )
    for path, file in model.files.items():
        # Such a tensor is no part of the model, but no loader opens a file that lacks it.
        if any(tensor.missing and model.homes.get(name) != path for name, tensor in file.tensors.items()):
            raise FileError(f"{path} is cut short, in a tensor that its index takes from elsewhere; fetch it again")


def _follow_index(model: SavedModel, entries: WeightMap) -> set[str]:
    """Give each tensor its home: of several shards that hold it, the one that the index names.

    Returns the names on which the index and the shards disagree.
    """
    by_shard: dict[str, set[str]] = {}
    for entry, shards in entries.items():
        for shard in shards:
            by_shard.setdefault(shard, set()).add(entry)
    folder, astray = model.source.path.parent, set()
    for path, file in model.files.items():
        listed = {entry for shard, held in by_shard.items() if folder / shard == path for entry in held}
        groups = {name.rpartition("/")[0] for name in file.tensors}  # Keras lists these, and not the tensors
        astray |= {entry for entry in listed if entry not in file.tensors and entry.strip("/") not in groups}
        for name in file.tensors:
            if name in entries and name not in listed:
                continue
            if model.homes.setdefault(name, path) != path:
                astray.add(name)
    return astray
