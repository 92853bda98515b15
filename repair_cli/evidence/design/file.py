"""The design file. Its format is described in docs/data.md."""

import hashlib
import itertools
import json
from collections.abc import Mapping
from contextlib import closing, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Literal

from repair_cli.core.floats import Array
from repair_cli.errors import FileError, UsageError
from repair_cli.evidence.design.stored_inputs import DENSE, pack, unpack
from repair_cli.formats.atomic import Staging
from repair_cli.formats.containers import CONTAINERS, named_format, open_file, recognise
from repair_cli.formats.data import read_whole
from repair_cli.formats.output import CREATED
from repair_cli.formats.signatures import PARITY_MAGIC, Sample
from repair_cli.formats.source import PathLike, located
from repair_cli.formats.tensors import MemoryStore, Store, Tensor
from repair_cli.options import ACTIVATIONS

FORMAT = "model-repair design"
VERSIONS = ("1", "2")  # a design takes the lowest that holds it, so that older releases read it
OWN_INPUTS = "own."  # before the number of a layer's own inputs, in the names of their arrays
_ADDED_IN_VERSION_2 = {"source": "before", "scaler": None, "activation": None, "left_out": ()}  # to a layer
# Of models and data that their content may not give away: text has no signature, and a damaged model may have lost it.
_OTHER_EXTENSIONS = (".bin", ".ckpt", ".csv", ".tsv", ".txt", ".gz", ".pkl", ".joblib")

Fit = Literal["exact", "approximate", "frozen", "none"]
InputSource = Literal["before", "inputs", "own"]  # the layer before, the design's inputs, or its own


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
    source: InputSource = "before"  # a first layer has none before it, and reads the design's inputs
    scaler: str | None = None  # that its inputs went through, from `core.scalers`
    activation: str | None = None  # on its outputs, if not the design's
    left_out: tuple[int, ...] = ()  # columns that nothing can check, and that the check numbers pass over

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
    inputs: Array  # (samples, features); empty if there are only `own_inputs`
    layers: tuple[Layer, ...]  # none, if they are to be found in the model at hand
    activation: str | None = None
    centred: bool = False
    seed: int | None = None
    init_path: str | None = None  # relative to the design file
    init_digest: str | None = None
    fingerprints: Mapping[str, Fingerprint] = field(default_factory=dict)
    checks: Mapping[str, Array] = field(default_factory=dict)  # (units, 2) for each weight tensor
    own_inputs: Mapping[str, Array] = field(default_factory=dict)  # (rows, ...) for some weight tensors

    def chains(self) -> list[tuple[Layer, ...]]:
        """The runs of layers in which each reads the outputs of the one before."""
        starts = [depth for depth, layer in enumerate(self.layers) if not depth or layer.source != "before"]
        return [self.layers[start:stop] for start, stop in itertools.pairwise([*starts, len(self.layers)])]

    def own_inputs_of(self, weight: Tensor) -> Array:
        """(rows, width). A layer that saw (batch, tokens, width) saw each token as a sample."""
        inputs = self.own_inputs[weight.name]
        by_token = len(weight.shape) == 2 and inputs.shape[-1] in weight.shape
        return inputs.reshape(-1, inputs.shape[-1]) if by_token else inputs.reshape(len(inputs), -1)


def check_design_target(staging: Staging, target: PathLike) -> None:
    """Any name will do. But a model or data under a name that suggests no design is there by a slip, and is kept."""
    staging.check(target)
    path = Path(target)
    if path.is_file() and path.suffix and named_format(path) not in CREATED and _holds_something_else(path):
        raise UsageError(f"{target} exists and is not a design; choose another name for the design, or delete it first")


def _holds_something_else(path: Path) -> bool:
    """A damaged design must not count, since the way out is to build it again."""
    if not (head := Sample(path).head):  # as `mktemp` leaves it
        return False
    with suppress(FileError):
        if recognise(path, str(path)) not in CREATED:
            return True
        with closing(open_file(path, str(path))) as file:
            return file.metadata.get("format") != FORMAT
    return head.startswith(PARITY_MAGIC) or bool(named_format(path)) or path.suffix.lower() in _OTHER_EXTENSIONS


