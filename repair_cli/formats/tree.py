"""The files below a folder."""

import re
from dataclasses import dataclass, field
from fnmatch import translate
from pathlib import Path

from repair_cli.errors import FileError

_SKIPPED = (
    *(".git", ".hg", ".svn", ".bzr", ".jj", ".dvc"),
    *(".cache", "__pycache__", ".*_cache", ".ipynb_checkpoints", ".venv", ".model-repair-*"),
    *(".locks", ".no_exist"),  # the Hugging Face cache marks what a repository lacks with an empty file of that name
    *("__MACOSX", "._*"),  # what macOS keeps of a file's attributes, under that file's name
)
_ANY_SKIPPED = re.compile("|".join(map(translate, _SKIPPED)))


@dataclass
class Tree:
    files: list[Path] = field(default_factory=list)  # with links that lead nowhere
    links_out: list[Path] = field(default_factory=list)  # to folders outside, which are not followed
    failures: list[FileError] = field(default_factory=list)  # folders that cannot be listed


def is_skipped(name: str) -> bool:
    """Whether a file or folder of this name is version control or a cache."""
    return bool(_ANY_SKIPPED.match(name))


def tree_of(root: Path) -> Tree:
    """In order of their names, without version control and caches."""
    tree, real_root = Tree(), root.resolve()
    waiting = [(root, False)]
    while waiting:
        folder, through_link = waiting.pop()
        try:
            for path in folder.iterdir():
                if is_skipped(path.name):
                    continue
                if not path.is_dir():
                    tree.files += [path] if path.is_file() or not path.exists() else []
                elif not path.is_symlink():
                    waiting.append((path, through_link))
                elif not path.resolve().is_relative_to(real_root):
                    tree.links_out.append(path)
                elif not through_link and not folder.resolve().is_relative_to(path.resolve()):  # so, never in circles
                    waiting.append((path, True))
        except OSError as error:
            tree.failures.append(FileError(f"{folder} cannot be listed ({error.strerror}); check its permissions"))
    tree.files = sorted(_without_blobs(tree.files))
    return tree


def _without_blobs(files: list[Path]) -> list[Path]:
    """A cache holds each file under its hash, and links to that under its real name. The name is the one to keep."""
    linked = {path.resolve() for path in files if path.is_symlink() and path.exists()}
    return [path for path in files if not (path.parent.name == "blobs" and path.exists() and path.resolve() in linked)]
