"""Which files `protect` covers, and whether they are fit for it."""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

from repair_cli.errors import FileError, MismatchError, UnsupportedError, counted, listing
from repair_cli.evidence.parity.manifest import Scope, is_plain_name
from repair_cli.evidence.parity.places import require_inside
from repair_cli.formats.checkpoint import MAIN, Checkpoint, models_by_prefix
from repair_cli.formats.containers import CONTAINERS, named_format, recognise
from repair_cli.formats.folder import open_folder
from repair_cli.formats.saved import SavedModel, missing_shards, open_saved
from repair_cli.formats.signatures import Sample, is_lfs_pointer, is_parity
from repair_cli.formats.source import PathLike, Source, is_folder, is_index_name, located
from repair_cli.formats.tree import tree_of
from repair_cli.formats.unusable import require_not_placeholder


@dataclass(frozen=True, kw_only=True)
class Coverage:
    source: Source
    scope: Scope
    files: dict[str, Path]  # by their names in the parity
    models: dict[str, SavedModel] = field(default_factory=dict)  # by the prefix of their tensors' names
    remarks: tuple[str, ...] = ()  # on what was left out, or could not be read as a model

    def require_sound(self) -> None:
        """Parity would preserve damage faithfully, so refuse what certainly is damage."""
        for saved in self.models.values():
            _require_sound(Checkpoint(saved.source, {MAIN: saved}))

    def scanned(self, scan: Callable[[Checkpoint], list[str]]) -> list[str]:
        """The notes that `scan` gives on the models, if there are any whose values can be read."""
        with suppress(UnsupportedError):
            return scan(Checkpoint(self.source, self.models)) if self.models else []
        return []


@contextmanager
def covered(given: PathLike, output: PathLike) -> Iterator[Coverage]:
    with ExitStack() as stack:
        if is_folder(given):
            coverage = _of_folder(Path(given), Path(output), stack)
        else:
            coverage = _of_file(stack.enter_context(located(given)), stack)
        if not any(path.stat().st_size for path in coverage.files.values()):
            cause = "is a folder with nothing to protect in it" if is_folder(given) else "is empty"
            raise FileError(
                f"{coverage.source.label} {cause}; check the command or download that should have filled it"
            )
        yield coverage


def _of_file(source: Source, stack: ExitStack) -> Coverage:
    """With the shards that it names, or the parts that hold its tensors."""
    saved, root = open_saved(source, stack), source.path.parent
    remarks = _unreadable(saved) if _is_meant_as_a_model(source) else []
    _require_all_files(saved)
    others = {path.relative_to(root).as_posix(): path for path in saved.shards or saved.parts if path != source.path}
    if odd := [name for name in others if not is_plain_name(name)]:
        raise FileError(f"{source.label} names {listing(odd)}, which is outside its folder; move that into it")
    require_inside(root, others.values())
    return Coverage(
        source=source,
        scope=Scope.INDEX if saved.shards else Scope.FILE,
        files={"": source.path, **others},
        models={MAIN: saved} if saved.files else {},
        remarks=tuple(remarks),
    )


def _of_folder(root: Path, output: Path, stack: ExitStack) -> Coverage:
    tree = tree_of(root)
    if tree.failures:
        raise tree.failures[0]
    left_out = [*tree.links_out, *(path for path in tree.files if not path.exists())]
    files = [path for path in tree.files if path.exists() and not _is_earlier_parity(path, output)]
    folder = open_folder(root, tree, stack)
    models = models_by_prefix(root, folder)
    remarks = [str(failure) for failure in folder.failures]
    for saved in models.values():
        _require_all_files(saved)
        remarks += _unreadable(saved)
    if left_out:
        remarks.append(f"links that lead nowhere, or to folders outside, were left out: {listing(map(str, left_out))}")
    return Coverage(
        source=Source(root, str(root), folder=root),
        scope=Scope.FOLDER,
        files={path.relative_to(root).as_posix(): path for path in files},
        models={prefix: saved for prefix, saved in models.items() if saved.files},
        remarks=tuple(remarks),
    )


def _is_meant_as_a_model(source: Source) -> bool:
    if named_format(source.path) or is_index_name(source.path.name):
        return True
    try:
        return recognise(source.path, source.label) in CONTAINERS
    except FileError:
        return is_lfs_pointer(Sample(source.path))


def _is_earlier_parity(path: Path, output: Path) -> bool:
    """Whether it is the parity file that the new one replaces."""
    return path.name == output.name and os.path.realpath(path) == os.path.realpath(output) and is_parity(Sample(path))


def _require_all_files(saved: SavedModel) -> None:
    if missing := [shard for shard in saved.shards if not shard.is_file()]:
        raise missing_shards(saved.source, missing)
    if saved.lacks_parts or any(isinstance(failure, MismatchError) for failure in saved.failures):
        raise saved.failures[0]


def _unreadable(saved: SavedModel) -> list[str]:
    """Of a file that is named as a model. What a failed download left in its place is not worth protecting."""
    if saved.failures:
        for path in (saved.source.path, *saved.shards):
            if path.is_file():
                require_not_placeholder(path, str(path))
    doubts = (failure for failure in saved.failures if not isinstance(failure, UnsupportedError))
    return [f"protected as plain bytes, though it may be damaged already: {doubt}" for doubt in doubts]


def _require_sound(model: Checkpoint) -> None:
    with suppress(UnsupportedError):
        model.require_whole()
    if model.trailing:
        surplus = counted(model.trailing, "trailing byte")
        raise FileError(f"{model.label} has {surplus}; repair it before protecting it")
    if model.flaws:
        raise FileError(f"{model.label} is damaged ({model.flaws[0]}); repair it before protecting it")
