"""Build the design of a model that someone else trained."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from repair_cli import options
from repair_cli.errors import operation
from repair_cli.evidence.design.calibration import calibrate
from repair_cli.evidence.design.file import Design, Layer, write_design
from repair_cli.evidence.design.initial import with_initial_weights
from repair_cli.evidence.design.repairability import of_unseen_model
from repair_cli.formats.atomic import Staging
from repair_cli.formats.checkpoint import open_checkpoint
from repair_cli.formats.data import DataOptions, read_data
from repair_cli.formats.output import format_for
from repair_cli.formats.source import STREAM, PathLike
from repair_cli.options import require, require_choice
from repair_cli.report import DesignReport, Progress, silent


@operation
def design(
    inputs: PathLike,
    output: PathLike,
    *,
    layers: Sequence[str],
    activation: str | None = None,
    init: PathLike | None = None,
    model: PathLike | None = None,
    layout: str | None = None,
    x_key: str | None = None,
    y_key: str | None = None,
    drop: Sequence[str] = (),
    transpose: bool = False,
    header: bool | None = None,
    row_names: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    input_dtype: str | None = None,
    progress: Progress = silent,
) -> DesignReport:
    """Write a design for `layers`, each "WEIGHT" or "WEIGHT,BIAS", in forward order.

    `init` is the checkpoint that training began with. A clean `model` adds digests and check numbers.
    """
    require_choice("--activation", activation, options.ACTIVATIONS)
    require_choice("--layout", layout, options.LAYOUTS)
    named = _parse([layers] if isinstance(layers, str) else layers, layout)
    require(len(named) == 1 or activation, "several layers need --activation tanh or relu")
    require(
        STREAM not in (str(init), str(output)),
        "--init and -o need paths, since the design refers to one from the other",
    )
    reading = DataOptions(
        x_key=x_key,
        y_key=y_key,
        drop=drop,
        transpose=transpose,
        header=header,
        row_names=row_names,
        decimal=decimal,
        encoding=encoding,
        input_dtype=input_dtype,
    )
    with ExitStack() as stack:
        clean, initial = (stack.enter_context(open_checkpoint(path)) if path else None for path in (model, init))
        sources = [Path(inputs), *(path for file in (clean, initial) if file for path in file.paths)]
        staging = stack.enter_context(Staging(sources))
        staging.check(output)
        format_for(output)
        dataset = read_data(inputs, reading)
        built = Design(dataset.inputs, named, activation)
        if initial:
            built = with_initial_weights(built, initial, clean, output)
        if clean:
            built, repairability = calibrate(built, clean, initial, progress)
        else:
            repairability = of_unseen_model(built, initial)
        write_design(staging, output, built)
        staging.commit()
    return DesignReport(samples=len(built.inputs), tensors=repairability, data=dataset.report)


def _parse(texts: Sequence[str], layout: str | None) -> tuple[Layer, ...]:
    require(texts, "give at least one --layer WEIGHT[,BIAS]")
    layers = []
    for text in texts:
        names = [name.strip().lstrip("/") for name in text.split(",")]
        require(len(names) <= 2 and all(names), f"--layer {text} should be WEIGHT or WEIGHT,BIAS")
        layers.append(Layer(names[0], names[1] if names[1:] else None, layout))
    names = [name for layer in layers for name in layer.names]
    require(len(set(names)) == len(names), "a tensor is named twice; give each --layer once")
    return tuple(layers)
