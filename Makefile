# Each target sets up what it needs in $(VENV), from any Python 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# CI narrows this to one major version. Left alone, it keeps the PyMC that $(VENV) has.
PYMC ?= pymc

.PHONY: demo test lint docs wheel
.PRECIOUS: $(VENV)/installed-%

demo: $(VENV)/installed-demo
	$(BIN)/python -m examples.verbagg

test: $(VENV)/installed-test
	$(BIN)/python -m pytest -n 2 --dist loadfile

lint: $(VENV)/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/installed-docs
	$(BIN)/mkdocs build --strict

# Installs a wheel, and then the last commit by its URL, and samples with each outside the checkout.
wheel: $(VENV)/installed-demo
	rm -rf dist
	$(BIN)/python -m pip wheel --quiet --no-deps --wheel-dir dist .
	for source in dist/*.whl $(if $(wildcard .git),"git+file://$(CURDIR)"); do \
		place=$$(mktemp -d) && $(BIN)/python -m pip install --quiet --no-deps --target "$$place" "$$source" \
		&& (cd "$$place" && "$(abspath $(BIN))/python" "$(CURDIR)/.ci/smoke.py") && rm -r "$$place" || exit 1; \
	done

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]" "$(PYMC)"
	touch $@
