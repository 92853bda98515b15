PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test installed lint bench soak thresholds paper damage-picture real detection guesses frameworks clean

demo: $(VENV)/base.stamp
	@$(BIN)/python sample_data/demo.py .demo

# With 64 MB in hand, glibc reuses the memory of freed arrays instead of asking the kernel for it again.
test: $(VENV)/dev.stamp
	MALLOC_TOP_PAD_=64000000 $(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

# The pre-commit hook and the CI jobs, which install the last commit in environments of their own; and the demo.
installed: $(VENV)/dev.stamp
	$(BIN)/pytest -q tests/installed/live*.py

lint: $(VENV)/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/bench.stamp
	$(BIN)/python -m tests.benchmarks.speed
	$(BIN)/python -m tests.benchmarks.samples
	$(BIN)/python -m tests.benchmarks.size
	$(BIN)/python -m tests.benchmarks.parity
	$(BIN)/python -m tests.benchmarks.containers

soak thresholds paper: $(VENV)/dev.stamp
	$(BIN)/python -m tests.benchmarks.$@

damage-picture: $(VENV)/dev.stamp
	$(BIN)/python -m tests.benchmarks.damage_picture

real detection: $(VENV)/real.stamp
	$(BIN)/python -m tests.benchmarks.$@

guesses: $(VENV)/real.stamp
	$(BIN)/pip install -q onnxruntime
	$(BIN)/python -m tests.benchmarks.guesses

frameworks: $(VENV)/dev.stamp
	$(BIN)/pip install -q torch keras scikit-learn onnxruntime mlxtend
	$(BIN)/pytest -q tests/frameworks/live*.py
	$(BIN)/python -m tests.benchmarks.hardening

clean:
	rm -rf $(VENV) .demo .mypy_cache .pytest_cache .ruff_cache

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/base.stamp: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e .
	@touch $@

$(VENV)/%.stamp: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e '.[$*]'
	@touch $@
