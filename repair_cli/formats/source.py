"""Where an input lies: a file, a pipe, or the shards that an index names."""

import json
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from repair_cli.errors import FileError, UsageError, listing

PathLike = str | os.PathLike[str]
STREAM = "-"
INDEX_SUFFIX = ".index.json"
INDEX_LIMIT = 100_000_000


@dataclass(frozen=True)
class Source:
    path: Path  # can be read at any position
    label: str  # its name in messages
    piped: bool = False


@contextmanager
def located(given: PathLike) -> Iterator[Source]:
    """A folder stands for the model in it. A pipe is copied to a temporary file."""
    label, path = os.fspath(given), Path(given)
    if label != STREAM and path.is_dir():
        path = _model_in(path)
        label = str(path)
    if label != STREAM and path.is_file():
        yield Source(path, label)
        return
    if label != STREAM and not path.is_fifo():
        problem = "is not a regular file" if path.exists() else "does not exist"
        raise FileError(f"{label} {problem}; check the path")
    if label == STREAM and (sys.stdin is None or sys.stdin.isatty()):
        raise UsageError("- reads a model from standard input, but nothing is piped in; give a path instead")
    with tempfile.TemporaryDirectory(prefix="model-repair-") as folder:
        spool = Path(folder, "input")
        with open(spool, "wb") as copy:
            if label == STREAM:
                shutil.copyfileobj(sys.stdin.buffer, copy)
            else:
                with open(path, "rb") as pipe:
                    shutil.copyfileobj(pipe, copy)
        yield Source(spool, "standard input" if label == STREAM else label, piped=True)


def _model_in(folder: Path) -> Path:
    found = sorted(folder.glob(f"*.safetensors{INDEX_SUFFIX}")) or sorted(folder.glob("model.safetensors"))
    if len(found) != 1:
        held = listing(path.name for path in found or folder.iterdir())
        raise FileError(f"{folder} is a folder without exactly one model index; name a file (it holds {held})")
    return found[0]


def weight_map(index: Source) -> dict[str, str]:
    """Each tensor's shard, as a name relative to the folder of the index."""
    try:
        if not index.path.name.endswith(INDEX_SUFFIX) or index.path.stat().st_size > INDEX_LIMIT:
            raise ValueError(f"that is a file named *{INDEX_SUFFIX}, of at most 100 MB")
        shards = dict(json.loads(index.path.read_bytes())["weight_map"])
        if not shards or not all(isinstance(shard, str) for shard in shards.values()):
            raise ValueError("its weight_map names no files")
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise FileError(
            f"{index.label} is JSON but not a usable index of shards ({str(error)[:80]}); "
            "give the model file, or its model.safetensors.index.json"
        ) from error
    for shard in set(shards.values()):
        if not stays_inside(shard):
            raise FileError(f"{index.label} names {shard}, which is outside its folder; move the shard into it")
    return shards


def stays_inside(name: str) -> bool:
    """By name alone: the shards in a Hugging Face cache are symbolic links to another folder."""
    path = PurePosixPath(name.replace("\\", "/"))
    return bool(path.parts) and not path.is_absolute() and ".." not in path.parts and not {"\0", ":"} & set(name)
