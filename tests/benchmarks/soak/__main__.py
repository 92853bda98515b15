"""python -m tests.benchmarks.soak [UNITS [FIRST_SEED]]"""

import itertools
import sys
from collections import Counter, defaultdict
from contextlib import closing

from repair_cli.parallel import executor_for
from tests.benchmarks.soak import damaged_files, found_layers, many_samples, shifted_files, threshold, wrong_designs
from tests.benchmarks.timing import row

# Each part's units as a share of UNITS, and its columns. Units past the threshold meet every solver, and cost the most.
PARTS = [
    (
        wrong_designs,
        0.5,
        ["layers", "units", "passed", "refused", "clean but changed", "wrong", "wrong, in the blind spot"],
    ),
    (shifted_files, 0.4, ["layers", "units", "passed", "refused", "wrong"]),
    (found_layers, 0.02, ["layers", "units", "passed", "refused", "clean but changed", "wrong"]),
    (damaged_files, 0.1, damaged_files.COLUMNS),  # each file counts as one unit
    (threshold, 0.1, threshold.COLUMNS),
    (many_samples, 0.02, threshold.COLUMNS),
]


def main(units=1_000_000, first_seed=0):
    failures = 0
    with executor_for(None, processes=True) as executor:
        for part, share, columns in PARTS:
            rows, total = defaultdict(Counter), Counter()
            with closing(executor.map(part.trial, None, itertools.count(first_seed))) as trials:
                while total["units"] < share * units:
                    label, counts = next(trials)
                    rows[label] += counts
                    total += counts
            row(part.__name__.rpartition(".")[2], *columns)
            for label, counts in [*rows.items(), ("all", total)]:
                row(label.replace("_", " "), *(f"{counts[column]:,}" for column in columns))
            failures += total["wrong"] + total["clean but changed"]
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
