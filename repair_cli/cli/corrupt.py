from typing import Any

import click

import repair_cli
from repair_cli import options
from repair_cli.cli import shared
from repair_cli.cli.progress import progress
from repair_cli.cli.reports import show
from repair_cli.cli.reports.files import damage


@click.command("corrupt", short_help="Damage a copy of a model, to try the other commands.")
@shared.model
@click.option("-o", "--output", type=shared.FILE, required=True, help="The damaged copy, or -.")
@click.option("--fraction", type=float, required=True, metavar="E", help="The chance that each value is hit, 0 to 1.")
@click.option("--noise", type=click.Choice(options.NOISES), default="normal", help="What happens to a value.")
@click.option("--mean", default=1.0, metavar="M", help="Centre of normal, cauchy and replace.")
@click.option("--scale", default=1.0, metavar="S", help="Spread of normal, cauchy and replace.")
@click.option("--tensor", "tensors", multiple=True, metavar="GLOB", help="Damage only these.  [default: all floats]")
@click.option(
    "--bytes", "in_bytes", type=click.Choice(options.BYTE_DAMAGE), help="Damage the file's bytes, and not its values."
)
@click.option("--anywhere", is_flag=True, help="Let --bytes hit headers too, so that the file may not open.")
@shared.seed
@shared.verbose
@shared.as_json
def command(verbose: bool, as_json: bool, **arguments: Any) -> None:
    """Damage a copy of a model, to see what `verify` finds and `repair` restores.

    normal and cauchy add noise, replace draws a new value, bitflip flips one bit, zero and nan erase,
    and burst overwrites one run of each tensor with random bytes.

    --bytes does what a disk or a download would, and leaves the checksums stale. E is then the share of the bits
    that flip, of the 4 KiB blocks that become a hole of zeros or garbage, or of the file that is cut off its end.

    \b
    Example:
      model-repair corrupt model.safetensors -o broken.safetensors --fraction 0.3 --noise bitflip
      model-repair corrupt model.pt -o broken.pt --fraction 1e-6 --bytes flip
    """
    with progress(f"damaging a copy of {arguments['model']}"):
        report = repair_cli.corrupt(**arguments)
    show(report, damage, as_json=as_json, verbose=verbose, output=arguments["output"])
