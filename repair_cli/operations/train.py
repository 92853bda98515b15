"""Train one of the paper's models, and save it with its design."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from repair_cli.core.floats import Array, widen
from repair_cli.core.rowspace import RowSpace
from repair_cli.errors import operation
from repair_cli.evidence.design.features import Activation
from repair_cli.evidence.design.file import write_design
from repair_cli.evidence.design.outlook import outlook
from repair_cli.formats.atomic import Staging
from repair_cli.formats.data import VALUE_LIMIT, open_data
from repair_cli.formats.output import format_for, save
from repair_cli.formats.source import STREAM, PathLike
from repair_cli.options import require
from repair_cli.report import Outlook, Progress, TrainReport, silent
from repair_cli.training.fit import Trained, fit
from repair_cli.training.objective import Objective
from repair_cli.training.recipe import Recipe

DEFAULT_WIDTH = 1024


@operation
def train(
    data: PathLike | None,
    output: PathLike,
    *,
    design: PathLike,
    synthetic: tuple[int, int] | None = None,
    kind: str = "linear",
    method: str | None = None,
    loss: str = "squared",
    activation: str = "tanh",
    widths: Sequence[int] = (),
    joint: bool = False,
    centred: bool = False,
    dtype: str = "float32",
    seed: int = 0,
    steps: int = 1000,
    batch_size: int = 16,
    learning_rate: float | None = None,
    x_key: str | None = None,
    y_key: str | None = None,
    progress: Progress = silent,
) -> TrainReport:
    """Train on `data`, or on `synthetic` (samples, features) Gaussian data.

    `method` defaults to minimum norm where that applies, and otherwise to gradient descent.
    """
    require((data is None) != (synthetic is None), "give either DATA or --synthetic, such as --synthetic 50x2000")
    require(str(design) != STREAM, "--design needs a path; only the model can go to standard output")
    require(os.path.realpath(output) != os.path.realpath(design), "-o and --design must be different files")
    closed_form = loss == "squared" and kind != "network" and learning_rate is None
    recipe = Recipe(
        kind,
        method or ("min-norm" if closed_form else "gd"),
        loss,
        activation,
        tuple(widths) or (() if kind == "linear" else (DEFAULT_WIDTH,)),
        joint,
        centred,
        dtype,
        seed,
        steps,
        batch_size,
        learning_rate,
    )
    with Staging([Path(data)] if data else []) as staging:
        for target in (output, design):
            staging.check(target)
            format_for(target)
        inputs, responses = _made_up(*synthetic, recipe) if synthetic else _read(data or "", x_key, y_key)
        objective = Objective.of(loss, responses)
        trained = fit(inputs, objective, recipe, progress)
        outlooks = _outlooks(trained, Activation(activation, centred))
        classes = {} if objective.classes is None else {"classes": str(objective.classes.astype(int).tolist())}
        write_design(staging, design, trained.design)
        save(staging, output, trained.tensors, classes)
        staging.commit()
    return TrainReport(
        samples=len(trained.design.inputs),
        tensors=outlooks,
        loss=objective.value(trained.scores),
        accuracy=objective.accuracy(trained.scores),
    )


def _read(data: PathLike, x_key: str | None, y_key: str | None) -> tuple[Array, Array]:
    with open_data(data) as file:
        inputs = file.inputs(x_key)
        return inputs, file.responses(y_key, len(inputs))


def _made_up(samples: int, features: int, recipe: Recipe) -> tuple[Array, Array]:
    fits = min(samples, features) >= 1 and samples * features <= VALUE_LIMIT
    require(fits, f"--synthetic needs at least 1x1, and at most {VALUE_LIMIT:,} values")
    rng = np.random.default_rng([recipe.seed, 2])
    inputs, responses = (rng.standard_normal((samples, features), np.float32), rng.standard_normal((samples, 1)))
    return inputs, (responses > 0).astype(int) if recipe.loss in ("logistic", "hinge") else responses


def _outlooks(trained: Trained, activation: Activation) -> tuple[Outlook, ...]:
    inputs, outlooks = widen(trained.design.inputs), []
    for layer in trained.design.layers:
        weights = trained.tensors[layer.weight]
        if layer.fit == "frozen":
            outlooks.append(Outlook(name=layer.weight, repair="exact", capacity=1.0, note="comes back from the seed"))
        else:
            outlooks.append(outlook(layer.weight, str(layer.fit), RowSpace.of(inputs), len(weights), weights.dtype))
        inputs = activation(inputs @ widen(weights).T)
    return tuple(outlooks)
