PYTHON ?= python3
BIN := .venv/bin
# Without cached bytecode, each of the tests' many processes would compile every import anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow lint docs notebooks experiments bench gpu-check

demo: .venv/with-core
	$(BIN)/pcsg study experiments/quickstart.toml

test: .venv/with-dev
	$(BIN)/pytest --numprocesses auto --maxprocesses 8 --dist loadfile

test-slow: .venv/with-dev
	$(BIN)/pytest --numprocesses auto --maxprocesses 8 --dist worksteal -m 'slow and not long'

lint: .venv/with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/with-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs . site/html
	@echo "Open site/html/index.html"

notebooks: .venv/with-docs
	$(BIN)/python docs/run_notebooks.py

experiments: .venv/with-dev
	$(BIN)/python -m experiments.claims $(ONLY)
	$(if $(ONLY),,$(BIN)/pytest -m long)

bench: .venv/with-bench
	$(BIN)/python -m experiments.benchmarks $(ONLY)

# In an environment of its own, where the CUDA plug-in cannot affect anything else.
gpu-check: .venv-gpu/ready
	JAX_PLATFORMS=cpu .venv-gpu/bin/python -m experiments.gpu_check $(ONLY)

.venv-gpu/ready: pyproject.toml
	$(PYTHON) -m venv .venv-gpu
	.venv-gpu/bin/python -m pip install --quiet --editable . jax-cuda12-plugin jax-cuda12-pjrt nvidia-cuda-nvcc-cu12
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/with-core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[$*]'
	touch $@
