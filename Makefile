PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

NEWER ?= 3.14
NEWER_FOUND := $(shell python$(NEWER) -c 'import sys; print(sys.executable)' 2>/dev/null)
NEWER_PYTHON := $(or $(NEWER_FOUND),build/python-$(NEWER)/bin/python)

HEADERS := $(wildcard wal/*.pxd sstable/*.pxd compaction/*.pxd lsm/*.pxd)
COMPILED := $(wildcard $(HEADERS:.pxd=.py))

.PHONY: build demo test test-newer test-long lint bench microbench dist clean

build: $(VENV)/.built

demo: build
	@$(BIN)/python -m lsm demo

test: build $(VENV)/.dev $(VENV)/.peers
	$(BIN)/pytest -q -n 2 $(ARGS)

# The same tests on a newer Python, in an environment of its own.
test-newer: $(if $(NEWER_FOUND),,$(NEWER_PYTHON))
	$(MAKE) test PYTHON=$(NEWER_PYTHON) VENV=build/venv-$(NEWER)

build/python-%/bin/python:
	@command -v micromamba >/dev/null || { echo "install python$* or micromamba" >&2; exit 1; }
	micromamba create -qy -p $(abspath build/python-$*) -c conda-forge \
		'python=$*.*=*_cp$(subst .,,$*)'

lint: build $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/python -m tests.lint.borrows

bench: build $(VENV)/.bench
	$(BIN)/python -m bench $(ARGS)

microbench: build $(VENV)/.dev $(VENV)/.bench
	$(BIN)/pytest -q bench/test_micro.py $(ARGS)

test-long: build $(VENV)/.dev
	HYPOTHESIS_PROFILE=long $(BIN)/pytest -q -n 2 --timeout 0 tests/model $(ARGS)

dist: $(VENV)/.dev
	$(BIN)/python -m build

include durability.mk package.mk

clean:
	rm -rf build dist $(VENV) *.egg-info */*.so

$(VENV)/.build: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q 'pip>=25.1'
	$(BIN)/pip install -q --group build
	@touch $@

$(VENV)/.dev $(VENV)/.peers $(VENV)/.bench: $(VENV)/.%: $(VENV)/.build
	$(BIN)/pip install -q --group $*
	@touch $@

$(VENV)/.built: $(VENV)/.build setup.py $(HEADERS) $(COMPILED)
	$(BIN)/python setup.py -q build_ext --inplace
	$(BIN)/python -c 'import os, site; print(os.getcwd(), file=open(site.getsitepackages()[0] + "/checkout.pth", "w"))'
	@touch $@
