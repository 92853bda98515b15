import functools
from typing import Any

import click

import repair_cli
from repair_cli.cli import shared
from repair_cli.cli.progress import progress
from repair_cli.cli.reports import show
from repair_cli.cli.reports.verdict import verdict, without_positions


@click.command("repair", short_help="Repair a damaged model.")
@shared.model
@click.option(
    "-o", "--output", type=shared.FILE, help="The repaired model, or -. A folder if MODEL is one, or is sharded."
)
@click.option("--in-place", is_flag=True, help="Replace MODEL itself.")
@shared.inputs
@shared.design
@shared.parity
@shared.sha256
@shared.init
@click.option("--partial", is_flag=True, help="Write what can be repaired, even if some damage remains.")
@click.option("--guess", is_flag=True, help="Also make changes that are only likely, list them, and exit 3.")
@shared.ignore
@shared.jobs
@shared.scheduler
@click.option("--solver", type=shared.SOLVER, default="auto", help="For --inputs or --design. highs is slower.")
@shared.data_options
@shared.positions
@shared.verbose
@shared.as_json
def command(positions: bool, verbose: bool, as_json: bool, **arguments: Any) -> int:
    """Repair a damaged model. It makes only changes that it can prove, unless you add --guess.

    With no options it uses the checksums in and beside the file, and MODEL.parity if `protect` wrote that. If you have
    the training data, give it with --inputs or --design.

    \b
    Example:
      model-repair repair broken.pt -o fixed.pt
      model-repair repair broken.pt --inputs data.csv -o fixed.pt

    Exits 0 if intact or repaired, 3 if approximate, and 1, with nothing written, if unrepairable.
    """
    with progress(f"repairing {arguments['model']}") as on_progress:
        report = repair_cli.repair(**arguments, progress=on_progress)
    shown = report if positions else without_positions(report)
    write = functools.partial(verdict, output=arguments["output"] or arguments["model"])
    show(shown, write, as_json=as_json, verbose=verbose, output=arguments["output"])
    return report.exit_code
