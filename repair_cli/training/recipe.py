"""What to train, and how."""

import math
from dataclasses import dataclass

from repair_cli import options
from repair_cli.options import require, require_choice


@dataclass(frozen=True)
class Recipe:
    kind: str = "linear"
    method: str = "min-norm"
    loss: str = "squared"
    activation: str = "tanh"
    widths: tuple[int, ...] = ()
    joint: bool = False
    centred: bool = False
    dtype: str = "float32"
    seed: int = 0
    steps: int = 1000
    batch_size: int = 16
    learning_rate: float | None = None  # found from the data

    def __post_init__(self) -> None:
        require_choice("--kind", self.kind, options.KINDS)
        require_choice("--method", self.method, options.METHODS)
        require_choice("--loss", self.loss, options.LOSSES)
        require_choice("--activation", self.activation, options.ACTIVATIONS)
        require_choice("--dtype", self.dtype, options.DTYPES)
        closed_form = self.method == "min-norm"
        require(not closed_form or self.loss == "squared", f"{self.loss} loss needs --method gd or sgd")
        require(not closed_form or self.kind != "network", "a network needs --method gd or sgd")
        require(not closed_form or self.learning_rate is None, "--learning-rate needs --method gd or sgd")
        require(not self.joint or self.kind == "network", "--joint needs --kind network")
        hidden = bool(self.widths) or self.centred
        require(self.kind != "linear" or not hidden, "--width and --centred need --kind random-features or network")
        require(self.kind != "random-features" or len(self.widths) == 1, "random features take one --width")
        require(min((*self.widths, self.steps, self.batch_size)) >= 1, "--width, --steps and --batch-size start at 1")
        require(0 <= self.seed < 2**32, f"--seed must be from 0 to {2**32 - 1}")
        require(self.learning_rate is None or 0 < self.learning_rate < math.inf, "--learning-rate must be positive")
