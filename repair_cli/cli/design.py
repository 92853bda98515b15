from typing import Any

import click

import repair_cli
from repair_cli.cli import shared
from repair_cli.cli.progress import progress
from repair_cli.cli.reports import show
from repair_cli.cli.reports.designs import prospects


@click.command("design", short_help="Save a model's training inputs, for later repairs.")
@click.argument("inputs", type=shared.FILE)
@click.option("-o", "--output", type=shared.FILE, required=True, help="The design. It holds the inputs.")
@shared.layers
@shared.activation
@click.option("--init", type=shared.FILE, help="The initial or pretrained checkpoint. It is not copied.")
@click.option("--model", type=shared.FILE, help="The clean model, so that any later change to it is noticed.")
@shared.layout
@shared.data_options
@shared.verbose
@shared.as_json
def command(verbose: bool, as_json: bool, **arguments: Any) -> None:
    """Save a model's training inputs, so that its weights can be repaired from them later.

    The file is called a design. Give it to `verify` and `repair` with --design, and guard it as you guard the data.

    INPUTS is what the first layer saw in training: a CSV or TSV table, or a .npy, .npz (dense or sparse), .pt, .h5
    or .safetensors file. An array in it that is named like a weight tensor holds that layer's own inputs.

    \b
    Example:
      model-repair design inputs.csv -o design.safetensors --model model.pt --init initial.pt
    """
    with progress("building the design") as on_progress:
        report = repair_cli.design(**arguments, progress=on_progress)
    show(report, prospects, as_json=as_json, verbose=verbose)
