from typing import Any

import click

import repair_cli
from repair_cli.cli import reports, shared, terminal


@click.command("protect")
@shared.model
@click.option("-o", "--output", type=shared.FILE, required=True, help="The parity file, or -.")
@click.option("--overhead", default=5.0, metavar="PERCENT", help="Its size, as a percentage of the model's.")
@shared.jobs
@shared.as_json
def command(as_json: bool, **arguments: Any) -> None:
    """Write parity that can restore any model byte for byte.

    Run it while the model is clean, and give the result to `verify --parity` and `repair --parity`.

    \b
    Example:
      model-repair protect model.safetensors -o model.parity
    """
    with terminal.progress() as progress:
        report = repair_cli.protect(**arguments, progress=progress)
    reports.show(report, reports.protection, as_json, arguments["output"])
