PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint docs package test-oldest benchmarks

demo: $(VENV)/.plot
	MPLBACKEND=Agg $(BIN)/python examples/demo.py

test: $(VENV)/.test
	$(BIN)/pytest -q -n 2

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.docs
	$(BIN)/sphinx-build -q -W --keep-going docs docs/_build/html

package:
	PYTHON=$(PYTHON) bash .ci/check-package

test-oldest:
	$(PYTHON) -m venv build/oldest
	build/oldest/bin/pip install -q uv
	build/oldest/bin/uv pip install -q --python build/oldest/bin/python --resolution lowest-direct -e ".[test]"
	NUMBA_CACHE_DIR=$(CURDIR)/build/oldest/cache build/oldest/bin/pytest -q -n 2

BENCHMARKS ?= probabilities batches likelihoods sparse choice calibration excursions guarantee fields awkward counts decisions simulation_study tlr_paper conditioning_paper anmc_paper runtime tables
benchmarks: $(VENV)/.plot
	for name in $(BENCHMARKS); do \
		env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE MPLBACKEND=Agg $(BIN)/python -m benchmarks.$$name || exit 1; \
	done

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# A stamp for each extra, so that it is installed once.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@
