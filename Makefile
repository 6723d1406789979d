# The newest Python on the path or in pyenv, since current JAX needs 3.12 and is faster.
PYTHON ?= $(shell sh .ci/newest-python)
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder

.PHONY: demo test test-slow test-all test-oldest lint bench paper

demo: $(VENV)/base
	$(BIN)/transitjax compare town -c timetable -c even-headway -c mpc-terminal --report results/demo.html --overwrite

test: $(VENV)/dev
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/dev
	$(BIN)/pytest -n 2 -m slow

test-all: $(VENV)/dev
	$(PYTEST)

# What CI runs on Python 3.11.
test-oldest: $(VENV)/dev
	$(BIN)/transitjax compare tests/stored/scenario-2 -c timetable -c mpc --replications 8
	$(BIN)/pytest -n 2 -m "not slow" tests/test_platform.py tests/test_recorded.py -k "platform or crowded"

lint: $(VENV)/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/dev
	$(BIN)/python -m benchmarks $(ARGS)

paper: $(VENV)/base
	$(BIN)/python -m benchmarks.paper

$(BIN)/uv:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet uv

$(VENV)/base: pyproject.toml | $(BIN)/uv
	$(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python --editable . || $(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/dev: pyproject.toml | $(BIN)/uv
	$(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python --editable '.[dev]' || $(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ $(VENV)/base
