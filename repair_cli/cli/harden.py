from typing import Any

import click

import repair_cli
from repair_cli.cli import shared
from repair_cli.cli.progress import progress
from repair_cli.cli.reports import show
from repair_cli.cli.reports.designs import hardening


@click.command("harden", short_help="Make a model repairable from its training inputs.")
@shared.model
@click.argument("inputs", type=shared.FILE)
@click.option("-o", "--output", type=shared.FILE, required=True, help="The hardened model. Never MODEL itself.")
@click.option("--design", type=shared.FILE, required=True, help="Where to write its design. It holds the inputs.")
@shared.layers
@shared.activation
@shared.layout
@click.option("--check", type=shared.FILE, metavar="INPUTS", help="Held-out inputs, to measure how far outputs change.")
@shared.data_options
@shared.verbose
@shared.as_json
def command(verbose: bool, as_json: bool, **arguments: Any) -> None:
    """Make a clean model repairable from its training inputs, even if Adam trained it.

    Each wide layer keeps only the part of its weights that the training INPUTS can see. Outputs on those inputs stay
    the same. Outputs on new inputs DO change, so test the result before you use it.

    \b
    Example:
      model-repair harden model.pt inputs.npz -o hardened.pt --design design.safetensors --check held-out.npz
    """
    with progress(f"hardening {arguments['model']}") as on_progress:
        report = repair_cli.harden(**arguments, progress=on_progress)
    show(report, hardening, as_json=as_json, verbose=verbose, output=arguments["output"])
