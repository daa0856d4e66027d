PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt

.PHONY: demo test lint clean

demo: .venv/.installed
	$(BIN)/cellwatch demo $(ARGS)

test: .venv/.testable
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/python -m pytest $(ARGS)

lint: .venv/.testable node_modules/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	node_modules/.bin/eslint stream

clean:
	rm -rf .venv node_modules

.venv/.installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.version_info < (3, 11) and sys.exit("cellwatch needs Python 3.11 or newer: try make PYTHON=python3.12")'
	@$(PYTHON) -m venv .venv || { echo "Python cannot make a venv. On Debian or Ubuntu: apt install python3-venv"; exit 1; }
	$(PIP) -e .
	@touch $@

.venv/.testable: .venv/.installed
	$(PIP) -e '.[test]'
	@touch $@

node_modules/.installed: package.json package-lock.json
	@command -v npm >/dev/null || { echo "Linting the pages' scripts needs Node 18.18 or newer. On Debian: apt install npm"; exit 1; }
	npm ci --ignore-scripts --no-audit --no-fund --loglevel=error
	@touch $@
