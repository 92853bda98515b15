from typing import Any

import click

import repair_cli
from repair_cli import options
from repair_cli.cli import reports, shared, terminal


@click.command("design")
@click.argument("inputs", type=shared.FILE)
@click.option("-o", "--output", type=shared.FILE, required=True, help="The design. It holds the inputs.")
@click.option("--layer", "layers", multiple=True, required=True, metavar="WEIGHT[,BIAS]", help="In forward order.")
@click.option("--activation", type=shared.ACTIVATION, help="Between the layers.")
@click.option("--init", type=shared.FILE, help="The initial or pretrained checkpoint. It is not copied.")
@click.option("--model", type=shared.FILE, help="The clean model, to record its digests and check numbers.")
@click.option("--layout", type=click.Choice(options.LAYOUTS), help="[default: found from the shapes and the fit]")
@shared.data_options
@shared.as_json
def command(as_json: bool, **arguments: Any) -> None:
    """Build the design of a model trained elsewhere, from its inputs.

    INPUTS is what the first layer saw in training: a CSV or TSV table, or a .npy, .npz (dense or sparse), .pt, .h5
    or .safetensors file.

    \b
    Example:
      model-repair design inputs.npy -o design.safetensors --init initial.safetensors \\
          --layer 0.weight,0.bias --layer 2.weight,2.bias --activation relu
    """
    with terminal.progress() as progress:
        report = repair_cli.design(**arguments, progress=progress)
    reports.show(report, reports.prospects, as_json)
