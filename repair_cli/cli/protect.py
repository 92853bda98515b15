from typing import Any

import click

import repair_cli
from repair_cli.cli import shared
from repair_cli.cli.progress import progress
from repair_cli.cli.reports import show
from repair_cli.cli.reports.files import protection


@click.command("protect", short_help="Write a recovery file for a clean model or folder.")
@shared.model
@click.option("-o", "--output", type=shared.FILE, help="The parity file, or -.  [default: MODEL.parity]")
@click.option("--overhead", default=5.0, metavar="PERCENT", help="Its size, as a percentage of the model's.")
@shared.jobs
@shared.verbose
@shared.as_json
def command(verbose: bool, as_json: bool, **arguments: Any) -> None:
    """Write a small recovery file, called parity, that can restore any file, model or folder byte for byte.

    Run it while MODEL is clean. A folder is covered whole, but for version control and caches, and a model with all
    its shards or parts. `verify` and `repair` find MODEL.parity by themselves; give them any other with --parity.

    \b
    Example:
      model-repair protect model.safetensors
    """
    with progress(f"protecting {arguments['model']}") as on_progress:
        report = repair_cli.protect(**arguments, progress=on_progress)
    show(report, protection, as_json=as_json, verbose=verbose, output=arguments["output"])
