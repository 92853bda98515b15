"""What the steps of a layer's repair hand to each other."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from repair_cli.core.independence import DesignFault
from repair_cli.evidence.design.decoding import DecodedLayer
from repair_cli.evidence.design.features import Features
from repair_cli.evidence.design.file import Layer
from repair_cli.evidence.design.summary import Summary
from repair_cli.evidence.design.survey import Plan
from repair_cli.evidence.design.view import View
from repair_cli.report import TensorReport


@dataclass(frozen=True, kw_only=True)
class Accepted:
    """The layer was decoded, and the changes stand. Some of its units may still be unproven."""

    decoded: DecodedLayer
    despite: DesignFault | None = None  # which --guess overruled
    caveat: str = ""  # what the test of the assumptions could not rule out
    misfit: str = ""  # why so few units were proven that the design may be to blame, and not damage


@dataclass(frozen=True, kw_only=True)
class Declined:
    """The row space changes nothing in this layer, and leaves it to the digests."""

    reason: str = ""  # empty if it has its digests, and so needed no decoding
    summary: Summary | None = None  # if any unit was tried
    withdrawn: bool = False  # its units were proven, but the assumptions of the proof failed
    certainly_damaged: bool = False


@dataclass(frozen=True, kw_only=True)
class LayerResult:
    layer: Layer
    views: Sequence[View]  # that its shape allows; none for a convolution, or behind one
    features: Features | None  # its inputs; None if an earlier layer could not be restored
    decision: Accepted | Declined
    reports: Mapping[str, TensorReport]  # on its weights and its bias

    @property
    def plan(self) -> Plan | None:
        return self.decision.decoded.plan if isinstance(self.decision, Accepted) else None

    @property
    def summary(self) -> Summary | None:
        return self.decision.decoded.summary if isinstance(self.decision, Accepted) else self.decision.summary

    @property
    def view(self) -> View | None:
        return self.plan.view if self.plan else next(iter(self.views), None)
