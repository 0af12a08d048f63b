PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# Passed to the command of `demo`, a test target, `ledger`, a benchmark or `reproduce`.
ARGS ?=
# More requirements for pip, such as jax==0.10.2.
PINS ?=
# The folder with cov63.txt and compleib.json, which are not part of the project. It may be absent.
JAXBFGS_DATA ?= ../shared/data
COVARIANCE ?= $(wildcard $(JAXBFGS_DATA)/cov63.txt)
export JAXBFGS_DATA COVARIANCE
PYTEST = $(BIN)/python -m pytest -n 2

.PHONY: demo test slow core ledger lint docs dist bench bench-gpu check-gpu reproduce

demo: $(VENV)/.base
	$(BIN)/jaxbfgs trials nonsmooth-rosenbrock $(ARGS)

test: $(VENV)/.dev
	$(PYTEST) --dist loadfile -m "not slow" $(ARGS)

slow: $(VENV)/.dev
	$(PYTEST) --dist loadfile -m "slow and not core" $(ARGS)

# The core tests, compiled with the options that users get.
core: $(VENV)/.dev
	JAX_DISABLE_MOST_OPTIMIZATIONS=0 XLA_FLAGS= $(PYTEST) -m core $(ARGS)

ledger: $(VENV)/.dev
	$(BIN)/python -m benchmarks.ledger $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache --no-logo
	$(BIN)/mypy

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

# The source archive, and a wheel that is built from it.
dist: $(VENV)/.dev
	$(BIN)/python -m build

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks.speed $(ARGS)

# It needs no device. Its own environment keeps the plugin away from the tests.
bench-gpu:
	$(MAKE) VENV=.venv-gpu .venv-gpu/.gpu-compiler
	.venv-gpu/bin/python -m benchmarks.gpu.costs $(ARGS)

# It installs nothing: PYTHON must have a CUDA build of JAX, our other dependencies and optimistix.
check-gpu:
	$(PYTHON) -m benchmarks.gpu.check $(ARGS)

reproduce: $(VENV)/.plot
	$(BIN)/python -m benchmarks.reproduce $${COVARIANCE:+--covariance "$$COVARIANCE"} $(ARGS)

$(BIN)/python:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Set PYTHON to Python 3.11 or later.")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable . $(PINS)
	touch $@

$(VENV)/.dev $(VENV)/.docs $(VENV)/.bench $(VENV)/.plot $(VENV)/.gpu-compiler: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]' $(PINS)
	touch $@
