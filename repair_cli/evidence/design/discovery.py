"""Find a model's layers, their biases, their order and the activations between them, from the shapes and the fit.

Each hypothesis is put to the same survey that a named layer meets, so a layer is found only if some of its units are
proven. The repair loop then proves every unit afresh: what is found here decides only where it looks.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from repair_cli import options
from repair_cli.core.activation import Activation
from repair_cli.core.decode import Decoder
from repair_cli.core.scalers import are_pixels, scaled, scaled_alike
from repair_cli.errors import MismatchError, listing
from repair_cli.evidence.design.candidates import is_matrix, named_bias, unnamed_biases, weights_on
from repair_cli.evidence.design.context import RepairContext
from repair_cli.evidence.design.features import Features
from repair_cli.evidence.design.file import Design, InputSource, Layer
from repair_cli.evidence.design.guessing import shows_outliers
from repair_cli.evidence.design.layer import repair_layer
from repair_cli.evidence.design.outputs import outputs_of
from repair_cli.evidence.design.reduction import reduced
from repair_cli.evidence.design.survey import Plan, Survey
from repair_cli.evidence.design.view import View, views_of

_SCALINGS = {"min-max": "scaled to their range", "max-abs": "scaled to their largest", "pixels": "divided by 255"}
WIDE_ENOUGH = 4  # inputs a sample; a narrower layer lies near the row space of any activation, which shows nothing
LIKELIEST_SCALERS = (None, "standardised")
THOROUGH_TRIES = 3  # hypotheses that meet the costly solvers too, if the fast ones prove none


@dataclass(frozen=True, kw_only=True)
class Hypothesis:
    layer: Layer
    views: Sequence[View]
    features: Features
    activation: str | None = None  # that made the features, if they come from another layer
    plan: Plan | None = None  # once the survey has proven some units

    @property
    def exact_plan(self) -> Plan | None:
        return self.plan if self.plan and not self.plan.approximate else None

    @property
    def merit(self) -> tuple[object, ...]:
        """A bias that fits tells apart scalings of the inputs that have the same row space."""
        assert self.plan
        exact, mostly = not self.plan.approximate, self.plan.proven_share > 0.5
        drift = 0.0 if exact else self.plan.code.tolerance.typical
        return mostly, exact, round(4 * self.plan.proven_share), -drift, self.plan.with_bias


@dataclass(frozen=True)
class Discovery:
    design: Design
    notes: tuple[str, ...]
    features: Mapping[str, Features]  # of the layers on the design's inputs, with the row spaces that were factored
    plans: Mapping[str, Plan]  # of those among them whose whole sample was proven


def discover(context: RepairContext, layout: str | None = None) -> Discovery:
    """Complete a design that names no layers. The model may be damaged."""
    design, search = context.design, _Search(replace(context, sink=None, solver="auto", partial=False), layout)
    for name in design.own_inputs:
        search.add_with_own_inputs(name)
    if design.inputs.size:
        search.add_chains()
    if not search.layers:
        raise MismatchError(_nothing_fits(context))
    found = replace(design, layers=tuple(search.layers))
    chains = [chain for chain in found.chains() if len(chain) > 1 or chain[0].weight != search.unfit]
    return Discovery(found, (*map(described, chains), *search.notes), search.features, search.plans)


def described(chain: Sequence[Layer]) -> str:
    first = chain[0]
    source = "its own inputs" if first.source == "own" else "the inputs"
    steps = [f"{source} ({_SCALINGS.get(first.scaler, first.scaler)})" if first.scaler else source]
    for layer in chain:
        steps += [",".join(layer.names), *([layer.activation] if layer.activation else [])]
    return "found: " + " -> ".join(steps)


def _nothing_fits(context: RepairContext) -> str:
    design = context.design
    shapes = listing(f"{t.name} {t.shape}" for t in context.model.tensors.values() if len(t.shape) > 1)
    if not design.inputs.size:
        return f"{context.label} has no tensor named {listing(design.own_inputs)}; name the arrays after {shapes}"
    return (
        f"no weights in {context.label} take {design.inputs.shape[1]:,} inputs (it has {shapes}); "
        "check for a label column to --drop, or whether the table needs --transpose"
    )


class _Search:
    def __init__(self, context: RepairContext, layout: str | None) -> None:
        self._context, self._layout = context, layout
        self.layers: list[Layer] = []
        self.notes: list[str] = []
        self.unfit: str | None = None  # the weights that were taken although none fit
        self.features: dict[str, Features] = {}
        self.plans: dict[str, Plan] = {}

    def add_with_own_inputs(self, name: str) -> None:
        context = self._context
        if name not in context.model.tensors:
            self.notes.append(f"the inputs hold {name}, which is no tensor of {context.label}")
            return
        inputs = context.design.own_inputs_of(context.model.tensors[name])
        views = views_of(context.model.tensors[name], inputs.shape[1])
        if not views:  # the loop says why: a convolution, or inputs of another width
            self.layers.append(Layer(name, source="own"))
            return
        hypothesis = self._hypothesis(views, Features.of_own_inputs(inputs), source="own")
        self.layers.append(self._with_bias_that_fits(hypothesis).layer)

    def add_chains(self) -> None:
        """One for each tensor that fits the inputs. If none does, the loop says why of the first."""
        candidates = self._weights_on(self._context.design.inputs.shape[1])
        candidates = [views for views in candidates if is_matrix(views)] or candidates
        scalings = [self._scalings(views) for views in candidates]
        fitting = [best for hypotheses in scalings if (best := self._best(hypotheses, thorough=False))]
        # A tensor that kept its initial values fits any inputs, which shows nothing.
        untrained = {best.layer.weight for best in fitting if best.plan and not best.plan.trained}
        if len(untrained) < len(candidates):
            fitting = [best for best in fitting if best.layer.weight not in untrained]
        if not fitting and scalings:
            best = self._best_of_thorough(list(self._scalings(candidates[0], only=LIKELIEST_SCALERS)))
            fitting = [best] if best and best.plan and (best.plan.trained or len(candidates) == 1) else []
        if not fitting and scalings and not self.layers:
            plain = Features(final=scaled(self._context.design.inputs, None))
            unfit = [views for views in candidates if views[0].tensor.name not in untrained] or candidates
            fitting = [self._hypothesis(unfit[0], plain, source="inputs")]
            self.unfit = fitting[0].layer.weight
            self.notes.append(f"no layer fits the inputs; {self.unfit} was taken for its shape alone")
        for first in fitting:
            if first.layer.weight not in self._taken:
                self.features[first.layer.weight] = first.features
                self._follow(first)

    def _follow(self, current: Hypothesis | None) -> None:
        while current:
            current = self._with_bias_that_fits(current)
            self.layers.append(current.layer)
            if current.layer.source == "inputs" and (plan := current.exact_plan) and plan.proven_share == 1:
                self.plans[current.layer.weight] = plan
            if current := self._next_after(current):
                self.layers[-1] = replace(self.layers[-1], activation=current.activation)

    def _next_after(self, current: Hypothesis) -> Hypothesis | None:
        """The layer that reads this one's outputs, and the activation between the two."""
        context, width = self._context, current.views[0].units
        followers = [views for views in self._weights_on(width) if is_matrix(views)]
        if not followers:
            return None
        names = listing((views[0].tensor.name for views in followers), most=3)
        if len(current.features.final) >= width:
            self.notes.append(
                f"{names}: left unchecked, with {width:,} inputs for {len(current.features.final):,} samples"
            )
            return None
        layer = replace(current.layer, activation="identity")
        result = repair_layer(
            context, layer, views=current.views, features=current.features, earlier=None, feeds_next=True
        )
        sums = outputs_of(context, result, maybe_joint=True)
        if sums is None:
            return None
        activations = [context.design.activation] if context.design.activation else options.FOLLOWED_ACTIVATIONS
        hypotheses = [
            replace(self._hypothesis(views, sums.through(Activation(name))), activation=name)
            for name in activations
            for views in followers
        ]
        best = self._best(iter(hypotheses), earlier=result.plan)
        best = best if best and best.plan and best.plan.trained else None
        if best and best.exact_plan:
            return best
        if best and width >= WIDE_ENOUGH * len(sums.final):
            self.notes.append(
                f"{best.layer.weight} fits only approximately, so {best.activation} is just the likeliest"
            )
            return best
        # A layer that is plainly damaged must not pass as merely unchecked.
        if len(followers) == 1 and shows_outliers(context, hypotheses[0].layer, followers[0], hypotheses[0].features):
            self.notes.append(f"{names} fits no activation, but holds values far off; {activations[0]} is assumed")
            return hypotheses[0]
        self.notes.append(f"{names}: left unchecked, as it does not fit the outputs of {layer.weight}")
        return None

    def _scalings(self, views: Sequence[View], only: Sequence[str | None] = ()) -> Iterator[Hypothesis]:
        """The inputs as they are, and then as the usual scalers leave them. Earlier ones win a tie."""
        inputs = self._context.design.inputs
        scalers: list[str | None] = [None, *(["pixels"] if are_pixels(inputs) else [])]
        # Centring keeps the weights in the row space, and changes only what the next layer sees.
        if any(map(is_matrix, self._weights_on(views[0].units, besides=views[0].tensor.name))):
            scalers.insert(0, "centred")
        for scaler in (*scalers, "standardised", "min-max", "max-abs"):
            if not only or scaler in only:
                yield self._hypothesis(views, Features(final=scaled(inputs, scaler)), source="inputs", scaler=scaler)

    def _best(
        self, hypotheses: Iterator[Hypothesis], earlier: Plan | None = None, thorough: bool = True
    ) -> Hypothesis | None:
        tried: list[Hypothesis] = []
        for hypothesis in hypotheses:
            if any(_rules_out(each, hypothesis) for each in tried):
                continue
            tried.append(self._surveyed(hypothesis, "fast", earlier))
            if _is_settled(tried[-1]):
                return tried[-1]
        if proven := [hypothesis for hypothesis in tried if hypothesis.plan]:
            return max(proven, key=lambda hypothesis: hypothesis.merit)
        return self._best_of_thorough(tried, earlier) if thorough else None

    def _best_of_thorough(self, hypotheses: Sequence[Hypothesis], earlier: Plan | None = None) -> Hypothesis | None:
        tried = (self._surveyed(hypothesis, "auto", earlier) for hypothesis in hypotheses[:THOROUGH_TRIES])
        return max((each for each in tried if each.plan), key=lambda each: each.merit, default=None)

    def _with_bias_that_fits(self, hypothesis: Hypothesis) -> Hypothesis:
        """Where no name tells the bias, a vector is taken for it only if the weights determine its values."""
        if hypothesis.layer.bias:
            return hypothesis
        for name in unnamed_biases(self._context.model, hypothesis.views[0], self._taken):
            trial = self._surveyed(replace(hypothesis, layer=replace(hypothesis.layer, bias=name)), "fast", None)
            if trial.plan and trial.plan.with_bias:
                return trial
        return hypothesis

    def _surveyed(self, hypothesis: Hypothesis, solver: str, earlier: Plan | None) -> Hypothesis:
        context, layer = self._context, hypothesis.layer
        context.progress("finding layers", len(self.layers), len(self.layers) + 1)
        views, features = reduced(layer, hypothesis.views, hypothesis.features) or (
            hypothesis.views,
            hypothesis.features,
        )
        survey = Survey(
            model=context.model,
            initial=context.initial_of(layer),
            layer=layer,
            features=features,
            decoder=Decoder(codes=(), solver=solver),
            earlier=earlier,
        )
        found = survey.plan(views)
        return replace(hypothesis, plan=found if isinstance(found, Plan) else None)

    def _hypothesis(
        self, views: Sequence[View], features: Features, source: InputSource = "before", scaler: str | None = None
    ) -> Hypothesis:
        name, initial = views[0].tensor.name, self._context.initial
        started = (
            initial is not None and name in initial.tensors and initial.tensors[name].shape == views[0].tensor.shape
        )
        layer = Layer(
            name,
            bias=named_bias(self._context.model, views[0]),
            layout=self._layout,
            start="file" if started else "zero",
            source=source,
            scaler=scaler,
        )
        return Hypothesis(layer=layer, views=views, features=features)

    def _weights_on(self, width: int, besides: str = "") -> list[list[View]]:
        return weights_on(self._context.model, width, {*self._taken, besides}, self._layout)

    @property
    def _taken(self) -> set[str]:
        return {name for layer in self.layers for name in layer.names} | self._context.design.own_inputs.keys()


def _is_settled(hypothesis: Hypothesis) -> bool:
    """Whether no other hypothesis could do better."""
    plan = hypothesis.exact_plan
    return bool(plan and plan.proven_share == 1 and (plan.with_bias or not hypothesis.layer.bias))


def _rules_out(tried: Hypothesis, other: Hypothesis) -> bool:
    """Units that are proven on one scaling of the inputs fit another only in the columns that both scale alike."""
    plan = tried.exact_plan
    if not plan or not plan.trained or tried.layer.source != "inputs":
        return False
    return scaled_alike(tried.features.final, other.features.final) <= plan.code.space.rank
