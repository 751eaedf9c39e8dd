# The long forms of tests/durability. docs/durability.md describes them.

FUZZ_SECONDS ?= 600
STORM_SECONDS ?= 60
ASAN_TREE := build/asan
ASAN_FLAGS := -fsanitize=address -fno-omit-frame-pointer
ASAN_PYTHON = cd $(ASAN_TREE) && LD_PRELOAD=$$(gcc -print-file-name=libasan.so) PYTHONMALLOC=malloc \
	ASAN_OPTIONS=detect_leaks=0:max_allocation_size_mb=1024:malloc_context_size=2 \
	$(abspath $(BIN))/python

.PHONY: torture fuzz storm asan

torture: build
	$(BIN)/python -X faulthandler -m tests.durability.torture $(ARGS)

fuzz: asan
	$(ASAN_PYTHON) -m tests.durability.fuzz --seconds $(FUZZ_SECONDS) $(ARGS)

storm: asan
	$(ASAN_PYTHON) -m tests.durability.storm --seconds $(STORM_SECONDS) $(ARGS)

# A copy of the sources, compiled apart, so that the tree's own modules stay as they are.
# tar keeps the files' times, so only what has changed is compiled again.
# The wrapper puts -O1 after setup.py's own flags, where it wins.
asan: $(VENV)/.build
	mkdir -p $(ASAN_TREE)
	git ls-files -co --exclude-standard setup.py wal sstable compaction lsm tests \
		| tar -cf - -T - | tar -xf - -C $(ASAN_TREE)
	printf '#!/bin/sh\nexec gcc "$$@" -O1 -g1 $(ASAN_FLAGS)\n' > $(ASAN_TREE)/cc
	chmod +x $(ASAN_TREE)/cc
	cd $(ASAN_TREE) && CC=$$PWD/cc LDSHARED="$$PWD/cc -shared" \
		$(abspath $(BIN))/python setup.py -q build_ext --inplace
