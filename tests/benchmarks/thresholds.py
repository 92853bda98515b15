"""The fraction of damage at which half the trials come back exactly, for each solver."""

import numpy as np

from repair_cli.core.capacity import capacity
from repair_cli.core.damage import Damage
from repair_cli.core.floats import named_type
from repair_cli.core.rowspace import RowSpace
from repair_cli.corruption.tensor import damage_tensor
from repair_cli.evidence.design.context import RepairContext
from repair_cli.evidence.design.from_training import design_of
from repair_cli.evidence.design.initial import redraw
from repair_cli.evidence.design.loop import repair_model
from repair_cli.formats.tensors import MemoryStore
from repair_cli.parallel import executor_for
from repair_cli.training.fit import fit
from repair_cli.training.objective import Objective
from repair_cli.training.recipe import Recipe
from tests.benchmarks.timing import row
from tests.helpers import relative_error, rounding, srbct

TRIALS = 16
DESIGNS = {
    "Gaussian 50 x 204": lambda rng: rng.normal(size=(50, 204)),
    "Gaussian 50 x 400": lambda rng: rng.normal(size=(50, 400)),
    "Gaussian 50 x 1111": lambda rng: rng.normal(size=(50, 1111)),
    "SRBCT": lambda rng: srbct()["X"],
    "Uncentred ReLU 50 x 1000": lambda rng: np.maximum(
        rng.normal(size=(50, 500)) @ rng.normal(size=(500, 1000)) / 500**0.5, 0
    ),
    "Staged network 50 x 200 x 400": lambda rng: rng.normal(size=(50, 200)),
}


def threshold(case, seed):
    """Bisect on one model. The median over models is the half-way point."""
    design, solver, dtype, noise = case
    rng = np.random.default_rng(seed)
    x = DESIGNS[design](rng)
    network = {"kind": "network", "method": "gd", "widths": (400,), "steps": 200} if "network" in design else {}
    trained = fit(x, Objective.of("squared", rng.normal(size=(len(x), 1))), Recipe(dtype=dtype, seed=seed, **network))
    recorded = design_of(trained)
    size = float(next(iter(trained.tensors.values())).astype(float).std())
    kind = {"noise": "normal", "mean": 0, "scale": size} if noise == "own size" else {"noise": noise}
    low, high = 0.0, 1.0
    for _ in range(8):
        fraction = (low + high) / 2
        damaged, repaired = (MemoryStore({k: v.copy() for k, v in trained.tensors.items()}) for _ in range(2))
        for store in (damaged, repaired):
            for name in trained.tensors:
                damage_tensor(store, store, name, Damage(fraction, **kind), seed)
        repair_model(
            RepairContext(
                model=damaged, design=recorded, open_initial=lambda: redraw(recorded), sink=repaired, solver=solver
            )
        )
        with np.errstate(all="ignore"):
            exact = all(
                relative_error(repaired.arrays[k], v) <= 8 * rounding(v.dtype) for k, v in trained.tensors.items()
            )
        low, high = (fraction, high) if exact else (low, fraction)
    return (low + high) / 2


def main():
    with executor_for(None, processes=True) as executor:

        def half_way(*case):
            trials = TRIALS // 4 if "network" in case[0] and case[1] == "highs" else TRIALS
            return f"{np.median(list(executor.map(threshold, case, range(trials)))):.2f}"

        row("design", "highs", "auto", "auto, float32", "auto, bfloat16", "NaN", "1 - n/p", "predicted")
        for design, make in DESIGNS.items():
            x = make(np.random.default_rng(0))
            runs = [("highs", "float64"), *(("auto", dtype) for dtype in ("float64", "float32", "bfloat16"))]
            measured = [half_way(design, *run, "normal") for run in runs] + [half_way(design, "auto", "float32", "nan")]
            predicted = capacity(RowSpace.of(x), 400 if "network" in design else 1, named_type("float32"))
            row(design, *measured, f"{1 - len(x) / x.shape[1]:.3f}", f"{predicted:.2f}")
        noises = ("cauchy", "own size", "replace", "bitflip", "zero", "burst")
        row("design, float32: highs / auto", *noises)
        for design in ("Gaussian 50 x 400", "SRBCT"):
            row(
                design,
                *(" / ".join(half_way(design, s, "float32", noise) for s in ("highs", "auto")) for noise in noises),
            )


if __name__ == "__main__":
    main()
