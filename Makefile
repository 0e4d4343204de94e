# Each target sets up what it needs, in .venv and tests/clients/node_modules.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --editable

.PHONY: demo test lint bench

demo: .venv/.demo
	$(BIN)/mongoreason demo $(ARGS)

test: .venv/.dev tests/clients/node_modules/.installed
	@# The tests start the command hundreds of times, also where Python is told not to cache its bytecode.
	$(BIN)/python -m compileall -q proxy summaries rewriting
	$(BIN)/pytest --numprocesses 4 --dist loadfile $(ARGS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.dev
	$(BIN)/python -m benchmarks $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.demo: pyproject.toml | $(BIN)/python
	$(INSTALL) '.[embedded]'
	touch $@

.venv/.dev: pyproject.toml | $(BIN)/python
	$(INSTALL) '.[embedded,joins,bench,dev]'
	touch $@ .venv/.demo

tests/clients/node_modules/.installed: tests/clients/package.json
	cd tests/clients && npm install --no-package-lock --no-audit --no-fund --loglevel=error
	touch $@
