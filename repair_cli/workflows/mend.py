"""The one repair loop, the paper's Algorithm 2: each layer in turn, on the outputs of those already repaired.

`verify` runs it with nowhere to write.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

from repair_cli.core.decode import Decoder, State
from repair_cli.core.floats import Array, differs, epsilon, widen
from repair_cli.core.rowspace import RowSpace
from repair_cli.errors import MismatchError
from repair_cli.executors import Executor
from repair_cli.formats.design_file import Design, Fingerprint, Layer
from repair_cli.formats.tensors import Store, WritableStore
from repair_cli.models.features import Activation, Features
from repair_cli.models.survey import Plan, Refusal, Survey
from repair_cli.models.view import View, chain, read_bias
from repair_cli.report import Progress, Status, TensorReport, silent
from repair_cli.workflows import causes
from repair_cli.workflows.scan import Findings, restore, scan
from repair_cli.workflows.sweep import Stored, Tally, sweep

MISSING_LIMIT = 1 << 26  # bytes of a layer that a short file may lack before its header is doubted


@dataclass(frozen=True)
class Examined:
    """What became of one layer."""

    layer: Layer
    features: Features | None
    view: View | None = None
    plan: Plan | None = None
    tally: Tally | None = None
    cause: str = ""  # why it has no plan


@dataclass
class Mender:
    model: Store
    design: Design
    open_initial: Callable[[], Store | None]  # called only if the digests leave something to do
    label: str = "the model"
    sink: WritableStore | None = None
    solver: str = "auto"
    partial: bool = False
    executor: Executor = field(default_factory=Executor)
    progress: Progress = silent
    trusted: bool = (
        False  # the model is known to be clean, so a layer that is not proven still feeds the next
    )

    def __post_init__(self) -> None:
        self._views = self._match()
        self._bias: Array | None = None  # of the layer at hand, as far as it is restored
        self._bias_expected = False
        self.unchanged = {name for name in self.design.fingerprints if self._as_recorded(self.model, name)}
        self.reports = {name: TensorReport(name=name, status=Status.INTACT) for name in self.unchanged}

    def run(self) -> tuple[TensorReport, ...]:
        """A report on every tensor."""
        for _ in self.layers():
            pass
        for name in self.model.tensors.keys() - self.reports.keys():
            self.reports[name] = self._uncovered(name)
        return tuple(self.reports[name] for name in self.model.tensors)

    def identical(self, result: Store) -> bool | None:
        """Whether `result`, the model after any repairs, has the recorded digests."""
        if not self.design.fingerprints:
            return None
        changed = self.design.fingerprints.keys() - self.unchanged
        same_names = self.design.fingerprints.keys() == self.model.tensors.keys()
        return same_names and all(
            result is not self.model and self._as_recorded(result, name) for name in changed
        )

    def layers(self) -> Iterator[Examined]:
        layers = self.design.layers
        changed = [not self.unchanged.issuperset(layer.names) for layer in layers]
        features: Features | None = Features(widen(self.design.inputs))
        cause = ""
        for depth, (layer, found) in enumerate(zip(layers, self._views, strict=True)):
            feeds = any(changed[depth + 1 :])
            if features is None or not found:
                cause = cause if features is None else causes.CONVOLUTION
                examined, sums = Examined(layer, None, found[0] if found else None, cause=cause), None
                self._give_up(layer, examined.view, cause)
            else:
                examined, sums = self._layer(layer, found, features, feeds)
                if self.trusted and feeds and examined.view:
                    sums = examined.view.sums(self.model, features.final)
            for name in self.unchanged.intersection(layer.names):
                self.reports[name] = replace(self.reports[name], units=found[0].units if found else 0)
            yield examined
            if features is not None:
                cause = causes.depends_on(layer.weight)
                features = None if sums is None else self._forward(examined, features, sums, depth)

    @cached_property
    def _initial(self) -> Store | None:
        return self.open_initial()

    def _initial_of(self, layer: Layer) -> Store | None:
        return None if layer.start == "zero" else self._initial

    def _as_recorded(self, store: Store, name: str) -> bool:
        self.progress(f"checking {name}", 0, 1)
        same = not store.loss(name) and Fingerprint.of(store, name) == self.design.fingerprints[name]
        return same and not store.loss(name)  # an unreadable chunk shows only once it is read

    def _match(self) -> list[list[View]]:
        """Each layer's possible views, having made sure that the design is for this model."""
        found = chain(self.model, self.design.layers, self.design.inputs.shape[1], self.label)
        expected: dict[str, tuple[int, ...] | None] = {
            n: None for layer in self.design.layers for n in layer.names
        }
        for name, shape in (
            expected | {n: record.shape for n, record in self.design.fingerprints.items()}
        ).items():
            tensor = self.model.tensors.get(name)
            if not tensor or shape not in (None, tensor.shape):
                problem = (
                    f"{name} has shape {tensor.shape}, not {shape}" if tensor else f"it has no tensor {name}"
                )
                raise MismatchError(
                    f"the design is for another model than {self.label}: {problem}; use its own design"
                )
        return found

    def _layer(
        self, layer: Layer, found: list[View], features: Features, feeds: bool
    ) -> tuple[Examined, Array | None]:
        """Repair one layer. If it `feeds` another that needs repair, also give its sums without the bias."""
        view = found[0]
        self._bias = read_bias(self.model, layer) if not view.tensor.missing > MISSING_LIMIT else None
        bias_settled = not layer.bias or layer.bias in self.unchanged or layer.bias_in_row_space is False
        if layer.weight in self.unchanged and bias_settled:
            return Examined(layer, features, view), view.sums(self.model, features.final) if feeds else None
        if layer.fit in ("frozen", "none") or view.tensor.missing > MISSING_LIMIT:
            cause = (
                "too much is missing"
                if layer.fit not in ("frozen", "none")
                else self._never_repairable(features, layer)
            )
            self._give_up(layer, view, cause)
            source = self._initial if self.reports[layer.weight].status == Status.REPAIRED else None
            sums = view.sums(source, features.final) if source and feeds else None
            return Examined(layer, features, view, cause=cause), sums

        initial = self._initial_of(layer)
        self.progress(layer.weight, 0, view.units)
        decoder = Decoder((), self.solver, self.partial)
        plan = Survey(self.model, initial, layer, features, decoder, self._bias_expected).plan(found)
        if isinstance(plan, Refusal):
            states = Counter(map(State, plan.states))
            states[State.UNTRIED] += view.units - states.total()
            cause = causes.of_units(states) if plan.states else self._never_repairable(features, layer)
            self._give_up(layer, view, cause)
            return Examined(
                layer, features, view, tally=Tally(states) if plan.states else None, cause=cause
            ), None

        swept = sweep(
            plan,
            self.model,
            initial,
            Stored(self._bias, read_bias(initial, layer), self.design.checks.get(layer.weight)),
            inputs=features.final if feeds else None,
            sink=None if layer.weight in self.unchanged else self.sink,
            executor=self.executor,
            progress=self.progress,
        )
        self.reports.setdefault(layer.weight, self._verdict(plan, swept.tally))
        if plan.with_bias and layer.bias and layer.bias not in self.unchanged:
            self._restore_bias(layer.bias, plan, swept.tally, swept.bias)
        self._bias_expected |= plan.with_bias
        return Examined(layer, features, plan.view, plan, swept.tally), swept.sums

    def _never_repairable(self, features: Features, layer: Layer) -> str:
        spaces = [RowSpace.of(features.final, equilibrate=even) for even in {True, layer.start == "zero"}]
        if not all(space.rank and space.redundancy for space in spaces):
            return causes.NO_REDUNDANCY
        return causes.OUTSIDE if all(space.checkable for space in spaces) else causes.UNCHECKABLE

    def _verdict(self, plan: Plan, tally: Tally) -> TensorReport:
        name, units = plan.view.tensor.name, plan.view.units
        return TensorReport(
            name=name,
            status=_status(plan, tally, tally.damaged),
            damaged_values=tally.damaged + tally.suspect,
            units=units,
            unrepaired_units=tally.unproven,
            stages=dict(tally.stages),
            tolerance=tally.tolerance if tally.unproven < units else None,
            error_estimate=tally.error_estimate if plan.approximate else None,
            positions=tuple(tally.positions),
            note="; ".join(filter(None, [self.model.loss(name), causes.of_units(tally.states)])),
        )

    def _restore_bias(self, name: str, plan: Plan, tally: Tally, bias: Array | None) -> None:
        assert bias is not None and self._bias is not None
        tensor = self.model.tensors[name]
        findings = Findings(tensor)
        findings.add((), differs(bias, self._bias).reshape(tensor.shape))
        if self.sink and findings.count:
            self.sink.write(name, (), bias.reshape(tensor.shape))
        self._bias = bias
        self.reports[name] = replace(
            self._verdict(plan, tally),
            name=name,
            status=_status(plan, tally, findings.count),
            damaged_values=findings.count,
            positions=tuple(findings.positions),
            stages={},
            note=self.model.loss(name) or "",
        )

    def _give_up(self, layer: Layer, view: View | None, cause: str) -> None:
        if layer.weight in self.unchanged:
            return
        report = self._uncovered(layer.weight)
        units = view.units if view else self.model.tensors[layer.weight].shape[0]
        if report.status != Status.REPAIRED:
            unknown = layer.weight not in self.design.fingerprints and report.status == Status.UNCHECKED
            notes = [self.model.loss(layer.weight), "not shown to be intact" * unknown, cause]
            note = "; ".join(filter(None, notes))
            report = replace(report, status=Status.UNREPAIRABLE, unrepaired_units=units, note=note)
        self.reports[layer.weight] = replace(report, units=units)

    def _uncovered(self, name: str) -> TensorReport:
        """A tensor outside every row space, which has not shown its recorded digest."""
        record = self.design.fingerprints.get(name)
        if (
            record
            and self._initial
            and (report := restore(self.model, self._initial, name, record, self.sink))
        ):
            return report
        report = scan(self.model, name)
        is_bias = any(name == layer.bias for layer in self.design.layers)
        if record and report.status == Status.UNCHECKED:
            note = f"differs from its recorded digest, and no row space covers it; {causes.PROTECT}"
            return replace(report, status=Status.UNREPAIRABLE, damaged_values=1, note=note)
        return replace(report, note=report.note or causes.BIAS_OUTSIDE) if is_bias else report

    def _forward(self, examined: Examined, features: Features, sums: Array, depth: int) -> Features | None:
        """The next layer's inputs, or None if a damaged bias spoils them."""
        layer, view = examined.layer, examined.view
        assert view is not None
        if layer.bias and layer.bias not in self.reports:
            self.reports[layer.bias] = self._uncovered(layer.bias)
            if self.reports[layer.bias].status == Status.REPAIRED:
                self._bias = read_bias(self._initial, layer)
        if layer.bias and self.reports[layer.bias].status == Status.UNREPAIRABLE:
            return None
        activation = Activation(self.design.activation or "tanh", self.design.centred)
        initial = None
        moving = any(
            later.fit != "exact" or later.start == "file" for later in self.design.layers[depth + 1 :]
        )
        if moving and (start := self._initial_of(layer)):
            bias = read_bias(start, layer)
            before = view.sums(start, features.final if features.initial is None else features.initial)
            initial = activation(before if bias is None else before + widen(bias))
        # Only our own training computes a layer's outputs from the very weights that it stores.
        faithful = layer.fit == "frozen" or (layer.drift_limit == 0 and layer.weight in self.unchanged)
        return Features(
            activation(sums if self._bias is None else sums + widen(self._bias)),
            initial,
            hidden=True,
            inherited=max(features.inherited, 0 if faithful else epsilon(view.tensor.dtype)),
            approximate=features.approximate or bool(examined.plan and examined.plan.approximate),
        )


def _status(plan: Plan, tally: Tally, damaged: int) -> Status:
    if tally.unproven:
        return Status.UNREPAIRABLE
    return Status.APPROXIMATE if plan.approximate else Status.REPAIRED if damaged else Status.INTACT
