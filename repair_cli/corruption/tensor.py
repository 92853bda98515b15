"""Damage one stored tensor, piece by piece."""

import numpy as np

from repair_cli.core.damage import Damage
from repair_cli.core.floats import differs
from repair_cli.formats.tensors import Store, WritableStore
from repair_cli.report import Change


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
