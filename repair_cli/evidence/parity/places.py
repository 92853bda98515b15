"""Where the protected files are, and where they go."""

import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from repair_cli.errors import FileError, MismatchError, UsageError
from repair_cli.evidence.parity.manifest import Manifest, Scope
from repair_cli.evidence.subject import Subject
from repair_cli.formats.checkpoint import MAIN
from repair_cli.formats.source import SINGLE_FILE, PathLike, Source, is_index_name
from repair_cli.formats.targets import Targets, beside, in_folder, names_one_file
from repair_cli.formats.tree import tree_of


@dataclass(frozen=True)
class Places:
    source: Source
    root: Path  # to which the names are relative
    paths: list[Path]  # of the members, be they there or not
    strays: list[Path]  # other files, one of which may be a member under a new name

    @property
    def is_folder(self) -> bool:
        return self.source.path == self.root

    @property
    def added(self) -> list[Path]:
        return self.strays if self.is_folder else []

    def models(self, manifest: Manifest) -> dict[str, Path]:
        """The file that opens each, by the prefix of its tensors' names."""
        return {prefix: self.paths[number] for prefix, number in manifest.models.items()}

    def label(self, path: Path) -> str:
        return self.source.label if path == self.source.path else str(path)


def places_of(subject: Subject, manifest: Manifest, parity: Source) -> Places:
    """It also points `subject` at what the parity is of: a whole folder, or one model."""
    if manifest.scope == Scope.FOLDER:
        _take_the_folder(subject, manifest, parity)
    else:
        _take_the_file(subject, manifest, parity)
    source = subject.source
    root = source.path if manifest.scope == Scope.FOLDER else source.path.parent
    paths = [root / member.name if member.name else source.path for member in manifest.members]
    require_inside(root, (path for path in paths if path != source.path))
    if odd := next((path for path in paths if path.exists() and not path.is_file()), None):
        raise FileError(f"{odd} was a file when it was protected, and is something else now; move that out of the way")
    nearby = tree_of(root).files if manifest.scope == Scope.FOLDER else _beside_missing(paths)
    known, own = set(paths), parity.path.stat()
    strays = [path for path in nearby if path not in known and _is_readable(path)]
    return Places(source, root, paths, [path for path in strays if not os.path.samestat(path.stat(), own)])


def _take_the_folder(subject: Subject, manifest: Manifest, parity: Source) -> None:
    """The file that a loader would take stands for its folder."""
    source = subject.source
    if source.folder:
        return
    is_main = MAIN in manifest.models and manifest.members[manifest.models[MAIN]].name == source.path.name
    if not (is_main and (is_index_name(source.path.name) or source.path.name == SINGLE_FILE)):
        raise MismatchError(
            f"{parity.label} is for a folder, and so for another model than {source.label} alone; name the folder"
        )
    subject.widen_to_its_folder()


def _take_the_file(subject: Subject, manifest: Manifest, parity: Source) -> None:
    subject.narrow_to_main_model()
    name, others = subject.source.path.name, [member.name for member in manifest.members[1:]]
    # A small first file can be restored from nothing, over whichever file was named in its place.
    lacks_index = manifest.scope == Scope.INDEX and not is_index_name(name)
    if name in others or lacks_index or (others and subject.source.piped):
        raise MismatchError(
            f"{parity.label} is for a model in several files, and so for another model than {subject.source.label} "
            "alone; name the folder, its index or its first file"
        )


def _beside_missing(paths: Sequence[Path]) -> list[Path]:
    found: list[Path] = []
    for folder in {path.parent for path in paths if not path.exists()}:
        with suppress(OSError):
            found += folder.iterdir()
    return sorted(found)


def _is_readable(path: Path) -> bool:
    return path.is_file() and os.access(path, os.R_OK)


def require_inside(root: Path, paths: Iterable[Path]) -> None:
    """No name may lead out of `root` through a link to a folder."""
    real_root = os.path.realpath(root)
    for folder in {path.parent for path in paths}:
        if not Path(os.path.realpath(folder)).is_relative_to(real_root):
            raise FileError(f"{folder} leads outside {root}, where parity does not follow; put a real folder there")


def require_replaceable(root: Path, path: Path) -> None:
    """Writing follows a link to a file. Outside `root` that may only be to the blobs of a Hugging Face cache."""
    if not path.is_symlink():
        return
    real, real_root = Path(os.path.realpath(path)), Path(os.path.realpath(root))
    blobs = [folder.parent / "blobs" for folder in real_root.parents if folder.name == "snapshots"]
    if not real.is_relative_to(real_root) and real.parent not in blobs:
        raise FileError(f"{path} is a link to a file outside {root}, where parity does not write; use -o a new folder")


def targets_for(places: Places, manifest: Manifest, output: PathLike) -> Targets:
    source, paths = places.source, places.paths
    others = [path for path in paths if path != source.path]
    if places.is_folder and (is_index_name(Path(output).name) or names_one_file(output, source)):
        return _of_main_model(places, manifest, output)
    if names_one_file(output, source) and manifest.scope == Scope.FILE:
        return beside(source, others, output) if others else {source.path: output}
    if not (others or source.folder):
        return {source.path: output}
    targets = in_folder(source, others, output)
    folder = Path(output).parent if is_index_name(Path(output).name) else Path(output)
    require_inside(folder, map(Path, targets.values()))
    for path in others:
        require_replaceable(folder, Path(targets[path]))
    return targets


def _of_main_model(places: Places, manifest: Manifest, output: PathLike) -> Targets:
    """An output that is no folder has room for just the model that a loader takes."""
    main = places.paths[manifest.models[MAIN]] if MAIN in manifest.models else None
    if main and is_index_name(main.name) and is_index_name(Path(output).name):
        return in_folder(Source(main, str(main)), [p for p in places.paths if p.is_relative_to(main.parent)], output)
    if not main or not (main.name == SINGLE_FILE or len(places.paths) == 1):
        raise UsageError(f"{places.source.label} is in several files; give -o a folder")
    return {main: output}
