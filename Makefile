PYTHON ?= $(firstword $(shell command -v python3.11 python3))
BIN := .venv/bin
PIP := $(BIN)/python -m pip --disable-pip-version-check --quiet

LOWEST := .venv/lowest

.PHONY: demo test test-long test-lowest lint docs reference

demo: .venv/installed
	$(BIN)/daskrecon demo demo --overwrite

test: .venv/installed-dev
	$(BIN)/python -m pytest -q -n 2 -m "not long"

test-long: .venv/installed-dev
	$(BIN)/python -m pytest -q -n 2 -m long

# The tests, with each dependency at its lower bound. TESTS="tests/io" picks some.
test-lowest: $(LOWEST)/installed
	$(LOWEST)/bin/python -m pytest -q $(or $(TESTS),-n 2 -m "not long")

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/installed-docs
	$(BIN)/python -m mkdocs build --strict --config-file docs/site/mkdocs.yml
	@echo "Open build/site/index.html"

# Rewrites docs/commands.md and docs/python.md.
reference: .venv/installed
	$(BIN)/python docs/site/reference.py

.venv/installed-docs: pyproject.toml | $(BIN)/python
	$(PIP) install --editable ".[docs]"
	touch $@ .venv/installed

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

# Pip cannot pick the lowest versions, so uv lists them.
$(LOWEST)/installed: pyproject.toml | $(BIN)/python
	$(PIP) install uv
	$(PYTHON) -m venv --clear $(LOWEST)
	$(BIN)/uv pip compile --quiet pyproject.toml --extra matlab --extra cluster \
		--python $(LOWEST) --resolution lowest-direct --no-deps --output-file $(LOWEST)/bounds.txt
	$(LOWEST)/bin/python -m pip --disable-pip-version-check --quiet install \
		--constraint $(LOWEST)/bounds.txt --editable ".[dev]"
	touch $@
