"""The digests that lie beside a file: in its name, in a download's records, or as `sha256sum` writes them."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from repair_cli.formats.source import LINK_LIMIT
from repair_cli.formats.tensors import Digest

LISTS = ("SHA256SUMS", "SHA256SUMS.txt")
DOWNLOADS = ".cache/huggingface/download"
SIDECAR_LIMIT = 1 << 26  # bytes that are read of one; enough for half a million files
CLOCK_SLACK = 1.0  # seconds by which huggingface_hub lets a file be newer than its record
SAVED_AGAIN = "the file was written or copied after it was downloaded"

_HASH = re.compile(r"[0-9a-f]{64}|[0-9a-f]{40}")
_OLLAMA_NAME = re.compile(r"sha256[-:]([0-9a-f]{64})")
_PLAIN_LINE = re.compile(r"\\?(?P<value>[0-9a-fA-F]{64})(?:[ \t][ *]?(?P<name>.*))?")
_TAGGED_LINE = re.compile(r"\\?SHA2?-?256 ?\((?P<name>.*)\) ?= (?P<value>[0-9a-fA-F]{64})")
_NO_NAME = ("", "-")  # the second is standard input


class Sidecars:
    """Each list of digests is read once. Those in the folders above a file count too, as far up as `root`."""

    def __init__(self, root: Path | None) -> None:
        self._root = root
        self._lists: dict[Path, dict[str, str]] = {}

    def of(self, path: Path) -> list[Digest]:
        return [*_in_name(path), *_of_download(path), *_in_own_file(path), *self._listed(path)]

    def _listed(self, path: Path) -> Iterator[Digest]:
        root = self._root or path.parent
        for folder in (folder for folder in path.parents if folder.is_relative_to(root)):
            for sums in (folder / name for name in LISTS):
                if sums not in self._lists:
                    self._lists[sums] = _entries(sums)
                if value := self._lists[sums].get(path.relative_to(folder).as_posix()):
                    yield Digest("SHA-256", value, f"in {sums.name}", is_sidecar=True)


def _in_name(path: Path) -> Iterator[Digest]:
    """The first name on the way that is a hash. A blob may link onward to one that is a hash of another kind."""
    for _ in range(LINK_LIMIT):
        if named := _OLLAMA_NAME.fullmatch(path.name):
            yield Digest("SHA-256", named[1], "in its name")
            return
        if _HASH.fullmatch(path.name) and (folder := path.parent.resolve()).name == "blobs":
            is_repository = folder.with_name("snapshots").is_dir()
            doubt = "" if is_repository else "outside a repository's cache, that name may be another kind of hash"
            yield _of_hub(path.name, "that names its blob in the cache", doubt, is_sidecar=False)
            return
        if not path.is_symlink():
            return
        path = path.parent / path.readlink()


def _of_download(path: Path) -> Iterator[Digest]:
    """huggingface_hub records a commit, a hash and a time for each file that it downloads to a local folder."""
    path = Path(os.path.abspath(path))
    for folder in (folder for folder in path.parents if os.path.isdir(os.path.join(folder, DOWNLOADS))):
        record = folder / DOWNLOADS / f"{path.relative_to(folder)}.metadata"
        with suppress(ValueError):
            _, value, time, *_ = _lines(record)
            if _HASH.fullmatch(value):
                is_stale = path.stat().st_mtime - CLOCK_SLACK > float(time)
                yield _of_hub(value, "recorded at its download", SAVED_AGAIN if is_stale else "", is_sidecar=True)
                return


def _of_hub(value: str, origin: str, doubt: str, is_sidecar: bool) -> Digest:
    """The Hub keeps large files by their SHA-256, and small ones in git."""
    return Digest("SHA-256" if len(value) == 64 else "git SHA-1", value, origin, doubt=doubt, is_sidecar=is_sidecar)


def _in_own_file(path: Path) -> Iterator[Digest]:
    sidecar = path.with_name(f"{path.name}.sha256")
    entries = _entries(sidecar)
    own = [value for name, value in entries.items() if name in _NO_NAME or re.split(r"[/\\]", name)[-1] == path.name]
    if own:
        yield Digest("SHA-256", entries.get(path.name, own[0]), f"in {sidecar.name}", is_sidecar=True)
    elif len(entries) == 1:
        ((name, value),) = entries.items()
        yield Digest("SHA-256", value, f"in {sidecar.name}", doubt=f"that is given for {name[:80]}", is_sidecar=True)


def _entries(sums: Path) -> dict[str, str]:
    """By name. Of two lines for one file the later counts, since lists are appended to."""
    entries = {}
    for line in _lines(sums):
        if match := _PLAIN_LINE.fullmatch(line) or _TAGGED_LINE.fullmatch(line):
            name = match["name"] or ""
            if line.startswith("\\"):
                name = re.sub(r"\\(.)", lambda escape: {"n": "\n", "r": "\r"}.get(escape[1], escape[1]), name)
            entries[name.removeprefix("./")] = match["value"].lower()
    return entries


def _lines(path: Path) -> list[str]:
    """None of a file that is absent or cannot be read. PowerShell writes UTF-16."""
    with suppress(OSError):
        if path.is_file():
            with open(path, "rb") as file:
                data = file.read(min(path.stat().st_size, SIDECAR_LIMIT))
            encoding = "utf-16" if data.startswith(b"\xff\xfe") else "utf-8-sig"
            return re.split(r"\r?\n", data.decode(encoding, "replace"))
    return []
