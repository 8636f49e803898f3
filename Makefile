PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test newest newest-venv docs fuzz bench gpu h100

demo: .venv/has-base
	$(BIN)/cloudreg demo demo

test: .venv/has-test docs
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache --no-logo
	$(BIN)/mypy
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile

# The newest JAX needs Python 3.12 or later.
newest-venv:
	$(PYTHON) -c 'import sys; sys.exit("give PYTHON=python3.12, or later" if sys.version_info < (3, 12) else 0)'
	$(PYTHON) -m venv build/newest
	build/newest/bin/python -m pip install --quiet --no-compile --upgrade --editable . jax pytest-xdist hypothesis

# Most of the time is compiling, which level 1 shortens.
newest: newest-venv
	XLA_FLAGS=--xla_backend_optimization_level=1 OPENBLAS_NUM_THREADS=1 build/newest/bin/pytest \
		-n auto --maxprocesses 4 --dist loadfile tests/kernels tests/batch/test_traces.py

docs: .venv/has-docs
	$(BIN)/sphinx-build --fail-on-warning --keep-going --fresh-env --quiet docs build/docs

fuzz: .venv/has-test
	CLOUDREG_FUZZ_CASES=5000 $(BIN)/pytest -n auto --maxprocesses 4 tests/io/test_fuzz.py

bench: .venv/has-bench
	$(BIN)/python -m benchmarks $(ARGS)

# It installs nothing, so that it works with no network.
gpu:
	PYTHONPATH=.:kernels $(or $(wildcard $(BIN)/python),$(PYTHON)) -m benchmarks.gpu $(ARGS)

h100: build/h100/ready
	PYTHONPATH=.:kernels JAX_PLATFORMS=cpu build/h100/bin/python -m benchmarks.h100

# The CUDA libraries take 6 GB, and would make JAX look for a card in every other command.
build/h100/ready:
	$(PYTHON) -m venv build/h100
	build/h100/bin/python -m pip install --quiet 'jax[cuda12]==0.10.2' lazy-loader
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/has-base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[$*]'
	touch $@
