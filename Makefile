PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
TOOL := $(BIN)/model-repair
DATA := sample_data/srbct.safetensors

.PHONY: demo test lint bench soak thresholds paper real detection guesses frameworks clean

demo: $(VENV)/base.stamp
	@mkdir -p .demo
	$(TOOL) train $(DATA) --kind network -o .demo/model.safetensors --design .demo/design.safetensors
	$(TOOL) corrupt .demo/model.safetensors --fraction 0.5 -o .demo/broken.safetensors
	$(TOOL) verify .demo/broken.safetensors --design .demo/design.safetensors; test $$? = 1
	$(TOOL) repair .demo/broken.safetensors --design .demo/design.safetensors -o .demo/fixed.safetensors
	$(TOOL) verify .demo/fixed.safetensors --reference .demo/model.safetensors
	@$(BIN)/python sample_data/accuracy.py .demo/model.safetensors .demo/broken.safetensors .demo/fixed.safetensors

test: $(VENV)/dev.stamp
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

lint: $(VENV)/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/bench.stamp
	$(BIN)/python -m tests.benchmarks.speed
	$(BIN)/python -m tests.benchmarks.size
	$(BIN)/python -m tests.benchmarks.parity
	$(BIN)/python -m tests.benchmarks.containers

soak thresholds paper: $(VENV)/dev.stamp
	$(BIN)/python -m tests.benchmarks.$@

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
