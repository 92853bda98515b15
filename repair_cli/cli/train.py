import re
from typing import Any

import click

import repair_cli
from repair_cli import options
from repair_cli.cli import shared
from repair_cli.cli.progress import progress
from repair_cli.cli.reports import show
from repair_cli.cli.reports.designs import training


def _size(context: click.Context, parameter: click.Parameter, text: str | None) -> tuple[int, int] | None:
    if text is None:
        return None
    if not (size := re.fullmatch(r"(\d{1,12})[xX](\d{1,12})", text)):
        raise click.BadParameter("write it as SAMPLESxFEATURES, such as 50x2000")
    return int(size[1]), int(size[2])


@click.command("train", short_help="Train a small model that can be repaired.")
@click.argument("data", type=shared.FILE, required=False)
@click.option("-o", "--output", type=shared.FILE, required=True, help="The model: .safetensors, .h5 or -.")
@click.option("--design", type=shared.FILE, required=True, help="Where to write the design. It holds the inputs.")
@click.option("--synthetic", metavar="NxP", callback=_size, help="Make up Gaussian data in place of DATA.")
@click.option("--kind", type=click.Choice(options.KINDS), default="linear")
@click.option("--method", type=click.Choice(options.METHODS), help="[default: min-norm where it applies, else gd]")
@click.option("--loss", type=click.Choice(options.LOSSES), default="squared")
@click.option("--activation", type=shared.ACTIVATION, default="tanh")
@click.option("--width", "widths", type=int, multiple=True, metavar="P", help="Of each hidden layer.  [default: 1024]")
@click.option("--staged", is_flag=True, help="Retrain later layers in turn, for an exact repair.  [default]")
@click.option("--joint", is_flag=True, help="Train all layers together; later ones repair approximately.")
@click.option("--centred", "--centered", is_flag=True, help="Subtract the population mean from ReLU features.")
@click.option("--dtype", type=click.Choice(options.DTYPES), default="float32")
@click.option("--steps", default=1000, metavar="N", help="Of gd or sgd.")
@click.option("--batch-size", default=16, metavar="N", help="Of sgd.")
@click.option("--learning-rate", type=float, help="[default: found from the data]")
@shared.data_options
@shared.seed
@shared.verbose
@shared.as_json
def command(verbose: bool, as_json: bool, **arguments: Any) -> None:
    """Train a model, and save it with the design (its training inputs) that can repair it.

    DATA is a CSV or TSV table with a row for each sample, or a .safetensors, .h5, .npz or .pt file with X (samples x
    features) and y. Integers and text in y are class labels.

    \b
    Example:
      model-repair train data.npz -o model.safetensors --design design.safetensors --kind network
    """
    with progress("training") as on_progress:
        report = repair_cli.train(**arguments, progress=on_progress)
    show(report, training, as_json=as_json, verbose=verbose, output=arguments["output"])
    for tensor in report.tensors:
        if tensor.repair == "none":
            click.echo(f"warning: {tensor.name} cannot be repaired: {tensor.note}", err=True)
