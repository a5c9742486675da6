PYTHON ?= $(firstword $(shell command -v python3.11 python3))
BIN := .venv/bin
PIP := $(BIN)/python -m pip --disable-pip-version-check --quiet

.PHONY: demo test lint

demo: .venv/installed
	$(BIN)/daskrecon demo demo --overwrite

test: .venv/installed-dev
	$(BIN)/python -m pytest -q -n 2

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(PIP) install --editable .
	touch $@

# The last two are wanted only for the JSON schemas in their wheels, against which deploy/ is checked.
.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(PIP) install --editable ".[dev]"
	$(PIP) install --no-deps --upgrade --target .venv/schemas dask-kubernetes check-jsonschema
	touch $@ .venv/installed
