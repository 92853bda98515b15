"""Which files below a folder are models, and which of them is the one that a loader takes."""

import json
import re
from collections.abc import Collection, Iterable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from pathlib import Path

from repair_cli.errors import FileError, ModelRepairError, UnsupportedError, listing
from repair_cli.formats import hints
from repair_cli.formats.containers import format_of, named_format
from repair_cli.formats.saved import SavedModel, open_saved
from repair_cli.formats.signatures import Sample, is_lfs_pointer
from repair_cli.formats.source import INDEX_SUFFIX, SINGLE_FILE, Source, is_index_name, weight_map
from repair_cli.formats.tree import Tree, tree_of

# In the order that transformers, PEFT and diffusers look for them.
_LOADER_NAMES = (
    SINGLE_FILE,
    f"*.safetensors{INDEX_SUFFIX}",
    "pytorch_model.bin",
    f"pytorch_model.bin{INDEX_SUFFIX}",
    "adapter_model.safetensors",
    "adapter_model.bin",
    "diffusion_pytorch_model.safetensors",
    "diffusion_pytorch_model.bin",
    f"diffusion_pytorch_model.bin{INDEX_SUFFIX}",
)
_WEIGHTS_BIN = re.compile(r".*(pytorch|adapter)_model.*\.bin")  # any other .bin may be anything
_WEIGHTS_INDEX = re.compile(r".*\.(safetensors|bin|pth?|h5)\.(\w+\.)?index\.(\w+\.)?json")
_NUMBERED = re.compile(r"(.*-)(\d{5})(-of-(\d{5})\..*)")
_ALSO_HOLD_DATA = ("hdf5", "npz", "onnx", "npy", "index")  # or have no signature, so only a model's extension counts
_OTHER_FORMATS = (".msgpack", ".tflite", ".ot", ".pb", ".mlmodel", ".joblib", ".pkl", ".pickle", ".nemo", ".pdparams")
_UNFINISHED = (".part", ".partial", ".crdownload", ".incomplete", ".download")  # downloads, which no loader reads
_DESIGN = "model-repair design"  # the `format` in its metadata
_NO_TENSOR = "PyTorch file that holds no tensor"  # from its refusal
_SMALL_FILE = 1 << 20  # bytes


@dataclass
class Folder:
    main: SavedModel | None = None  # the one that a loader takes, or the only one
    others: list[SavedModel] = field(default_factory=list)
    failures: list[ModelRepairError] = field(default_factory=list)  # beyond those of the models
    notes: list[str] = field(default_factory=list)


def loaded_first(root: Path, files: Iterable[Path]) -> Path | None:
    """The model that a loader takes from this folder, if the names tell."""
    top = [path for path in files if path.parent == root]
    best = min(map(_rank, top), default=len(_LOADER_NAMES))
    found = [path for path in top if _rank(path) == best]
    if best == len(_LOADER_NAMES) or len(found) > 1:
        return None
    indexes = (path for path in top if found[0].name == SINGLE_FILE and is_index_name(path.name))
    return next((index for index in indexes if _shard_names(index) == {SINGLE_FILE}), found[0])


def open_folder(root: Path, tree: Tree, stack: ExitStack, passed_over: Collection[Path] = ()) -> Folder:
    """Every model in it, but for the indexes in `passed_over` and their shards."""
    first, folder = loaded_first(root, tree.files), Folder(failures=list(tree.failures))
    taken = {index.parent / name for index in passed_over for name in (index.name, *_shard_names(index))} - {first}
    models: list[SavedModel] = []
    for path in sorted(tree.files, key=lambda path: (path != first, not is_index_name(path.name))):
        if path in taken or not _may_be_a_model(path):
            continue
        model = open_saved(Source(path, str(path)), stack)
        if _is_left_over(model, tree.files):
            folder.notes.append(f"{path} was passed over: none of its shards is there, and a loader takes another file")
        elif _is_no_model(model):
            for file in model.files.values():
                file.close()
            continue
        else:
            folder.notes += _leave_to_others(model, taken)
            models += [model] if model.files or model.failures else []
        taken |= {path, *model.shards, *model.files}
    parts = {part for model in models for part in model.parts}
    models = [model for model in models if model.source.path not in parts]  # it came before the file that names it
    rest = [path for path in tree.files if path not in taken]
    folder.failures += [*_pointers(rest), *_gaps_in_numbering(models), *_empty_components(tree.files, models)]
    folder.notes += _not_looked_at(rest, tree.links_out)
    folder.notes += [
        f"{path} is an unfinished download, and was passed over" for path in rest if path.suffix in _UNFINISHED
    ]
    folder.main = next((model for model in models if model.source.path == first or len(models) == 1), None)
    folder.others = [model for model in models if model is not folder.main]
    return folder


def other_weights(root: Path, seen: Collection[Path]) -> list[Path]:
    """The files below a folder that are named as models, but for those `seen`. None is opened."""
    return [path for path in tree_of(root).files if path not in seen and _is_named_as_weights(path)]


def _rank(path: Path) -> int:
    return next((rank for rank, name in enumerate(_LOADER_NAMES) if fnmatchcase(path.name, name)), len(_LOADER_NAMES))


def _shard_names(index: Path) -> set[str]:
    with suppress(FileError, OSError):
        return {shard for shards in weight_map(Source(index, str(index))).values() for shard in shards}
    return set()


