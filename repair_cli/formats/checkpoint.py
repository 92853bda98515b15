"""A saved model, in one file or in shards."""

from collections.abc import Container, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from repair_cli.core.floats import Array
from repair_cli.errors import FileError, MismatchError, listing
from repair_cli.formats.containers import open_file, recognise
from repair_cli.formats.source import INDEX_SUFFIX, SINGLE_FILE, PathLike, Source, located, weight_map
from repair_cli.formats.tensors import Index, Store, TensorFile


class Checkpoint(Store):
    def __init__(self, source: Source, files: Mapping[Path, TensorFile], sharded: bool = False) -> None:
        self.source, self.files, self.sharded = source, files, sharded
        self.parts = [] if sharded else [path for path in files if path != source.path]
        self.label = source.label
        self.homes = {name: path for path, file in files.items() for name in file.tensors}
        self.tensors = {name: files[path].tensors[name] for name, path in self.homes.items()}
        self.first = next(iter(files.values()))
        self.format = self.first.format

    @property
    def paths(self) -> list[Path]:
        return [self.source.path, *self.files]

    @property
    def trailing(self) -> int:
        return sum(file.trailing for file in self.files.values())

    @property
    def flaws(self) -> list[str]:
        return [flaw for file in self.files.values() for flaw in file.flaws]

    def file_of(self, name: str) -> TensorFile:
        return self.files[self.homes[name]]

    def read(self, name: str, index: Index = ()) -> Array:
        return self.file_of(name).read(name, index)

    def loss(self, name: str) -> str | None:
        return self.file_of(name).loss(name)

    def require_whole(self) -> None:
        for name in self.tensors:
            if loss := self.loss(name):
                raise FileError(f"{self.label} is damaged ({name}: {loss}); give a whole copy, or repair it first")


@contextmanager
def open_checkpoint(path: PathLike) -> Iterator[Checkpoint]:
    with located(path) as source, checkpoint_at(source) as checkpoint:
        yield checkpoint


@contextmanager
def checkpoint_at(source: Source, stand_ins: Mapping[Path, Path] | None = None) -> Iterator[Checkpoint]:
    """A file in `stand_ins` is read from its restored copy, but keeps its name."""

    def actual(path: Path) -> Path:
        return (stand_ins or {}).get(path, path)

    with ExitStack() as stack:
        if recognise(actual(source.path), source.label) != "index":
            file = stack.enter_context(closing(open_file(actual(source.path), source.label)))
            file.label = source.label
            parts = {path: stack.enter_context(closing(part)) for path, part in file.parts().items()}
            yield Checkpoint(source, {source.path: file, **parts})
            return
        shards = weight_map(source, actual(source.path))
        paths = shard_paths(source, shards, restored=stand_ins or ())
        files = {path: stack.enter_context(closing(open_file(actual(path), str(path)))) for path in paths}
        for path, file in files.items():
            file.label = str(path)
        checkpoint = Checkpoint(source, files, sharded=True)
        astray = [name for name, shard in shards.items() if checkpoint.homes.get(name) != source.path.parent / shard]
        if astray or sum(len(file.tensors) for file in files.values()) > len(checkpoint.tensors):
            raise MismatchError(
                f"the shards do not hold what {source.label} says ({listing(astray or ['a tensor is in two'])}); "
                "fetch the index and the shards from the same version"
            )
        yield checkpoint


def checkpoint_paths(given: PathLike) -> list[Path]:
    """Every file of a model that may never need opening, so that no output replaces one."""
    path = Path(given)
    if not path.is_dir() and not path.name.endswith(INDEX_SUFFIX):
        return [path]
    folder = path if path.is_dir() else path.parent
    indexes = folder.glob(f"*{INDEX_SUFFIX}") if path.is_dir() else [path] * path.is_file()
    shards = [
        folder / shard for index in indexes for shard in (index.name, *weight_map(Source(index, str(index))).values())
    ]
    return [*shards, folder / SINGLE_FILE] if path.is_dir() else shards


def shard_paths(index: Source, shards: Mapping[str, str], restored: Container[Path] = ()) -> list[Path]:
    paths = sorted({index.path.parent / shard for shard in shards.values()})
    if missing := [path.name for path in paths if not path.is_file() and path not in restored]:
        raise FileError(f"{index.label} names shards that are missing: {listing(missing)}; fetch them again")
    return paths
