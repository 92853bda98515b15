from typing import Any

import click

import repair_cli
from repair_cli.cli import reports, shared, terminal


@click.command("design")
@click.argument("inputs", type=shared.FILE)
@click.option("-o", "--output", type=shared.FILE, required=True, help="The design. It holds the inputs.")
@shared.layers
@shared.activation
@click.option("--init", type=shared.FILE, help="The initial or pretrained checkpoint. It is not copied.")
@click.option("--model", type=shared.FILE, help="The clean model, to record its digests and check numbers.")
@shared.layout
@shared.data_options
@shared.as_json
def command(as_json: bool, **arguments: Any) -> None:
    """Build the design of a model trained elsewhere, from its inputs.

    INPUTS is what the first layer saw in training: a CSV or TSV table, or a .npy, .npz (dense or sparse), .pt, .h5
    or .safetensors file. An array in it that is named like a weight tensor holds that layer's own inputs.

    \b
    Example:
      model-repair design inputs.csv -o design.safetensors --model model.pt --init initial.pt
    """
    with terminal.progress() as progress:
        report = repair_cli.design(**arguments, progress=progress)
    reports.show(report, reports.prospects, as_json)
