"""The models of each experiment, and one trial of one of them."""

import math
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from repair_cli.core.damage import Damage
from repair_cli.corruption.tensor import damage_tensor
from repair_cli.evidence.design.context import RepairContext
from repair_cli.evidence.design.from_training import design_of
from repair_cli.evidence.design.initial import redraw
from repair_cli.evidence.design.loop import repair_model
from repair_cli.formats.tensors import MemoryStore
from repair_cli.simulation.results import PAPER_RATIO
from repair_cli.training.fit import fit
from repair_cli.training.objective import Objective
from repair_cli.training.recipe import Recipe

EXACT = 1e-6  # the paper's bound on the largest error of an exact repair
_MEANS = (0, 1 / 3, 2 / 3, 1, 4 / 3, 5 / 3, 2, 3)  # times 1 / sqrt(n)
_INPUT_SHARES = {"p": 1, "2p/3": 2 / 3, "p/2": 1 / 2}
# Of the paper's models j (see PAPER_RATIO), these with so many trials take about a minute on two cores.
_DEFAULT_J = {"linear": (7, 6, 5, 4, 3), "mean-shift": (math.sqrt(20),), "random-features": (6, 5), "network": (7,)}
DEFAULT_TRIALS = {"linear": 24, "mean-shift": 16, "random-features": 10, "network": 6}


@dataclass(frozen=True)
class Setting:
    variant: str
    samples: int
    features: int
    inputs: int
    kind: str = "linear"
    activation: str = "tanh"
    mean: float = 0.0

    @property
    def joint(self) -> bool:
        return self.variant == "joint"

    @property
    def limit(self) -> float:
        """1 - n/p of the layer with the least redundancy."""
        return max(1 - self.samples / (self.inputs if self.kind == "network" else self.features), 0)


@dataclass(frozen=True)
class Result:
    exact: bool
    exact_share: float  # of all weights that were exposed to damage
    squared_errors: tuple[float, ...]  # the mean, for each layer


def settings(experiment: str, samples: int, features: Sequence[int]) -> list[Setting]:
    found = []
    for p in features or [round(PAPER_RATIO * samples / j**2) for j in _DEFAULT_J[experiment]]:
        match experiment:
            case "linear":
                found += [Setting("linear", samples, p, p)]
            case "mean-shift":
                means = (shift / math.sqrt(samples) for shift in _MEANS)
                found += [Setting(f"mean {mean:.3f}", samples, p, p, mean=mean) for mean in means]
            case "random-features":
                found += [
                    Setting(f"{activation}, d = {name}", samples, p, math.ceil(share * p), experiment, activation)
                    for activation in ("tanh", "relu")
                    for name, share in _INPUT_SHARES.items()
                ]
            case _:
                found += [Setting(way, samples, p, math.ceil(p / 2), experiment) for way in ("staged", "joint")]
    return found


class Trial:
    """One trained model, which can be damaged and repaired many times."""

    def __init__(self, setting: Setting, seed: int, number: int) -> None:
        self.setting = setting
        rng = np.random.default_rng([seed, number, zlib.crc32(repr(setting).encode())])
        self._seed = int(rng.integers(2**32))
        inputs = rng.normal(setting.mean, 1, (setting.samples, setting.inputs))
        linear = setting.kind == "linear"
        recipe = Recipe(
            setting.kind,
            "min-norm" if linear else "gd",
            activation=setting.activation,
            widths=() if linear else (setting.features,),
            joint=setting.joint,
            centred=setting.activation == "relu",
            dtype="float64",
            seed=self._seed,
            steps=200,
        )
        self.trained = fit(inputs, Objective.of("squared", rng.standard_normal((setting.samples, 1))), recipe)
        self.design = design_of(self.trained)
        self._initial = cache(lambda: redraw(self.design))

    def attempt(self, fraction: float, solver: str) -> Result:
        """Judged against the true weights, never by the verdict. Every solver meets the same damage."""
        truth, design = self.trained.tensors, self.design
        names = [layer.weight for layer in design.layers if layer.fit != "frozen"]
        damaged = MemoryStore(truth | {name: truth[name].copy() for name in names})
        for name in names:
            damage_tensor(damaged, damaged, name, Damage(fraction), self._seed * 10**6 + round(fraction * 10**5))
        repaired = MemoryStore(truth | {name: damaged.read(name) for name in names})
        context = RepairContext(
            model=damaged,
            design=design,
            open_initial=self._initial,
            sink=repaired,
            solver=solver,
            partial=self.setting.joint,
        )
        repair_model(context)
        errors = [np.abs(repaired.arrays[name] - truth[name]) for name in names]
        share = sum(int((error < EXACT).sum()) for error in errors) / sum(error.size for error in errors)
        return Result(share == 1, share, tuple(float(np.mean(error**2)) for error in errors))
