"""Where an input lies: a file, a pipe, or the shards that an index names."""

import json
import os
import re
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from repair_cli.errors import FileError, UsageError, listing
from repair_cli.formats.scratch import scratch_folder

PathLike = str | os.PathLike[str]
WeightMap = dict[str, list[str]]  # the shards of each tensor, or in Keras of each group of tensors
STREAM = "-"
INDEX_SUFFIX = ".index.json"
INDEX_LIMIT = 100_000_000  # bytes, as for a safetensors header
SINGLE_FILE = "model.safetensors"
_INDEX_NAME = re.compile(r".*\.(index(\.\w+)?|weights)\.json")  # also a variant's, and that of Keras
LINK_LIMIT = 40  # as many as Linux follows


@dataclass(frozen=True)
class Source:
    path: Path  # can be read at any position
    label: str  # its name in messages
    piped: bool = False
    notes: tuple[str, ...] = ()  # sentences for the report, on what else a folder held
    folder: Path | None = None  # that was given, and stands for it


def is_folder(given: PathLike) -> bool:
    return os.fspath(given) != STREAM and Path(given).is_dir()


def is_index_name(name: str) -> bool:
    return bool(_INDEX_NAME.fullmatch(name))


@contextmanager
def located(given: PathLike) -> Iterator[Source]:
    """A folder stands for the model in it. A pipe is copied to a temporary file."""
    label, path = os.fspath(given), Path(given)
    notes: tuple[str, ...] = ()
    if is_folder(given):
        path, notes = _model_in(path)
        label = str(path)
    if label != STREAM and path.is_file() and (own_path := _own_path(path)):
        yield Source(own_path, label, notes=notes, folder=Path(given) if is_folder(given) else None)
        return
    if label != STREAM and not path.is_fifo() and not path.is_file():
        problem = "is not a regular file" if path.exists() else "does not exist"
        raise FileError(f"{label} {problem}; check the path")
    if label == STREAM and (sys.stdin is None or sys.stdin.isatty()):
        raise UsageError("- reads a model from standard input, but nothing is piped in; give a path instead")
    with scratch_folder() as folder:
        spool = folder / "input"
        with open(spool, "wb") as copy:
            if label == STREAM:
                shutil.copyfileobj(sys.stdin.buffer, copy)
            else:
                with open(path, "rb") as pipe:
                    shutil.copyfileobj(pipe, copy)
        yield Source(spool, "standard input" if label == STREAM else label, piped=True)


def descriptor_named(name: str) -> int | None:
    """The number behind /dev/stdout, /dev/fd/3 or a link to one of them."""
    for _ in range(LINK_LIMIT):
        folder, last = os.path.split(name)
        if last.isdecimal() and os.path.realpath(folder) in ("/dev/fd", os.path.realpath("/proc/self/fd")):
            return int(last)
        if not os.path.islink(name):
            break
        name = os.path.join(folder, os.readlink(name))
    return None


def _own_path(file: Path) -> Path | None:
    """A descriptor's name means nothing to a child process or a rename. The file behind it may have no other."""
    if descriptor_named(str(file)) is None:
        return file
    real = Path(os.path.realpath(file))
    return real if descriptor_named(str(real)) is None and real.exists() and real.samefile(file) else None


def _model_in(folder: Path) -> tuple[Path, tuple[str, ...]]:
    """The one that transformers loads, which is the single file even if an index lies beside it, and any notes."""
    overridden, notes = indexes_behind_single_file(folder)
    if overridden:
        return folder / SINGLE_FILE, notes
    found = sorted(folder.glob(f"*.safetensors{INDEX_SUFFIX}")) or sorted(folder.glob(SINGLE_FILE))
    found = found or sorted(folder.glob(f"*.bin{INDEX_SUFFIX}"))
    if len(found) != 1:
        held = listing(path.name for path in found or folder.iterdir())
        raise FileError(f"{folder} is a folder without exactly one model index; name a file (it holds {held})")
    return found[0], ()


def indexes_behind_single_file(folder: Path) -> tuple[list[Path], tuple[str, ...]]:
    """Those that transformers passes over for the single file beside them, and a note if there are any."""
    single = folder / SINGLE_FILE
    indexes = sorted(folder.glob(f"*.safetensors{INDEX_SUFFIX}")) if single.is_file() else []
    if not (others := [index for index in indexes if not _names_only_the_single_file(index)]):
        return [], ()
    note = (
        f"{single} was used, since transformers loads it first; "
        f"the shards of {listing(index.name for index in others)} were not looked at: name the index for those"
    )
    return others, (note,)


def _names_only_the_single_file(index: Path) -> bool:
    with suppress(FileError, OSError):
        return all(shards == [SINGLE_FILE] for shards in weight_map(Source(index, str(index))).values())
    return False


def weight_map(index: Source, copy: Path | None = None) -> WeightMap:
    """Shards are named relative to the folder of the index. It is read from `copy`, if given."""
    content = copy or index.path
    try:
        if not is_index_name(index.path.name) or content.stat().st_size > INDEX_LIMIT:
            raise ValueError(f"that is a file named *{INDEX_SUFFIX} or *.weights.json, of at most 100 MB")
        given = dict(json.loads(content.read_bytes())["weight_map"])
        entries = {name: shards if isinstance(shards, list) else [shards] for name, shards in given.items()}
        if not entries or not all(shards and all(isinstance(s, str) for s in shards) for shards in entries.values()):
            raise ValueError("its weight_map names no files")
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise FileError(
            f"{index.label} is JSON but not a usable index of shards ({str(error)[:80]}); "
            "give the model file, or its model.safetensors.index.json"
        ) from error
    for shard in {shard for shards in entries.values() for shard in shards}:
        if not stays_inside(shard):
            raise FileError(f"{index.label} names {shard}, which is outside its folder; move the shard into it")
    return entries


def stays_inside(name: str) -> bool:
    """By name alone: the shards in a Hugging Face cache are symbolic links to another folder."""
    path = PurePosixPath(name.replace("\\", "/"))
    return bool(path.parts) and not path.is_absolute() and ".." not in path.parts and not {"\0", ":"} & set(name)
