# Every target sets up what it needs in .venv.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-pandas3 lint docs notebooks validation bench coverage dist clean

demo: $(VENV)/.base
	$(BIN)/python -m msmodels.demo $(FILE)

test: $(VENV)/.test
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto $(ARGS)

# `make test` gets pandas 2, which the newest lifelines asks for.
test-pandas3:
	$(MAKE) test VENV=$(VENV)-pandas3 ALSO='"pandas>=3"'

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy msmodels

docs: $(VENV)/.dev
	OMP_NUM_THREADS=1 $(BIN)/sphinx-build -q -E -W --keep-going docs docs/_build

notebooks: $(VENV)/.dev
	$(BIN)/python notebooks/run.py $(ARGS)

validation: $(VENV)/.base
	$(BIN)/python -m benchmarks.validation

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks $(ARGS)

coverage: $(VENV)/.base
	$(BIN)/python -m benchmarks.coverage

dist: $(VENV)/.dev
	$(BIN)/python -m build

clean:
	rm -rf .venv .venv-pandas3 build dist docs/_build docs/gallery docs/reference msmodels-demo *.egg-info

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install -q --no-compile -e .
	touch $@

$(VENV)/.test $(VENV)/.dev $(VENV)/.bench: $(VENV)/.%: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install -q --no-compile -e ".[$*]" $(ALSO)
	touch $(VENV)/.base $(VENV)/.test $@
