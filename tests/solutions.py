"""Solve each problem once in a test.

A story verifies a file and then repairs it, and both put the very same problems to the solvers, which take most of
the suite's time. A solver only proposes candidates, so the proof and all that follows it still run every time.
"""

import hashlib
import pickle
from dataclasses import replace

from repair_cli.core.solvers import SOLVERS


class Solutions:
    def __init__(self):
        self.are_reused = True
        self._known = {}

    def solvers(self):
        """To stand in for the entries of `SOLVERS`."""
        return {
            name: replace(solver, cheap=self._reusing(solver.cheap), costly=self._reusing(solver.costly))
            for name, solver in SOLVERS.items()
        }

    def _reusing(self, stages):
        return tuple(replace(stage, solve=self._once(stage.solve)) for stage in stages)

    def _once(self, solve):
        def remembering(*problem):
            if not self.are_reused:
                return solve(*problem)
            key = solve, hashlib.sha256(pickle.dumps(problem)).digest()
            if key not in self._known:
                self._known[key] = solve(*problem)
            return self._known[key].copy()

        return remembering
