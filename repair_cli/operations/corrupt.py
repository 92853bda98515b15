"""Damage a copy of a model, to try the rest."""

import math
from collections.abc import Sequence
from fnmatch import fnmatchcase

import numpy as np

from repair_cli import options
from repair_cli.core.damage import Damage
from repair_cli.core.floats import differs, is_weight_type
from repair_cli.errors import listing, operation
from repair_cli.formats.checkpoint import Checkpoint, open_checkpoint
from repair_cli.formats.output import drafted
from repair_cli.formats.source import PathLike
from repair_cli.formats.tensors import Store, WritableStore
from repair_cli.options import require, require_choice
from repair_cli.report import Change, CorruptReport


@operation
def corrupt(
    model: PathLike,
    output: PathLike,
    *,
    fraction: float,
    noise: str = "normal",
    mean: float = 1.0,
    scale: float = 1.0,
    tensors: Sequence[str] = (),
    seed: int = 0,
) -> CorruptReport:
    """Hit each value of the float tensors that match `tensors` (globs; all by default) with chance `fraction`."""
    require(0 <= fraction <= 1, f"--fraction must be from 0 to 1, not {fraction}")
    require_choice("--noise", noise, options.NOISES)
    require(math.isfinite(mean) and 0 <= scale < math.inf, "--mean must be finite, and --scale finite and not negative")
    require(seed >= 0, "--seed must not be negative")
    damage = Damage(fraction, noise, mean, scale)
    with open_checkpoint(model) as clean, drafted(clean, output) as draft:
        clean.require_whole()
        # The copy would lack them, and so hide that the values may be shifted.
        require(not clean.trailing, f"{clean.label} has {clean.trailing:,} trailing bytes; repair it first")
        names = _selected(clean, [tensors] if isinstance(tensors, str) else tensors)
        changes = tuple(damage_tensor(clean, draft, name, damage, seed) for name in names)
        clean.require_whole()  # an unreadable chunk shows only once it is read
        draft.commit()
    return CorruptReport(seed=seed, tensors=changes)


def damage_tensor(model: Store, sink: WritableStore, name: str, damage: Damage, seed: int) -> Change:
    """The damage depends on the seed and the tensor's name, not on the format or on the other tensors."""
    tensor = model.tensors[name]
    rng = np.random.default_rng([seed, *name.encode(errors="replace")])
    burst = damage.burst(tensor.size, rng) if damage.noise == "burst" else None
    changed = start = 0
    for index in tensor.pieces():
        values = model.read(name, index)
        if burst is None:
            hit = rng.random(values.size) < damage.fraction
        else:
            hit = np.zeros(values.size, bool)
            hit[max(burst.start - start, 0) : max(burst.stop - start, 0)] = True
        start += values.size
        if hit.any():
            damaged = damage.apply(values, hit.reshape(values.shape), rng)
            changed += int(np.count_nonzero(differs(damaged, values)))
            sink.write(name, index, damaged)
    return Change(name=name, values=tensor.size, changed_values=changed)


def _selected(model: Checkpoint, patterns: Sequence[str]) -> list[str]:
    weights = [name for name, tensor in model.tensors.items() if is_weight_type(tensor.dtype) and tensor.size]
    require(weights, f"{model.label} has no float64, float32, float16 or bfloat16 tensor to damage")
    matched = {p: [name for name in weights if name == p or fnmatchcase(name, p)] for p in patterns or ["*"]}
    for pattern, names in matched.items():
        require(names, f"--tensor {pattern} matches no float tensor; the model has {listing(weights)}")
    chosen = set().union(*matched.values())
    once: dict[str, str] = {}  # values that have several names are damaged under the first that was chosen
    for name in weights:
        if name in chosen:
            once.setdefault(model.tensors[name].alias_of or name, name)
    return list(once.values())
