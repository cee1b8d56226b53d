PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test pytest check docs notebooks scico bench gpu-check install-check

# Each target installs only the extra that it needs.
$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile -e .
	touch $@

$(VENV)/.extra-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile -e ".[$*]"
	touch $@

demo: $(VENV)/.base
	$(BIN)/python -m problems dqp --rows 1 --methods auto adapt
	$(BIN)/python -m problems cauchy --rows 1 --methods auto adapt
	$(BIN)/python -m problems qpbc --rows 1 --methods auto adapt

check: $(VENV)/.extra-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.extra-dev
	$(BIN)/mkdocs build --strict --quiet

test: $(VENV)/.extra-dev
	$(MAKE) --jobs 2 pytest check docs

# One BLAS thread a worker: its threads spin, and starve each other when the cores are busy.
# Bytecode is kept, so that each notebook and subprocess need not compile its imports again.
pytest: $(VENV)/.extra-dev
	OPENBLAS_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= PYTHONPYCACHEPREFIX=$(abspath $(VENV))/pycache \
		$(BIN)/pytest -n auto --maxprocesses 8 --dist loadgroup

notebooks: $(VENV)/.extra-dev
	$(BIN)/jupyter-execute --inplace notebooks/*.ipynb

# SCICO pins an older JAX than ours, but the part that we time runs on this one.
scico: $(VENV)/.extra-bench
	$(BIN)/pip install --quiet --no-deps scico==0.0.7 flax imageio msgpack pyabel rich tifffile treescope

bench: $(VENV)/.extra-bench
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.speed

# Its own environment: NVIDIA's compiler is a download of over 1 GB.
gpu-check:
	$(MAKE) VENV=$(VENV)-gpu $(VENV)-gpu/.extra-gpu-check
	JAX_PLATFORMS=cpu $(VENV)-gpu/bin/python -m benchmarks.gpu

install-check:
	PYTHON=$(PYTHON) .ci/install-check
