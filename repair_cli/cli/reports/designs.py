"""The reports of the commands that write a design: `design`, `harden` and `train`."""

from collections.abc import Sequence
from dataclasses import replace

from repair_cli.cli.reports.abridging import MORE, ROWS, show_remarks
from repair_cli.cli.reports.page import Page
from repair_cli.errors import counted, listing
from repair_cli.report import DataReport, DesignReport, HardenedLayer, HardenReport, Repairability, TrainReport


def _reading(page: Page, data: DataReport) -> None:
    """What was taken for what, so that a row too many or too few is seen."""
    page.line(f"read {data.samples:,} samples x {data.features:,} features from {data.path}")
    facts = ["transposed"] if data.transposed else []
    if data.format == "table":
        facts.append(f"header: line {data.header_line:,}" if data.header_line else "header: none")
        facts.append(f"row names: {'first column' if data.row_names else 'none'}")
        classes = f" ({data.classes:,} classes)" if data.classes else ""
        word = "row" if data.transposed else "column"
        facts.append(f"labels: {word} {data.labels}{classes}" if data.labels else "labels: none")
    if data.dropped:
        facts.append(f"dropped: {listing(data.dropped)}")
    if lines := data.skipped_lines:
        more = f" and {len(lines) - 1:,} more" if lines[1:] else ""
        facts.append(f"skipped as a title or comment: line {lines[0]:,}{more}")
    if facts:
        page.line("; ".join(facts))
    for note in data.notes:
        page.line(note, "yellow")


def prospects(page: Page, report: DesignReport) -> None:
    if report.data:
        _reading(page, report.data)
    show_remarks(page, [("", note) for note in report.notes])
    listed, rest = list(report.tensors), []
    if not page.verbose and len(listed) > ROWS:
        covered = [tensor for tensor in listed if tensor.repair != "none"]
        listed = sorted(covered, key=lambda tensor: tensor.capacity or 0)[:ROWS]  # the weakest
        rest = [(len(covered) - len(listed), "covered"), (len(report.tensors) - len(covered), "beyond its repair")]
    headings = ("tensor", "repair", "survives damage to", *(["n/p"] if page.verbose else []))
    page.table(headings, (_prospect(tensor)[: len(headings)] for tensor in listed))
    if counts := [f"{count:,} {state}" for count, state in rest if count]:
        page.line(f"{'other ' * bool(listed)}tensors of the design: {', '.join(counts)}{MORE}")
    show_remarks(page, [(tensor.name, tensor.note) for tensor in report.tensors if tensor.note])


def _prospect(tensor: Repairability) -> tuple[str, ...]:
    rank, width = tensor.rank, tensor.width
    survives = f"about {tensor.capacity:.0%} of its values" if tensor.capacity else "-"
    return tensor.name, tensor.repair, survives, f"{rank:,}/{width:,} = {rank / width:.3f}" if rank and width else "-"


def hardening(page: Page, report: HardenReport) -> None:
    prospects(page, report)
    layers: Sequence[HardenedLayer] = report.layers
    if not page.verbose and len(layers) > ROWS:
        layers = sorted(layers, key=lambda layer: layer.held_out_change or layer.training_change, reverse=True)[:ROWS]
    is_checked = any(layer.held_out_change is not None for layer in report.layers)
    held_out = ("on held-out", "same top output") if is_checked else ()
    page.table(("layer", "", "change on training inputs", *held_out), map(_hardened, layers))
    if hidden := len(report.layers) - len(layers):
        page.line(f"the outputs of {counted(hidden, 'more layer')} change less{MORE}")
    way_on = "test the hardened model before you use it" if is_checked else "--check INPUTS measures how much"
    page.line(f"hardening changes the model's outputs on new inputs; {way_on}", "bold yellow")


def _hardened(layer: HardenedLayer) -> tuple[str, ...]:
    is_checked = layer.held_out_change is not None
    held_out = (f"{layer.held_out_change:.1%}", f"{layer.held_out_agreement:.1%}") if is_checked else ()
    return layer.name, "hardened" if layer.hardened else "copied", f"{layer.training_change:.1g}", *held_out


def training(page: Page, report: TrainReport) -> None:
    if report.data:
        _reading(page, report.data)
    accuracy = "" if report.accuracy is None else f", accuracy {report.accuracy:.1%}"
    page.line(f"trained on {report.samples:,} samples: loss {report.loss:.2g}{accuracy}")
    quiet = tuple(replace(tensor, note="") if tensor.repair == "none" else tensor for tensor in report.tensors)
    prospects(page, replace(report, tensors=quiet, data=None))  # the command warns of those, on standard error
