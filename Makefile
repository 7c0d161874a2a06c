# Each target installs what it needs into .venv. `make test VENV=path` uses another environment, new or existing.
VENV ?= .venv
PYTHON ?= python3
BIN := $(VENV)/bin

.PHONY: demo test lint docs benchmarks

demo: $(VENV)/.sisqo-examples
	$(BIN)/python examples/burgers.py

test: $(VENV)/.sisqo-test
	OMP_NUM_THREADS=1 MKL_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist loadgroup

lint: $(VENV)/.sisqo-dev
	$(BIN)/python -m ruff check .
	$(BIN)/python -m ruff format --check .
	$(BIN)/python -m mypy

docs: $(VENV)/.sisqo-docs
	$(BIN)/python -m mkdocs build --strict

benchmarks: $(VENV)/.sisqo-peers
	DDE_BACKEND=pytorch $(BIN)/python -m benchmarks

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra, so that pip runs again only after pyproject.toml changes.
$(VENV)/.sisqo-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -e ".[$*]"
	touch $@