def _may_be_a_model(path: Path) -> bool:
    """One that is named as a model is tried whatever it holds, so that it fails aloud."""
    if path.suffix in _UNFINISHED:
        return False
    if is_index_name(path.name):
        keras_shard = path.with_name(path.name.replace(".weights.json", "_00000.weights.h5"))
        return bool(_WEIGHTS_INDEX.fullmatch(path.name) or _shard_names(path)) or (
            keras_shard != path and keras_shard.exists()
        )
    if _is_named_as_weights(path):
        return not _is_plain_pickle(path)
    try:
        if held := format_of(sample := Sample(path)):
            return held not in _ALSO_HOLD_DATA
        return path.suffix == ".bin" and sample.head.startswith(b"PK")  # a torch.save that was cut short
    except OSError:
        return path.suffix == ".bin"


def _is_named_as_weights(path: Path) -> bool:
    return bool(_WEIGHTS_BIN.fullmatch(path.name) or named_format(path) or path.suffix == ".ckpt")


def _is_plain_pickle(path: Path) -> bool:
    """A small and whole one, with no trace of PyTorch: settings that were given a checkpoint's extension."""
    with suppress(OSError), open(path, "rb") as file:
        content = file.read(_SMALL_FILE + 1) if file.read(1) == b"\x80" else b""
        whole = 0 < len(content) <= _SMALL_FILE and content[0] in range(2, 6) and content.endswith(b".")
        return whole and not re.search(b"torch|protocol_version|numpy", content) and _rank(path) == len(_LOADER_NAMES)
    return False


def _is_no_model(model: SavedModel) -> bool:
    """Our own design file, or what torch.save made of something without tensors, such as training_args.bin."""
    path = model.source.path
    if path in model.files:
        return model.files[path].metadata.get("format") == _DESIGN
    holds_none = any(isinstance(error, UnsupportedError) and _NO_TENSOR in str(error) for error in model.failures)
    if not holds_none or model.shards or _WEIGHTS_BIN.fullmatch(path.name):
        return False
    # Storages that no tensor was found for are weights all the same. The legacy format does not list them.
    members = Sample(path).zip_members
    return not any("/data/" in name for name in members) if members else path.stat().st_size <= _SMALL_FILE


def _is_left_over(model: SavedModel, files: Iterable[Path]) -> bool:
    """A download of one format or variant often brings the indexes of the others."""
    if not model.shards or any(shard.exists() or shard.is_symlink() for shard in model.shards):
        return False
    index = model.source.path
    return any(path.parent == index.parent and _rank(path) < _rank(index) for path in files)


def _leave_to_others(model: SavedModel, taken: Collection[Path]) -> list[str]:
    """A file that two models share is read, and written, as part of the first. Returns a note if there is one."""
    if not (shared := [path for path in model.files if path in taken]):
        return []
    model.files = {path: file for path, file in model.files.items() if path not in shared}
    model.homes = {name: path for name, path in model.homes.items() if path not in shared}
    names = listing((path.name for path in shared), most=3)
    return [f"{model.source.label} shares {names} with another model, and they were checked as that one's; name it too"]


def _pointers(files: Iterable[Path]) -> Iterator[FileError]:
    for path in files:
        with suppress(OSError):
            if is_lfs_pointer(Sample(path)):
                yield FileError(f"{path} {hints.LFS_POINTER}")


def _gaps_in_numbering(models: Iterable[SavedModel]) -> Iterator[FileError]:
    """Shards that have no index still say how many they are."""
    numbered = ((model.source.path, _NUMBERED.fullmatch(model.source.path.name)) for model in models)
    series = {(path.parent, name[1], name[3], int(name[4])) for path, name in numbered if name}
    for folder, start, end, count in sorted(series):
        names = [f"{start}{number:05d}{end}" for number in range(count + 1)]
        expected = names[:-1] if (folder / names[0]).exists() else names[1:]
        if missing := [name for name in expected if not (folder / name).exists()]:
            yield FileError(f"{folder} lacks the shards {listing(missing, most=3)}; fetch them again")


def _empty_components(files: Iterable[Path], models: Iterable[SavedModel]) -> Iterator[FileError]:
    """A part of a diffusers pipeline that has a model's config, and no weights."""
    occupied = {model.source.path.parent for model in models}
    occupied |= {path.parent for path in files if path.suffix in _OTHER_FORMATS or path.suffix == ".bin"}
    for index in (path for path in files if path.name == "model_index.json"):
        components = {}
        with suppress(OSError, ValueError, TypeError, RecursionError), open(index, "rb") as file:
            components = dict(json.loads(file.read(_SMALL_FILE)))
        for part in (path.parent for path in files if path.name == "config.json"):
            used = part.parent == index.parent and components.get(part.name) not in (None, [None, None])
            if used and part not in occupied:
                yield FileError(f"{part} is part of the pipeline, but holds no weights; fetch them again")


def _not_looked_at(files: Iterable[Path], links_out: Collection[Path]) -> Iterator[str]:
    unread = [str(p) for p in files if p.suffix in _OTHER_FORMATS or (p.suffix == ".bin" and "model" in p.stem)]
    if unread:
        yield f"not checked, since they are in no format that is read here: {listing(unread, most=3)}"
    if links_out:
        yield f"links to folders outside were not followed; name them too: {listing(map(str, links_out), most=3)}"
