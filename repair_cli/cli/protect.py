from typing import Any

import click

import repair_cli
from repair_cli.cli import reports, shared, terminal


@click.command("protect")
@shared.model
@click.option("-o", "--output", type=shared.FILE, help="The parity file, or -.  [default: MODEL.parity]")
@click.option("--overhead", default=5.0, metavar="PERCENT", help="Its size, as a percentage of the model's.")
@shared.jobs
@shared.as_json
def command(as_json: bool, **arguments: Any) -> None:
    """Write parity that can restore any file, model or folder byte for byte.

    Run it while MODEL is clean. A folder is covered whole, but for version control and caches, and a model with all
    its shards or parts. `verify` and `repair` find MODEL.parity by themselves; give them any other with --parity.

    \b
    Example:
      model-repair protect model.safetensors
    """
    with terminal.progress() as progress:
        report = repair_cli.protect(**arguments, progress=progress)
    reports.show(report, reports.protection, as_json, arguments["output"])
