"""What is out of place among a tensor's values, judged by the others. No verdict is given here."""

from repair_cli.anomalies.flips import Flip, likely_flips

__all__ = ["Flip", "likely_flips"]
