# Each target makes the environment that it needs. PYTHON picks the interpreter.
PYTHON ?= python3
VENV ?= .venv
# The peers need Python 3.12 or later, and pin their own PyMC.
BENCH_PYTHON ?= $(shell sh .ci/newest-python)
BENCH_VENV ?= .venv-bench
PIP = -m pip install --quiet --disable-pip-version-check --no-compile
PYTEST = $(VENV)/bin/pytest --numprocesses auto --maxprocesses 4 --dist loadgroup
# pip leaves bytecode to the first import. If that could not keep it, every process that a test or
# a notebook starts would compile PyMC, SciPy and JAX from source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-all test-long lint docs notebooks validate bench clean

demo: $(VENV)/.base
	$(VENV)/bin/bayeskf demo

test: $(VENV)/.test
	$(PYTEST) -m "not slow" $(ARGS)

test-slow: $(VENV)/.test
	$(PYTEST) -m "slow and not long" $(ARGS)

test-all: $(VENV)/.test
	$(PYTEST) $(ARGS)

test-long: $(VENV)/.test
	$(PYTEST) -m long $(ARGS)

lint: $(VENV)/.lint
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports

docs: $(VENV)/.docs
	rm -rf build/html build/doctrees build/jupyter_execute docs/api
	$(VENV)/bin/sphinx-build --quiet --fail-on-warning --conf-dir docs --doctree-dir build/doctrees . build/html
	@echo "Open build/html/index.html"

notebooks: $(VENV)/.notebooks
	$(VENV)/bin/python notebooks/run.py $(ARGS)

# With no study named, the long tests run too.
validate: $(VENV)/.base $(if $(ARGS),,test-long)
	$(VENV)/bin/python -m validation $(ARGS)

bench: $(BENCH_VENV)/.bench
	$(BENCH_VENV)/bin/python -m benchmarks $(ARGS)

clean:
	rm -rf .venv .venv-* .*_cache .hypothesis build docs/api

$(VENV)/.base: pyproject.toml
	$(PYTHON) -c 'import sys; sys.exit("bayeskf needs Python 3.11 or later." if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv $(VENV)
	$(VENV)/bin/python $(PIP) --editable .
	touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.docs $(VENV)/.notebooks: $(VENV)/.%: $(VENV)/.base
	$(VENV)/bin/python $(PIP) --editable '.[$*]'
	touch $@

$(BENCH_VENV)/.bench: pyproject.toml benchmarks/requirements.txt
	@test -n "$(BENCH_PYTHON)" || { echo "The peers need Python 3.12 or later: set BENCH_PYTHON."; exit 1; }
	$(BENCH_PYTHON) -m venv $(BENCH_VENV)
	$(BENCH_VENV)/bin/python $(PIP) --editable . --requirement benchmarks/requirements.txt
	touch $@
