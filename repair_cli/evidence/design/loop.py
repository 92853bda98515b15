"""The one repair loop, the paper's Algorithm 2: each layer in turn, on the outputs of those already repaired.

`verify` runs it with nowhere to write, and `design` on a clean model.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from repair_cli.core.activation import Activation
from repair_cli.core.floats import epsilon, widen
from repair_cli.errors import MismatchError
from repair_cli.evidence.design.features import Features
from repair_cli.evidence.design.file import Layer
from repair_cli.evidence.design.job import Job
from repair_cli.evidence.design.layer import LayerRepair
from repair_cli.evidence.design.view import chain, read_bias
from repair_cli.report import TensorReport


def mend(job: Job) -> tuple[TensorReport, ...]:
    """A report on every tensor."""
    reports = {name: report for layer in layers(job) for name, report in layer.reports.items()}
    by_values = {job.model.tensors[name].alias_of or name: report for name, report in reports.items()}
    for name, tensor in job.model.tensors.items():
        if name not in reports:
            linked = by_values.get(tensor.alias_of or name)  # another name of the same values was repaired
            reports[name] = replace(linked, name=name) if linked else job.without_row_space(name)
    return tuple(reports[name] for name in job.model.tensors)


def layers(job: Job) -> Iterator[LayerRepair]:
    """Each layer once it is done. The next is fed from its `sums`."""
    design = job.design
    found = chain(job.model, design.layers, design.inputs.shape[1], job.label)
    _require_same_model(job)
    features: Features | None = Features(widen(design.inputs))
    earlier = None
    for depth, (layer, views) in enumerate(zip(design.layers, found, strict=True)):
        later = design.layers[depth + 1 :]
        repair = LayerRepair(job, layer, views, features)
        repair.run(earlier, feeds=any(not job.unchanged.issuperset(other.names) for other in later))
        yield repair
        earlier, features = repair, _outputs(repair, later)


def _require_same_model(job: Job) -> None:
    shapes: dict[str, tuple[int, ...] | None] = {name: None for layer in job.design.layers for name in layer.names}
    shapes |= {name: record.shape for name, record in job.design.fingerprints.items()}
    for name, shape in shapes.items():
        tensor = job.model.tensors.get(name)
        if not tensor or shape not in (None, tensor.shape):
            problem = f"{name} has shape {tensor.shape}, not {shape}" if tensor else f"it has no tensor {name}"
            raise MismatchError(f"the design is for another model than {job.label}: {problem}; use its own design")


def _outputs(repair: LayerRepair, later: Sequence[Layer]) -> Features | None:
    job, layer, view, inputs = repair.job, repair.layer, repair.view, repair.features
    if repair.sums is None or view is None or inputs is None:
        return None
    activation = Activation(job.design.activation or "tanh", job.design.centred)
    initial = None
    if any(not other.is_staged for other in later) and (start := job.initial_of(layer)):
        sums, bias = (
            view.sums(start, inputs.final if inputs.initial is None else inputs.initial),
            read_bias(start, layer),
        )
        initial = activation(sums if bias is None else sums + widen(bias))
    # Only our own training computes a layer's outputs from the very weights that it stores.
    faithful = layer.fit == "frozen" or (layer.drift_limit == 0 and layer.weight in job.unchanged)
    return Features(
        activation(repair.sums),
        initial,
        hidden=True,
        by_descent=not repair.tally.unproven if repair.tally else layer.fit in ("exact", "approximate"),
        inherited=max(inputs.inherited, 0 if faithful else epsilon(view.tensor.dtype)),
        approximate=inputs.approximate or bool(repair.plan and repair.plan.approximate),
    )