def write_design(staging: Staging, target: PathLike, design: Design) -> None:
    structure = {key: value for key, value in vars(design).items() if key not in ("inputs", "checks", "own_inputs")}
    structure["layers"] = [_without_defaults(layer) for layer in design.layers]
    arrays = pack(design.inputs)
    for position, inputs in enumerate(design.own_inputs.values()):
        rows = pack(inputs.reshape(len(inputs), -1))
        arrays |= {f"{OWN_INPUTS}{position}.{name}": values for name, values in rows.items()}
    if design.own_inputs:
        structure["own_inputs"] = [[name, inputs.shape] for name, inputs in design.own_inputs.items()]
    text = json.dumps(structure, default=asdict, allow_nan=False)
    version = VERSIONS[0] if DENSE in arrays and _fits_version_1(design) else VERSIONS[1]
    for position, layer in enumerate(design.layers):
        if layer.weight in design.checks:
            arrays[f"checks.{position}"] = design.checks[layer.weight]
    metadata = {"format": FORMAT, "version": version, "structure": text, "checksum": _checksum(text, arrays)}
    container = CONTAINERS["hdf5" if named_format(target) == "hdf5" else "safetensors"]
    container.file_class.save(staging.reserve(target), arrays, metadata)


def _without_defaults(layer: Layer) -> dict[str, object]:
    """What version 1 lacks is written only where it says something."""
    return {key: value for key, value in vars(layer).items() if _ADDED_IN_VERSION_2.get(key, ...) != value}


def _fits_version_1(design: Design) -> bool:
    plain = all(_ADDED_IN_VERSION_2.keys().isdisjoint(_without_defaults(layer)) for layer in design.layers)
    return bool(design.layers) and plain and not design.own_inputs and design.activation in (None, *ACTIVATIONS)


def read_design(path: PathLike) -> Design:
    with located(path) as source, closing(open_file(source.path, source.label)) as file:
        label, metadata = source.label, file.metadata
        if metadata.get("format") != FORMAT:
            raise FileError(f"{label} is not a design file; make one with `model-repair design` or `train`")
        if (version := metadata.get("version")) not in VERSIONS:
            raise FileError(
                f"{label} has design format version {version}, and this release reads up to {VERSIONS[-1]}; "
                "upgrade to a newer model-repair"
            )
        arrays = {name: read_whole(file, name, label) for name in file.tensors}
    damaged = FileError(f"the design {label} is damaged: its checksum fails; restore it, or rebuild it with `design`")
    if metadata.get("checksum") != _checksum(metadata.get("structure", ""), arrays):
        raise damaged
    try:
        structure = json.loads(metadata["structure"])
        layers = tuple(
            Layer(**layer | {"left_out": tuple(layer.get("left_out", ()))}) for layer in structure.pop("layers")
        )
        own = enumerate(structure.pop("own_inputs", ()))
        prints = structure.pop("fingerprints").items()
        return Design(
            unpack(arrays, label),
            layers,
            fingerprints={name: Fingerprint(p["dtype"], tuple(p["shape"]), p["sha256"]) for name, p in prints},
            checks={layer.weight: arrays[f"checks.{i}"] for i, layer in enumerate(layers) if f"checks.{i}" in arrays},
            own_inputs={
                name: unpack(_under(f"{OWN_INPUTS}{i}.", arrays), label).reshape(shape) for i, (name, shape) in own
            },
            **structure,
        )
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise damaged from error


def _under(prefix: str, arrays: Mapping[str, Array]) -> dict[str, Array]:
    return {name.removeprefix(prefix): values for name, values in arrays.items() if name.startswith(prefix)}


def combined_digest(store: Store, names: list[str], preface: str = "") -> str:
    """One digest over a text and, in this order, the type, shape and values of some tensors."""
    lines = [preface]
    for name in names:
        record = Fingerprint.of(store, name)
        lines.append(f"{name} {record.dtype} {'x'.join(map(str, record.shape))} {record.sha256}")
    return hashlib.sha256("\n".join(lines).encode(errors="replace")).hexdigest()


def _checksum(structure: str, arrays: Mapping[str, Array]) -> str:
    return combined_digest(MemoryStore(arrays), sorted(arrays), structure)
