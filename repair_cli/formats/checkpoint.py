"""What a path holds, as one set of named tensors: a model in one file or in several, or a folder of models."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

from repair_cli.core.floats import Array
from repair_cli.errors import FileError, MismatchError, ModelRepairError, listing
from repair_cli.formats.folder import Folder, loaded_first, open_folder
from repair_cli.formats.saved import SavedModel, open_saved, shards_named
from repair_cli.formats.source import (
    PathLike,
    Source,
    indexes_behind_single_file,
    is_folder,
    is_index_name,
    located,
    weight_map,
)
from repair_cli.formats.tensors import Index, Location, Store, Tensor, TensorFile
from repair_cli.formats.tree import tree_of

MAIN = ""  # the prefix of the model whose tensors keep their own names


class Checkpoint(Store):
    def __init__(
        self, source: Source, models: Mapping[str, SavedModel], failures: Sequence[ModelRepairError] = ()
    ) -> None:
        """The key of each of `models` goes before the names of its tensors. `failures` are beyond their own."""
        self.source, self.label, self.models = source, source.label, models
        self.failures = [*(failure for model in models.values() for failure in model.failures), *failures]
        self.files = {path: file for model in models.values() for path, file in model.files.items()}
        self.homes: dict[str, Path] = {}
        self.names_in_file: dict[str, str] = {}
        self.tensors = tensors = dict[str, Tensor]()
        for prefix, model in models.items():
            for own_name, tensor in _renamed(model, prefix):
                if tensor.name in tensors:
                    raise MismatchError(f"two models in {self.label} have a {tensor.name}; name one of the files")
                tensors[tensor.name] = tensor
                self.homes[tensor.name], self.names_in_file[tensor.name] = model.homes[own_name], own_name

    @property
    def first(self) -> TensorFile:
        return next(iter(self.files.values()))

    @property
    def format(self) -> str:
        return self.first.format

    @property
    def paths(self) -> list[Path]:
        """Every file that no output may replace."""
        sources = [model.source.path for model in self.models.values()]
        return list(dict.fromkeys([*sources, *self.files]))

    @property
    def trailing(self) -> int:
        return sum(file.trailing for file in self.files.values())

    @property
    def flaws(self) -> list[str]:
        several = len(self.files) > 1
        return [f"{file.label}: {flaw}" if several else flaw for file in self.files.values() for flaw in file.flaws]

    def only(self, prefix: str) -> "Checkpoint":
        """One of its models, with the tensors under their own names."""
        return Checkpoint(self.models[prefix].source, {MAIN: self.models[prefix]})

    def file_of(self, name: str) -> TensorFile:
        return self.files[self.homes[name]]

    def read(self, name: str, index: Index = ()) -> Array:
        return self.file_of(name).read(self.names_in_file[name], index)

    def loss(self, name: str) -> str | None:
        return self.file_of(name).loss(self.names_in_file[name])

    def extents(self, name: str) -> list[range]:
        return self.file_of(name).extents(self.names_in_file[name])

    def is_cut(self, name: str) -> bool:
        return self.file_of(name).is_cut(self.names_in_file[name])

    def location(self, name: str) -> Location | None:
        return self.file_of(name).location(self.names_in_file[name])

    def require_readable(self) -> None:
        if len(self.failures) == 1:
            raise self.failures[0]
        if self.failures:
            first, second, *rest = self.failures
            raise FileError(f"{first}. Also: {second}" + (f". And {len(rest):,} more like these" if rest else ""))

    def require_whole(self) -> None:
        for name in self.tensors:
            if loss := self.loss(name):
                raise FileError(f"{self.label} is damaged ({name}: {loss}); give a whole copy, or repair it first")


def _renamed(model: SavedModel, prefix: str) -> Iterator[tuple[str, Tensor]]:
    first_names: dict[tuple[Path, str], str] = {}  # where an index takes the file's own first name from elsewhere
    for name, path in model.homes.items():
        tensor = model.files[path].tensors[name]
        first = tensor.alias_of or name
        if model.homes.get(first) != path:
            first = first_names.setdefault((path, first), name)
        yield name, replace(tensor, name=prefix + name, alias_of=None if first == name else prefix + first)


@contextmanager
def open_checkpoint(path: PathLike) -> Iterator[Checkpoint]:
    """A folder stands for its main model or, if it has none, for all that it holds."""
    with main_at(Path(path)) if is_folder(path) else _file_at(path) as checkpoint:
        yield checkpoint


@contextmanager
def _file_at(path: PathLike) -> Iterator[Checkpoint]:
    with located(path) as source, checkpoint_at(source) as checkpoint:
        yield checkpoint


@contextmanager
def checkpoint_at(
    source: Source, stand_ins: Mapping[Path, Path] | None = None, whole: bool = True
) -> Iterator[Checkpoint]:
    """One model. Unless it must be `whole`, the files that will not open are left in its `failures`."""
    with ExitStack() as stack:
        checkpoint = Checkpoint(source, {MAIN: open_saved(source, stack, stand_ins)})
        if whole or not checkpoint.files:
            checkpoint.require_readable()
        yield checkpoint


@contextmanager
def main_at(root: Path) -> Iterator[Checkpoint]:
    first = loaded_first(root, tree_of(root).files)
    with checkpoint_at(Source(first, str(first), folder=root)) if first else folder_at(root) as checkpoint:
        checkpoint.require_readable()
        yield checkpoint


@contextmanager
def folder_at(root: Path, as_loaded: bool = False) -> Iterator[Checkpoint]:
    """Every model below a folder; what will not open is left in `failures`.

    With `as_loaded`, shards that the single file beside them overrides are passed over.
    """
    tree = tree_of(root)
    passed_over, notes = indexes_behind_single_file(root) if as_loaded else ([], ())
    with ExitStack() as stack:
        folder = open_folder(root, tree, stack, passed_over)
        models = models_by_prefix(root, folder)
        source = folder.main.source if folder.main and not folder.others else Source(root, str(root))
        checkpoint = Checkpoint(replace(source, folder=root, notes=(*notes, *folder.notes)), models, folder.failures)
        if not checkpoint.files:
            checkpoint.require_readable()
            held = listing(path.name for path in (*tree.files, *tree.links_out))
            raise FileError(
                f"{root} is a folder with no model in it (it holds {held}); name the model's file or folder"
            )
        yield checkpoint


def models_by_prefix(root: Path, folder: Folder) -> dict[str, SavedModel]:
    """The tensors of every model but the main one are named after its place in the folder."""
    main = {MAIN: folder.main} if folder.main else {}
    return main | {f"{model.source.path.relative_to(root).as_posix()}/": model for model in folder.others}


def checkpoint_paths(given: PathLike) -> list[Path]:
    """Every file of a model that may never need opening, so that no output replaces one."""
    path = Path(given)
    if path.is_dir():
        return tree_of(path).files
    if not is_index_name(path.name) or not path.is_file():
        return [path]
    index = Source(path, str(path))
    return [path, *shards_named(index, weight_map(index))]
