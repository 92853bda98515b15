from typing import Any

import click

import repair_cli
from repair_cli.cli import reports, shared, terminal


@click.command("repair")
@shared.model
@shared.design
@shared.inputs
@shared.parity
@shared.sha256
@click.option(
    "-o", "--output", type=shared.FILE, help="The repaired model, or -. A folder if MODEL is one, or is sharded."
)
@click.option("--in-place", is_flag=True, help="Replace MODEL itself.")
@click.option("--solver", type=shared.SOLVER, default="auto", help="highs is the paper's median regression alone.")
@shared.init
@click.option(
    "--partial", is_flag=True, help="Write the units, files and blocks that are proven, even if others are not."
)
@click.option("--guess", is_flag=True, help="Also make changes that are only likely, list them, and exit 3.")
@shared.ignore
@shared.jobs
@shared.scheduler
@shared.data_options
@shared.positions
@shared.as_json
def command(positions: bool, as_json: bool, **arguments: Any) -> int:
    """Restore a model's damaged values, and prove the result.

    --design and --parity may be given together. Given neither, it uses MODEL.parity if that exists. Checksums in and
    beside the file count too; with no evidence at all, it mends only the structure.

    \b
    Example:
      model-repair repair broken.safetensors --design design.safetensors -o fixed.safetensors

    Exits 0 if intact or repaired, 3 if approximate, and 1, with nothing written, if unrepairable.
    """
    with terminal.progress() as progress:
        report = repair_cli.repair(**arguments, progress=progress)
    return reports.show_verdict(report, as_json, positions, arguments["output"])
