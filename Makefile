PYTHON ?= python3
BIN := .venv/bin
INSTALL ?= $(BIN)/pip install

.PHONY: demo test test-all lint install

demo: install ## Refine the explosion problem against Cantera's flame solver
	$(BIN)/adaptsurr refine problem=explosion

test: install
	$(BIN)/pytest -n 2 --dist worksteal -q -m "not slow"

test-all: install
	$(BIN)/pytest -n 2 --dist worksteal -q

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -c constraints.txt torch
	VIRTUAL_ENV=.venv $(INSTALL) --quiet -c constraints.txt -e ".[dev]"
	touch $@
