"""Build the design of a model that someone else trained."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Unpack

from repair_cli import options
from repair_cli.errors import operation
from repair_cli.evidence.design.calibration import calibrate
from repair_cli.evidence.design.context import RepairContext
from repair_cli.evidence.design.discovery import discover
from repair_cli.evidence.design.file import check_design_target, write_design
from repair_cli.evidence.design.from_inputs import design_of, parse_layers, weight_test
from repair_cli.evidence.design.initial import with_initial_weights
from repair_cli.evidence.design.repairability import of_unseen_model
from repair_cli.evidence.inquiry import require_sound_start
from repair_cli.formats.atomic import Staging
from repair_cli.formats.checkpoint import open_checkpoint
from repair_cli.formats.data import DataKeywords, DataOptions, read_data
from repair_cli.formats.source import STREAM, PathLike
from repair_cli.options import require, require_choice
from repair_cli.report import DesignReport, Progress, silent


@operation
def design(
    inputs: PathLike,
    output: PathLike,
    *,
    layers: Sequence[str] = (),
    activation: str | None = None,
    init: PathLike | None = None,
    model: PathLike | None = None,
    layout: str | None = None,
    progress: Progress = silent,
    **reading: Unpack[DataKeywords],
) -> DesignReport:
    """Write a design for `layers`, each "WEIGHT" or "WEIGHT,BIAS", in forward order.

    With no `layers` they are found: now if there is a `model`, and otherwise whenever the design is used.
    `init` is the checkpoint that training began with. A clean `model` adds digests and check numbers.
    """
    require_choice("--activation", activation, options.FOLLOWED_ACTIVATIONS)
    require_choice("--layout", layout, options.LAYOUTS)
    named = parse_layers(layers, layout)
    require(named or model or not layout, "--layout needs --layer or --model")
    require(
        STREAM not in (str(init), str(output)),
        "--init and -o need paths, since the design refers to one from the other",
    )
    data_options = DataOptions(**reading)
    if init is not None:
        require_sound_start(init)
    with ExitStack() as stack:
        clean, initial = (stack.enter_context(open_checkpoint(path)) if path else None for path in (model, init))
        sources = [Path(inputs), *(path for file in (clean, initial) if file for path in file.paths)]
        staging = stack.enter_context(Staging(sources))
        check_design_target(staging, output)
        dataset = read_data(inputs, data_options, is_weight=weight_test(named, clean.tensors if clean else None))
        built, notes = design_of(dataset, named, activation), tuple[str, ...]()
        if clean and not named:
            context = RepairContext(
                model=clean,
                design=built,
                open_initial=lambda: initial,
                label=clean.label,
                trusted=True,
                progress=progress,
            )
            found = discover(context, layout)
            built, notes = found.design, found.notes
        if initial:
            built = with_initial_weights(built, initial, clean, output)
        if clean:
            clean.require_whole()
            built, repairability = calibrate(built, clean, clean.label, initial, progress)
            clean.require_whole()  # an unreadable chunk shows only once it is read
        else:
            repairability = of_unseen_model(built, initial)
        write_design(staging, output, built)
        staging.commit()
    return DesignReport(samples=dataset.report.samples, tensors=repairability, data=dataset.report, notes=notes)
