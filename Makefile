# Every target sets up .venv first, with the versions in constraints.txt.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: demo test lint bench-setup

demo: $(VENV)/installed
	$(BIN)/pwsurrogate demo

test: $(VENV)/installed
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile

lint: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench-setup: $(VENV)/installed
	$(INSTALL) --editable '.[bench]'

# torch's CPU build is far smaller than the default one. It is taken where pip knows of one, as it
# does when PIP_EXTRA_INDEX_URL names PyTorch's CPU index.
$(VENV)/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) --upgrade pip
	$(INSTALL) 'torch==2.13.0+cpu' 2>/dev/null || echo 'pip knows no CPU build of torch; taking the default build'
	$(INSTALL) --editable '.[dev]'
	touch $@
