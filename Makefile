PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt
export CPD_DATA ?= ../shared/data

.PHONY: demo test test-slow lint install bench accuracy stack

demo: .venv/cpd-installed
	$(BIN)/cpd demo

test: .venv/dev-installed
	$(BIN)/pytest -q -m "not slow"

lint: .venv/dev-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

install: .venv/cpd-installed

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "cpd needs Python 3.11 or later. Name one: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

.venv/cpd-installed: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing cpd into .venv, which takes a few minutes the first time."
	$(PIP) -e .
	@touch $@

.venv/dev-installed: .venv/cpd-installed
	$(PIP) -e '.[dev]'
	@touch $@
