"""Which tensors to damage."""

from collections.abc import Sequence

from repair_cli.core.floats import is_weight_type
from repair_cli.errors import listing
from repair_cli.formats.checkpoint import Checkpoint
from repair_cli.options import matches_glob, require


def select_tensors(model: Checkpoint, patterns: Sequence[str]) -> list[str]:
    """The float tensors that match any of these globs; all of them if there is none."""
    weights = [name for name, tensor in model.tensors.items() if is_weight_type(tensor.dtype) and tensor.size]
    require(weights, f"{model.label} has no float64, float32, float16 or bfloat16 tensor to damage")
    once: dict[str, str] = {}  # values that have several names are damaged under the first that was chosen
    for name in matching_tensors(weights, patterns, "float tensor"):
        once.setdefault(model.tensors[name].alias_of or name, name)
    return list(once.values())


def matching_tensors(names: Sequence[str], patterns: Sequence[str], what: str) -> list[str]:
    matched = {p: [name for name in names if matches_glob(name, p)] for p in patterns or ["*"]}
    for pattern, found in matched.items():
        require(found, f"--tensor {pattern} matches no {what}; the model has {listing(names)}")
    chosen = set().union(*matched.values())
    return [name for name in names if name in chosen]
