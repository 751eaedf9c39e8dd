PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
NEWER ?= 3.14
FUZZ_SECONDS ?= 600
STORM_SECONDS ?= 60
SIMULATE_SECONDS ?= 600

PACKAGES := wal sstable compaction lsm
HEADERS := $(shell find $(PACKAGES) -name '*.pxd')
COMPILED := $(wildcard $(HEADERS:.pxd=.py))

.PHONY: build checked help demo test test-newer test-long test-package lint simulate torture fuzz storm asan \
	bench microbench dist clean

build: $(VENV)/.built ## make a virtual environment, and compile what has changed

checked: $(VENV)/.checked ## the modules that have hooks, with those on, for the simulator

help: ## list these targets; ARGS=... goes to the program that a target runs
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "%-14s%s\n", $$1, $$2 }' Makefile

demo: build ## show what snapshots keep, and what compaction frees
	@$(BIN)/python -m lsm demo

test: checked $(VENV)/.dev $(VENV)/.peers ## the tests
	$(BIN)/pytest -q -n 2 $(ARGS)

NEWER_FOUND := $(shell python$(NEWER) -c 'import sys; print(sys.executable)' 2>/dev/null)
NEWER_PYTHON := $(or $(NEWER_FOUND),build/python-$(NEWER)/bin/python)

test-newer: $(if $(NEWER_FOUND),,$(NEWER_PYTHON)) ## the same on the Python that NEWER names
	$(MAKE) test PYTHON=$(NEWER_PYTHON) VENV=build/venv-$(NEWER)

test-long: build $(VENV)/.dev ## the model test, for longer
	HYPOTHESIS_PROFILE=long $(BIN)/pytest -q -n 2 --timeout 0 tests/model $(ARGS)

# The tests are the sdist's own, so that they cannot import the sources beside them.
test-package: $(VENV)/.dev ## a wheel made from the sdist, installed away from the checkout
	set -e; work=$$(mktemp -d); trap 'rm -rf "$$work"' EXIT; \
	$(BIN)/python -m build --no-isolation --outdir "$$work/dist" >"$$work/build.log" 2>&1 \
		|| { cat "$$work/build.log"; exit 1; }; \
	$(BIN)/python -m venv --without-pip "$$work/venv"; \
	$(BIN)/pip --python "$$work/venv/bin/python" install -q "$$work"/dist/*.whl \
		pytest pytest-timeout hypothesis "mypy==$$($(BIN)/mypy --version | cut -d ' ' -f 2)"; \
	cd "$$work"; tar -xzf dist/*.tar.gz; \
	mv snaplsm-*/README.md snaplsm-*/tests snaplsm-*/docs snaplsm-*/pyproject.toml .; rm -rf snaplsm-*; \
	LSM_TEST_WHEEL=1 venv/bin/pytest -q \
		tests/lsm/cli/test_installed.py tests/lsm/cli/test_manual.py tests/test_typing.py

lint: build $(VENV)/.dev ## ruff, mypy, the layers, and borrowed references in compiled code
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/python -m tests.lint.borrows

simulate: checked ## shared stores under the simulator, for SIMULATE_SECONDS
	$(BIN)/python -m tests.simulator --seconds $(SIMULATE_SECONDS) $(ARGS)

torture: checked ## the long forms of the durability tests
	$(BIN)/python -X faulthandler -m tests.durability.torture $(ARGS)

ASAN_TREE := build/asan
ASAN_PYTHON = cd $(ASAN_TREE) && LD_PRELOAD=$$(gcc -print-file-name=libasan.so) PYTHONMALLOC=malloc \
	ASAN_OPTIONS=detect_leaks=0:max_allocation_size_mb=1024:malloc_context_size=2 \
	$(abspath $(BIN))/python

fuzz: asan ## mutated files, under AddressSanitizer, for FUZZ_SECONDS
	$(ASAN_PYTHON) -m tests.durability.fuzz --seconds $(FUZZ_SECONDS) $(ARGS)

storm: asan ## threads, signal handlers and finalizers, likewise, for STORM_SECONDS
	$(ASAN_PYTHON) -m tests.interleaving.storm --seconds $(STORM_SECONDS) $(ARGS)

bench: build $(VENV)/.bench ## the benchmarks beside the peers; ARGS names the suites
	$(BIN)/python -m bench $(ARGS)

microbench: build $(VENV)/.dev $(VENV)/.bench ## single calls, under pytest-benchmark
	$(BIN)/pytest -q bench/test_micro.py $(ARGS)

dist: $(VENV)/.dev ## an sdist and a wheel
	$(BIN)/python -m build

clean: ## remove all that was built
	rm -rf build dist $(VENV) *.egg-info
	find $(PACKAGES) -name '*.so' -delete

# A copy of the sources, compiled apart, so that the tree's own modules stay as they are.
# tar keeps the files' times, so only what has changed is compiled again.
# The wrapper puts -O1 after setup.py's own flags, where it wins.
asan: $(VENV)/.build
	mkdir -p $(ASAN_TREE)
	git ls-files -co --exclude-standard setup.py $(PACKAGES) tests \
		| tar -cf - -T - | tar -xf - -C $(ASAN_TREE)
	printf '#!/bin/sh\nexec gcc "$$@" -O1 -g1 -fsanitize=address -fno-omit-frame-pointer\n' \
		> $(ASAN_TREE)/cc
	chmod +x $(ASAN_TREE)/cc
	cd $(ASAN_TREE) && CC=$$PWD/cc LDSHARED="$$PWD/cc -shared" \
		$(abspath $(BIN))/python setup.py -q build_ext --inplace

# The build's name keeps out the free-threaded one. conda-forge changed its form with 3.13.
build/python-%/bin/python:
	@command -v micromamba >/dev/null || { echo "install python$* or micromamba" >&2; exit 1; }
	micromamba create -qy -p $(abspath build/python-$*) -c conda-forge \
		'python=$*.*=*_$(if $(filter 3.11 3.12,$*),cpython,cp$(subst .,,$*))'

# A checkout is linked into its environment, not installed, so pip does not read these itself.
requirements = $(BIN)/python -c 'import tomllib; file = tomllib.load(open("pyproject.toml", "rb")); \
	print(*$(1), sep="\n")' > $@.txt && $(BIN)/pip install -q -r $@.txt

$(VENV)/.build: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q 'pip>=25.1'
	$(call requirements,file["build-system"]["requires"] + file["project"]["dependencies"])
	@touch $@

$(VENV)/.extras: $(VENV)/.build
	$(call requirements,sum(file["project"]["optional-dependencies"].values(), []))
	@touch $@

$(VENV)/.dev $(VENV)/.peers $(VENV)/.bench: $(VENV)/.%: $(VENV)/.extras
	$(BIN)/pip install -q --group $*
	@touch $@

$(VENV)/.built: $(VENV)/.build setup.py $(HEADERS) $(COMPILED)
	$(BIN)/python setup.py -q build_ext --inplace
	$(BIN)/python -c 'import os, site; print(os.getcwd(), file=open(site.getsitepackages()[0] + "/checkout.pth", "w"))'
	@touch $@

$(VENV)/.checked: $(VENV)/.built
	LSM_CHECKED=1 $(BIN)/python setup.py -q build_ext --build-lib build/checked --build-temp build/checked/objects
	@touch $@
