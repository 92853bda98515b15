"""Where each file of a model goes, given what -o names."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from repair_cli.errors import UsageError, listing
from repair_cli.formats.containers import named_format
from repair_cli.formats.source import SINGLE_FILE, STREAM, PathLike, Source, descriptor_named, is_index_name
from repair_cli.formats.tree import tree_of

Targets = dict[Path, PathLike]  # in the order of writing, so that no file names another that is not yet there
_FIRST_SPLIT = re.compile(r"(.*)-00001(-of-\d{5}\.gguf)")


def names_one_file(target: PathLike, source: Source) -> bool:
    """Where a folder would do as well."""
    name, path = os.fspath(target), Path(target)
    if name == STREAM or descriptor_named(name) is not None:
        return True
    if path.is_dir() or name.endswith(("/", os.sep)) or is_index_name(path.name):
        return False
    has_own_suffix = bool(path.suffix) and path.suffix == source.path.suffix and source.path != source.folder
    return bool(named_format(path)) or has_own_suffix or (path.exists() and not path.is_file())


def in_folder(source: Source, others: Sequence[Path], target: PathLike) -> Targets:
    """`target` is the new folder, or the new index. Given a folder, every file in it goes along."""
    names_index = is_index_name(Path(target).name) and is_index_name(source.path.name)
    folder = Path(target).parent if names_index else Path(target)
    if os.fspath(target) == STREAM or (folder.exists() and not folder.is_dir()):
        raise UsageError(f"{source.label} is in several files; give -o a folder")
    root, files = source.path.parent, [*others, source.path]
    if source.folder and not names_index:
        root = source.folder
        if Path(os.path.realpath(folder)).is_relative_to(root.resolve()):
            raise UsageError(
                f"the output {target} is in {root}, one of the inputs; choose a folder outside it, "
                "or use repair --in-place"
            )
        known = set(files)
        files = [*(path for path in tree_of(root).files if path.exists() and path not in known), *files]
    files = sorted((path for path in files if path != root), key=lambda path: is_index_name(path.name))
    targets: Targets = {path: folder / path.relative_to(root) for path in files}
    if names_index:
        targets[source.path] = target
    elif is_index_name(source.path.name) and (old := folder / SINGLE_FILE).exists() and old not in targets.values():
        raise UsageError(f"{old} would be loaded instead of the shards written beside it; give -o another folder")
    return targets


def beside(source: Source, parts: Sequence[Path], target: PathLike) -> Targets:
    """`target` is the new main file. Its parts keep the names by which it finds them."""
    if os.fspath(target) == STREAM or descriptor_named(os.fspath(target)) is not None:
        raise UsageError(f"{source.label} is in several files; give -o a folder")
    places = {part: part.relative_to(source.path.parent) for part in parts}
    if old := _FIRST_SPLIT.fullmatch(source.path.name):  # these are found by the first file's own name
        new = _FIRST_SPLIT.fullmatch(Path(target).name)
        if not new or new[2] != old[2]:
            raise UsageError(f"{source.label} is split; give -o a folder, or a name that ends in -00001{old[2]}")
        places = {part: Path(new[1] + part.name.removeprefix(old[1])) for part in parts}
    targets = {part: Path(target).parent / place for part, place in places.items()}
    if taken := [str(to) for part, to in targets.items() if to.exists() and to.samefile(part)]:
        raise UsageError(f"the output would replace the input's {listing(taken)}; give -o another folder")
    if Path(target) in targets.values():
        raise UsageError(f"{target} is the name of one of the model's parts; choose another")
    return {**targets, source.path: target}
