from typing import Any

import click

import repair_cli
from repair_cli.cli import reports, shared, terminal


@click.command("verify")
@shared.model
@shared.design
@shared.parity
@click.option("--reference", type=shared.FILE, help="A clean copy to compare with.")
@shared.init
@click.option("--strict", is_flag=True, help="Demand the original bit for bit, and not just to within rounding.")
@click.option("--fail-unchecked", is_flag=True, help="Exit 1 unless evidence covers every tensor.")
@shared.ignore
@shared.jobs
@shared.positions
@shared.as_json
def command(positions: bool, as_json: bool, **arguments: Any) -> int:
    """Check a model for damage.

    With no options this checks only the structure, and looks for NaN, Inf and wholly zero matrices.

    \b
    Example:
      model-repair verify model.safetensors --design design.safetensors --json

    Exits 0 if intact, 3 if approximate, and 1 if damaged or if it cannot tell.
    """
    with terminal.progress() as progress:
        report = repair_cli.verify(**arguments, progress=progress)
    return reports.show_verdict(report, as_json, positions)
