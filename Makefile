# Each target creates the environment and installs what it needs. Only python3 (3.11 or newer) and make are assumed.
PYTHON ?= python3
VENV ?= .venv
PYTEST_ARGS ?=
BIN := $(VENV)/bin

.PHONY: help demo test docs lint install clean

help:
	@echo "make demo     align two generated slices, print the error and save demo.png"
	@echo "make test     run the tests (options go in PYTEST_ARGS)"
	@echo "make docs     run the tutorials and build the manual in docs/_build/html"
	@echo "make lint     run ruff and mypy"
	@echo "make install  install the tools of all of these at once"
	@echo "make clean    remove the environments and all that was built"

demo: $(VENV)/.has-det
	$(BIN)/python tutorials/demo.py demo.png

test: $(VENV)/.has-test
	$(BIN)/python -m pytest $(PYTEST_ARGS)

# From scratch, because an incremental build does not repeat its warnings.
docs: $(VENV)/.has-doc
	rm -rf docs/_build docs/generated
	$(BIN)/python -m sphinx --fail-on-warning --builder html docs docs/_build/html
	@echo "Open docs/_build/html/index.html"

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

install: $(VENV)/.has-all

clean:
	rm -rf .venv .venv-* build dist demo.png docs/_build docs/generated

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("det needs Python 3.11 or newer: try make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

# A stamp for each extra, so that a target installs only its own tools, and again when pyproject.toml changes.
INSTALL = $(BIN)/python -m pip install --quiet --compile --editable

$(VENV)/.has-det: pyproject.toml | $(BIN)/pip
	@echo "Installing det into $(VENV). The first time takes a few minutes."
	$(INSTALL) .
	@touch $@

$(VENV)/.has-all: pyproject.toml | $(BIN)/pip
	$(INSTALL) '.[test,doc,lint]'
	@touch $@ $(addprefix $(VENV)/.has-,det test doc lint)

$(VENV)/.has-%: pyproject.toml | $(BIN)/pip
	@echo "Installing det[$*] into $(VENV). The first time takes a few minutes."
	$(INSTALL) '.[$*]'
	@touch $@ $(VENV)/.has-det
