"""Repair one layer, given its inputs."""

from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np

from repair_cli.core.decode import Decoder, State
from repair_cli.core.floats import Array, differs, widen
from repair_cli.core.independence import design_fault
from repair_cli.core.misfit import Misfit, likeliest_misfit
from repair_cli.core.rowspace import RowSpace
from repair_cli.evidence.damaged_values import DamagedValues
from repair_cli.evidence.design import causes
from repair_cli.evidence.design.features import Features
from repair_cli.evidence.design.file import Layer
from repair_cli.evidence.design.job import Job
from repair_cli.evidence.design.survey import Plan, Refusal, Survey
from repair_cli.evidence.design.sweep import Stored, Swept, Tally, sweep
from repair_cli.evidence.design.view import View, read_bias
from repair_cli.formats.tensors import MISSING_LIMIT, Store
from repair_cli.report import Status, TensorReport


@dataclass
class LayerRepair:
    job: Job
    layer: Layer
    views: list[View]  # none for a convolution, or behind one
    features: Features | None  # None if an earlier layer could not be restored
    reports: dict[str, TensorReport] = field(default_factory=dict)
    plan: Plan | None = None
    tally: Tally | None = None
    cause: str = ""  # why there is no plan
    certain: bool = False  # that the layer is damaged, although there is no plan
    sums: Array | None = None  # (samples, units): the restored layer's outputs before the activation

    @property
    def view(self) -> View | None:
        return self.plan.view if self.plan else next(iter(self.views), None)

    def run(self, earlier: "LayerRepair | None", feeds: bool) -> None:
        """If the layer `feeds` one that needs repair, also find its sums."""
        job, layer, view, features = self.job, self.layer, self.view, self.features
        bias_settled = not layer.bias or layer.bias in job.unchanged or layer.bias_in_row_space is False
        sums = bias = None
        if features is None:
            self.cause = causes.depends_on(earlier.layer.weight if earlier else "")
        elif view is None:
            self.cause = causes.CONVOLUTION
        elif view.tensor.missing > MISSING_LIMIT:
            self.cause = "too much of it is missing to try"
        elif layer.fit in ("frozen", "none") and layer.weight not in job.unchanged:
            self.cause = causes.OUTSIDE if layer.fit == "frozen" else self._why_never(features)
        elif layer.weight not in job.unchanged or not bias_settled:
            sums, bias = self._decode(features, earlier.plan if earlier else None, feeds)

        for name in layer.names:
            if name not in self.reports:
                self.reports[name] = self._undecoded(name)
        if not feeds or view is None or features is None:
            return
        if sums is None and (source := self._source(layer.weight)):
            sums = view.sums(source, features.final)
        if bias is None and layer.bias:
            bias = read_bias(self._source(layer.bias), layer)
        if sums is not None and (bias is not None or not layer.bias):
            sums = sums if bias is None else sums + widen(bias)
            self.sums = sums if np.isfinite(sums).all() else None  # a bias that nothing checks may be NaN

    def _decode(self, features: Features, earlier: Plan | None, feeds: bool) -> tuple[Array | None, Array | None]:
        """The sums of the restored weights, and the restored bias, as far as they are known."""
        job, layer = self.job, self.layer
        initial, units = job.initial_of(layer), self.views[0].units
        job.progress(layer.weight, 0, units)
        decoder = Decoder((), job.solver, job.partial)
        plan = Survey(job.model, initial, layer, features, decoder, earlier).plan(self.views)
        if isinstance(plan, Refusal):
            self.tally = Tally(Counter(map(State, plan.states)))
            self.tally.states[State.UNTRIED] += units - len(plan.states)
            self.cause = self._why_unproven(features, self.tally) if plan.states else self._why_never(features)
            return None, None

        stored = Stored(read_bias(job.model, layer), read_bias(initial, layer), job.design.checks.get(layer.weight))
        changed = layer.weight not in job.unchanged
        swept = sweep(job, plan, initial, stored, features.final if feeds else None, job.sink if changed else None)
        shifted = stored.checks is None and _may_be_shifted(plan.view, job.length_error(layer.weight), swept)
        rank = plan.decoder.codes[0].space.rank
        fault = design_fault(swept.changes, features.final, rank, units) if swept.changes else None
        if shifted or (fault and not job.guess):
            for span in swept.changed_spans if job.sink and changed else ():
                assert job.sink
                plan.view.write(job.sink, span, plan.view.read(job.model, span))
            self.tally = Tally(Counter({State.UNPROVEN: units}))
            self.cause, self.certain = causes.of_fault(fault) if fault and not shifted else causes.SHIFTED, shifted
            return None, None
        plan = replace(plan, approximate=True) if fault else plan
        self.plan, self.tally = plan, swept.tally
        report = _verdict(plan, swept.tally)
        if fault:
            report = replace(report, note=_joined(causes.as_guess(fault), report.note), error_estimate=None)
        elif swept.tally.unproven and not self._design_holds(swept.tally):
            certain = self._shows_damage(swept.tally)
            note = self._why_unproven(features, swept.tally)
            report = replace(report, note=note, conclusive=certain, damaged_values=report.damaged_values * certain)
        if changed:
            self.reports[layer.weight] = replace(report, note=_joined(job.model.loss(layer.weight), report.note))
        if not (plan.with_bias and layer.bias and layer.bias not in job.unchanged):
            return swept.sums if changed else None, None

        assert swept.bias is not None and stored.bias is not None
        findings = DamagedValues(tensor := job.model.tensors[layer.bias])
        findings.add((), differs(swept.bias, stored.bias).reshape(tensor.shape))
        if job.sink and findings.count:
            job.sink.write(layer.bias, (), swept.bias.reshape(tensor.shape))
        self.reports[layer.bias] = replace(
            findings.report(_status(plan, swept.tally, findings.count), job.model.loss(layer.bias) or ""),
            units=units,
            unrepaired_units=report.unrepaired_units,
            tolerance=report.tolerance,
            error_estimate=report.error_estimate and swept.tally.bias_error_estimate,
            conclusive=report.conclusive,
        )
        return swept.sums if changed else None, None if swept.tally.unproven else swept.bias

    def _undecoded(self, name: str) -> TensorReport:
        report = self.job.without_row_space(name)
        if name == self.layer.bias:
            untied = report.status == Status.UNCHECKED and self.plan
            return replace(report, note=causes.BIAS_OUTSIDE) if untied else report
        units = self.view.units if self.view else next(iter(self.job.model.tensors[name].shape), 1)
        if report.status in (Status.INTACT, Status.REPAIRED):
            return replace(report, units=units)
        return replace(
            report,
            status=Status.UNREPAIRABLE,
            units=units,
            unrepaired_units=units,
            note=_joined(self.job.model.loss(name), self.cause),
            conclusive=report.status != Status.UNCHECKED or self.certain,
        )

    def _design_holds(self, tally: Tally) -> bool:
        """Whether the units that are not proven are damaged, and not just unexplained by the design."""
        failed = tally.unproven - tally.states[State.UNTRIED]
        return self.layer.weight in self.job.design.checks or tally.explained >= max(failed, 1)

    def _shows_damage(self, tally: Tally) -> bool:
        return self.layer.weight in self.job.design.fingerprints or tally.states[State.REPAIRED] > 0

    def _why_unproven(self, features: Features, tally: Tally) -> str:
        sparse = tally.states[State.ERASED] + tally.states[State.PRUNED] > tally.states[State.UNPROVEN]
        if sparse or self.layer.weight in self.job.design.checks:
            return causes.of_units(tally.states)
        return self.likeliest_cause(features)

    def likeliest_cause(self, features: Features) -> str:
        """Why the design does not explain this layer."""
        initial, found = self.job.initial_of(self.layer), []
        for view in self.views:  # of a square layer, the wrong way round is unrelated to the inputs
            start = widen(view.read_sample(initial)) if initial else None
            found.append(likeliest_misfit(features.final, widen(view.read_sample(self.job.model)), start))
        misfit = min(found, key=lambda misfit: misfit == Misfit.UNRELATED)
        # If the layer before fits, the optimiser and the inputs are not to blame.
        between = features.hidden and features.by_descent and misfit != Misfit.UNSAVED_START
        return causes.BETWEEN_LAYERS if between else causes.of_misfit(misfit)

    def _source(self, name: str) -> Store | None:
        """Where the best values of a tensor that was not decoded are."""
        if self.job.trusted or self.reports[name].status in (Status.INTACT, Status.UNCHECKED):
            return self.job.model
        return self.job.initial if self.reports[name].status == Status.REPAIRED else None

    def _why_never(self, features: Features) -> str:
        space = RowSpace.of(features.final, equilibrate=self.layer.start == "zero")
        return causes.of_space(space) or causes.OUTSIDE


