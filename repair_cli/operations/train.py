"""Train one of the paper's models, and save it with its design."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Unpack

from repair_cli.core.floats import Array
from repair_cli.errors import operation
from repair_cli.evidence.design.file import check_design_target, write_design
from repair_cli.evidence.design.from_training import design_of
from repair_cli.evidence.design.repairability import of_trained_model
from repair_cli.formats.atomic import Staging
from repair_cli.formats.data import DataKeywords, DataOptions, read_data
from repair_cli.formats.output import format_for, save
from repair_cli.formats.source import STREAM, PathLike
from repair_cli.options import require
from repair_cli.report import DataReport, Progress, TrainReport, silent
from repair_cli.training.fit import fit
from repair_cli.training.objective import Objective
from repair_cli.training.recipe import Recipe
from repair_cli.training.synthetic import gaussian_data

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
    staged: bool = False,
    joint: bool = False,
    centred: bool = False,
    dtype: str = "float32",
    seed: int = 0,
    steps: int = 1000,
    batch_size: int = 16,
    learning_rate: float | None = None,
    progress: Progress = silent,
    **reading: Unpack[DataKeywords],
) -> TrainReport:
    """Train on `data`, or on `synthetic` (samples, features) Gaussian data.

    `method` defaults to minimum norm where that applies, and otherwise to gradient descent.
    """
    require((data is None) != (synthetic is None), "give either DATA or --synthetic, such as --synthetic 50x2000")
    require(str(design) != STREAM, "--design needs a path; only the model can go to standard output")
    require(os.path.realpath(output) != os.path.realpath(design), "-o and --design must be different files")
    require(not (staged and joint), "give --staged or --joint, not both")
    require(not staged or kind == "network", "--staged needs --kind network")
    closed_form = loss == "squared" and kind != "network" and learning_rate is None
    recipe = Recipe(
        kind=kind,
        method=method or ("min-norm" if closed_form else "gd"),
        loss=loss,
        activation=activation,
        widths=tuple(widths) or (() if kind == "linear" else (DEFAULT_WIDTH,)),
        joint=joint,
        centred=centred,
        dtype=dtype,
        seed=seed,
        steps=steps,
        batch_size=batch_size,
        learning_rate=learning_rate,
    )
    data_options = DataOptions(**reading)
    with Staging([Path(data)] if data else []) as staging:
        staging.check(output)
        format_for(output)
        check_design_target(staging, design)
        inputs, responses, read = (
            (*gaussian_data(*synthetic, recipe), None) if synthetic else _read(data or "", data_options)
        )
        objective = Objective.of(loss, responses)
        trained = fit(inputs, objective, recipe, progress)
        built = design_of(trained)
        repairability = of_trained_model(built, trained.tensors)
        write_design(staging, design, built)
        save(staging, output, trained.tensors, objective.metadata)
        staging.commit()
    return TrainReport(
        samples=len(trained.inputs),
        tensors=repairability,
        data=read,
        loss=objective.value(trained.scores),
        accuracy=objective.accuracy(trained.scores),
    )


def _read(data: PathLike, reading: DataOptions) -> tuple[Array, Array, DataReport]:
    dataset = read_data(data, reading, with_responses=True)
    assert dataset.responses is not None
    return dataset.inputs, dataset.responses, dataset.report
