"""Make a clean model repairable from its training inputs, whatever trained it."""

import os
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Unpack

from repair_cli import options
from repair_cli.errors import FileError, MismatchError, listing, operation
from repair_cli.evidence.design import hardening
from repair_cli.evidence.design.calibration import calibrate
from repair_cli.evidence.design.file import Design, check_design_target, write_design
from repair_cli.evidence.design.from_inputs import design_of, parse_layers, weight_test
from repair_cli.evidence.inquiry import inquire
from repair_cli.evidence.request import Request
from repair_cli.formats.atomic import Staging
from repair_cli.formats.checkpoint import Checkpoint, open_checkpoint
from repair_cli.formats.data import DataKeywords, DataOptions, Dataset, read_data
from repair_cli.formats.output import Draft
from repair_cli.formats.source import STREAM, PathLike
from repair_cli.options import require, require_choice
from repair_cli.report import HardenReport, Progress, silent


@operation
def harden(
    model: PathLike,
    inputs: PathLike,
    output: PathLike,
    *,
    design: PathLike,
    layers: Sequence[str] = (),
    activation: str | None = None,
    layout: str | None = None,
    check: PathLike | None = None,
    progress: Progress = silent,
    **reading: Unpack[DataKeywords],
) -> HardenReport:
    """Write `model` with its wide layers projected onto the row spaces of their training `inputs`, and its design.

    Outputs on those inputs stay the same to within rounding. Outputs on other inputs change, and `check` names
    held-out ones on which to measure that.
    """
    require_choice("--activation", activation, options.FOLLOWED_ACTIVATIONS)
    require_choice("--layout", layout, options.LAYOUTS)
    require(str(design) != STREAM, "--design needs a path; only the model can go to standard output")
    require(os.path.realpath(output) != os.path.realpath(design), "-o and --design must be different files")
    require(
        str(model) == STREAM or os.path.realpath(output) != os.path.realpath(model),
        "harden changes the model's outputs on new inputs, so it never works in place; give -o another path",
    )
    named, data_options = parse_layers(layers, layout), DataOptions(**reading)
    with open_checkpoint(model) as clean:
        sources = [*clean.paths, *(Path(path) for path in (inputs, check) if path)]
        with Staging(sources) as staging, closing(Draft(clean, staging, output)) as draft:
            check_design_target(staging, design)
            _require_clean(clean, model)
            is_weight = weight_test(named, clean.tensors)
            dataset = read_data(inputs, data_options, is_weight=is_weight)
            built = design_of(dataset, named, activation)
            if not named:
                built = replace(built, layers=hardening.layers_by_shape(clean, built, clean.label, layout))
            held_out = _on_other_inputs(built, read_data(check, data_options, is_weight=is_weight)) if check else None

            built, copied = hardening.harden(clean, built, clean.label, draft)
            reasons = "; ".join(f"{name}: {reason}" for name, reason in list(copied.items())[:1])
            require(len(copied) < len(built.layers), f"no layer of {clean.label} can be hardened ({reasons})")
            on_training = dict(hardening.shifts(clean, draft, built, clean.label))
            on_held_out = (
                dict(hardening.shifts(clean, draft, replace(held_out, layers=built.layers), clean.label))
                if held_out
                else {}
            )
            calibrated, tensors = calibrate(built, draft, clean.label, None, progress)
            write_design(staging, design, calibrated)
            draft.commit()
    return HardenReport(
        samples=dataset.report.samples,
        tensors=tuple(replace(t, note=f"copied: {copied[t.name]}") if t.name in copied else t for t in tensors),
        data=dataset.report,
        layers=tuple(hardening.summarised(built, on_training, on_held_out)),
    )


def _require_clean(clean: Checkpoint, path: PathLike) -> None:
    """Hardening would make any damage part of the model for good."""
    report = inquire(Request(model=clean.source.path if clean.source.piped else path))
    if report.exit_code:
        raise FileError(f"{clean.label} is damaged, and harden needs a clean model; `model-repair verify` says where")


def _on_other_inputs(design: Design, held_out: Dataset) -> Design:
    lacking = list(design.own_inputs.keys() - held_out.own_inputs.keys())
    if (
        any(chain[0].source != "own" for chain in design.chains())
        and held_out.inputs.shape[1] != design.inputs.shape[1]
    ):
        lacking.append(f"X with {design.inputs.shape[1]:,} features")
    if lacking:
        raise MismatchError(f"{held_out.report.path} lacks {listing(lacking)}; record it as the training inputs were")
    return replace(design, inputs=held_out.inputs, own_inputs=held_out.own_inputs)
