"""The files under examination, each with the checksums that there are of it."""

import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from repair_cli.evidence.checksums.sidecars import Sidecars
from repair_cli.evidence.subject import Subject
from repair_cli.formats.source import is_folder
from repair_cli.formats.tensors import Checksum, Digest, TensorFile
from repair_cli.formats.tree import tree_of
from repair_cli.options import require

_GIVEN = re.compile(r"(?:sha256[-:])?([0-9a-f]{64})")


@dataclass(frozen=True, eq=False, kw_only=True)
class SummedFile:
    """Tensors go by their names in the whole model."""

    path: Path
    label: str
    digests: tuple[Digest, ...]
    opened: TensorFile | None = None  # None for one that holds no tensors, or will not open
    tensors: tuple[str, ...] = ()
    members: tuple[Checksum, ...] = ()
    self_checking: tuple[str, ...] = ()  # tensors that are checked as they are read

    @property
    def has_checksums(self) -> bool:
        return bool(self.digests or self.members or self.self_checking)


def given_digests(subject: Subject) -> list[Digest]:
    """That of --sha256."""
    if (given := subject.request.sha256) is None:
        return []
    match = _GIVEN.fullmatch(given.strip().lower())
    require(match, f"--sha256 takes 64 hexadecimal digits, as sha256sum prints them, and not {given[:80]!r}")
    require(not is_folder(subject.request.model), "--sha256 is of one file; name it, or list all in SHA256SUMS")
    assert match
    return [Digest("SHA-256", match[1], "given with --sha256")]


def summed_files(subject: Subject) -> list[SummedFile]:
    """Those that have any checksum. Of a folder, also the files without tensors."""
    source = subject.source
    sidecars = Sidecars(source.folder)
    digests = {path: [] if source.piped else sidecars.of(path) for path in _paths(subject)}
    digests.setdefault(source.path, []).extend(given_digests(subject))
    opened = subject.model.files if subject.opens else {}
    names: dict[Path, dict[str, str]] = defaultdict(dict)
    if subject.opens:
        for name, home in subject.model.homes.items():
            names[home][subject.model.names_in_file[name]] = name
        for saved in subject.model.models.values():
            for part in saved.parts if saved.source.path in saved.files else ():
                digests[part] += saved.files[saved.source.path].digests_of(part)
    files = (
        SummedFile(path=path, label=source.label if path == source.path else str(path), digests=tuple(found))
        for path, found in digests.items()
    )
    with_contents = (_with_contents(f, opened[f.path], names[f.path]) if f.path in opened else f for f in files)
    return [file for file in with_contents if file.has_checksums]


def _paths(subject: Subject) -> list[Path]:
    paths = [subject.source.path]
    if subject.opens:
        paths += [*subject.model.paths, *(shard for saved in subject.model.models.values() for shard in saved.shards)]
    if subject.source.folder and subject.is_whole_folder:
        paths += tree_of(subject.source.folder).files
    return [path for path in dict.fromkeys(paths) if path.is_file()]


def _with_contents(file: SummedFile, opened: TensorFile, names: Mapping[str, str]) -> SummedFile:
    """`names` gives the model's name of each tensor that it takes from this file."""
    members = (replace(c, tensors=tuple(names[t] for t in c.tensors if t in names)) for c in opened.checksums())
    return replace(
        file,
        opened=opened,
        digests=(*file.digests, *opened.digests()),
        tensors=tuple(names.values()),
        members=tuple(members),
        self_checking=tuple(name for own, name in names.items() if opened.checks_on_reading(own)),
    )
