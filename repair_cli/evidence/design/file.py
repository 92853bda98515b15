"""The design file. Its format is described in docs/data.md."""

import hashlib
import json
from collections.abc import Mapping
from contextlib import closing
from dataclasses import asdict, dataclass, field
from typing import Literal

from repair_cli.core.floats import Array
from repair_cli.errors import FileError
from repair_cli.evidence.design.stored_inputs import DENSE, pack, unpack
from repair_cli.formats.atomic import Staging
from repair_cli.formats.containers import open_file
from repair_cli.formats.data import read_whole
from repair_cli.formats.output import save
from repair_cli.formats.source import PathLike, located
from repair_cli.formats.tensors import MemoryStore, Store

FORMAT = "model-repair design"
DENSE_VERSION, SPARSE_VERSION = "1", "2"  # a design takes the lowest that holds it, so that older releases read it

Fit = Literal["exact", "approximate", "frozen", "none"]


@dataclass(frozen=True)
class Layer:
    """What is known of one layer. Whatever is None is found out from the model at hand."""

    weight: str
    bias: str | None = None
    layout: str | None = None
    start: Literal["zero", "seed", "file"] = "zero"
    spread: float | None = None  # standard deviation of the values drawn from the seed
    fit: Fit | None = None
    bias_in_row_space: bool | None = None
    drift_limit: float | None = None

    @property
    def is_staged(self) -> bool:
        """Known to have been trained on fixed inputs, with no weight decay."""
        return self.fit == "exact" and self.start != "file"

    @property
    def names(self) -> list[str]:
        return [self.weight, self.bias] if self.bias else [self.weight]


@dataclass(frozen=True)
class Fingerprint:
    dtype: str
    shape: tuple[int, ...]
    sha256: str

    @classmethod
    def of(cls, store: Store, name: str) -> "Fingerprint":
        tensor = store.tensors[name]
        return cls(tensor.dtype.name, tensor.shape, store.digest(name))


@dataclass(frozen=True)
class Design:
    inputs: Array  # (samples, features)
    layers: tuple[Layer, ...]
    activation: str | None = None
    centred: bool = False
    seed: int | None = None
    init_path: str | None = None  # relative to the design file
    init_digest: str | None = None
    fingerprints: Mapping[str, Fingerprint] = field(default_factory=dict)
    checks: Mapping[str, Array] = field(default_factory=dict)  # (units, 2) for each weight tensor


def write_design(staging: Staging, target: PathLike, design: Design) -> None:
    structure = {key: value for key, value in vars(design).items() if key not in ("inputs", "checks")}
    text = json.dumps(structure, default=asdict, allow_nan=False)
    arrays = pack(design.inputs)
    version = DENSE_VERSION if DENSE in arrays else SPARSE_VERSION
    for position, layer in enumerate(design.layers):
        if layer.weight in design.checks:
            arrays[f"checks.{position}"] = design.checks[layer.weight]
    metadata = {"format": FORMAT, "version": version, "structure": text, "checksum": _checksum(text, arrays)}
    save(staging, target, arrays, metadata)


def read_design(path: PathLike) -> Design:
    with located(path) as source, closing(open_file(source.path, source.label)) as file:
        label, metadata = source.label, file.metadata
        if metadata.get("format") != FORMAT:
            raise FileError(f"{label} is not a design file; make one with `model-repair design` or `train`")
        if (version := metadata.get("version")) not in (DENSE_VERSION, SPARSE_VERSION):
            raise FileError(
                f"{label} has design format version {version}, and this release reads up to {SPARSE_VERSION}; "
                "upgrade to a newer model-repair"
            )
        arrays = {name: read_whole(file, name, label) for name in file.tensors}
    damaged = FileError(f"the design {label} is damaged: its checksum fails; restore it, or rebuild it with `design`")
    if metadata.get("checksum") != _checksum(metadata.get("structure", ""), arrays):
        raise damaged
    try:
        structure = json.loads(metadata["structure"])
        layers = tuple(Layer(**layer) for layer in structure.pop("layers"))
        prints = structure.pop("fingerprints").items()
        return Design(
            unpack(arrays, label),
            layers,
            fingerprints={name: Fingerprint(p["dtype"], tuple(p["shape"]), p["sha256"]) for name, p in prints},
            checks={layer.weight: arrays[f"checks.{i}"] for i, layer in enumerate(layers) if f"checks.{i}" in arrays},
            **structure,
        )
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise damaged from error


def combined_digest(store: Store, names: list[str], preface: str = "") -> str:
    """One digest over a text and, in this order, the type, shape and values of some tensors."""
    lines = [preface]
    for name in names:
        record = Fingerprint.of(store, name)
        lines.append(f"{name} {record.dtype} {'x'.join(map(str, record.shape))} {record.sha256}")
    return hashlib.sha256("\n".join(lines).encode(errors="replace")).hexdigest()


def _checksum(structure: str, arrays: Mapping[str, Array]) -> str:
    return combined_digest(MemoryStore(arrays), sorted(arrays), structure)
