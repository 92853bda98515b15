from typing import Any

import click

import repair_cli
from repair_cli.cli import reports, shared, terminal


@click.command("harden")
@shared.model
@click.argument("inputs", type=shared.FILE)
@click.option("-o", "--output", type=shared.FILE, required=True, help="The hardened model. Never MODEL itself.")
@click.option("--design", type=shared.FILE, required=True, help="Where to write its design. It holds the inputs.")
@shared.layers
@shared.activation
@shared.layout
@click.option("--check", type=shared.FILE, metavar="INPUTS", help="Held-out inputs, to measure how far outputs change.")
@shared.data_options
@shared.as_json
def command(as_json: bool, **arguments: Any) -> None:
    """Make a clean model repairable, whatever optimiser trained it.

    Each wide layer keeps only the part of its weights that the training INPUTS can see. Outputs on those inputs stay
    the same. Outputs on new inputs DO change, so test the result before you use it.

    \b
    Example:
      model-repair harden model.pt inputs.npz -o hardened.pt --design design.safetensors --check held-out.npz
    """
    with terminal.progress() as progress:
        report = repair_cli.harden(**arguments, progress=progress)
    reports.show(report, reports.hardening, as_json, arguments["output"])