def _may_be_shifted(view: View, length_error: int, swept: Swept) -> bool:
    """Whether bytes that were lost or added could have put whole units, or most of each, in another's place."""
    if not length_error or view.units == 1:
        return False
    if view.layout == "in-out":
        return swept.head_replaced
    return length_error % (view.width * view.tensor.dtype.itemsize) == 0 and not view.tensor.missing


def _verdict(plan: Plan, tally: Tally) -> TensorReport:
    return TensorReport(
        name=plan.view.tensor.name,
        status=_status(plan, tally, tally.damaged),
        damaged_values=tally.damaged + tally.suspect,
        units=plan.view.units,
        unrepaired_units=tally.unproven,
        stages=dict(tally.stages),
        tolerance=tally.tolerance if tally.unproven < plan.view.units else None,
        error_estimate=tally.error_estimate if plan.approximate else None,
        positions=tuple(tally.positions),
        note=causes.of_units(tally.states),
    )


def _status(plan: Plan, tally: Tally, damaged: int) -> Status:
    if tally.unproven:
        return Status.UNREPAIRABLE
    return Status.APPROXIMATE if plan.approximate else Status.REPAIRED if damaged else Status.INTACT


def _joined(*notes: str | None) -> str:
    return "; ".join(filter(None, notes))
