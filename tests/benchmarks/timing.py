"""What the benchmarks share."""

import os
import subprocess
import sys
import time
from pathlib import Path

COMMAND = str(Path(sys.executable).with_name("model-repair"))
# A fork starts with its parent's peak memory, so a small process in between does the measuring.
_MEASURE = """
import resource, subprocess, sys, time
start = time.perf_counter()
code = subprocess.call(sys.argv[1:], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024 / 1e6, code)
"""


def run(*command, expect=(0,), repeats=1):
    """Seconds (the best of `repeats`) and peak MB of a whole process."""
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    results = []
    for _ in range(repeats):
        output = subprocess.check_output([sys.executable, "-c", _MEASURE, *map(str, command)], env=environment)
        seconds, megabytes, code = map(float, output.split())
        assert code in expect, f"{command} exited {code:.0f}"
        results.append((seconds, megabytes))
    return min(results)


def timed(function, repeats=1):
    """Seconds (the best of `repeats`) and the result of a call."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return min(times), result


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
