PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/pip install --quiet --disable-pip-version-check
SOURCES := setup.py $(shell find overlayd/trees overlayd/wire overlayd/node overlayd/daemon -name '*.py' -o -name '*.pxd' -o -name '*.pyx')

.PHONY: build parts demo test test-release fuzz lint clean

# Bytecode is written here, so that daemons start quickly even where Python is told to write none.
build:
	@$(MAKE) --no-print-directory --jobs 2 parts
	@$(BIN)/python -m compileall -q overlayd

demo: build
	$(BIN)/overlayd demo

# Most tests wait on sockets, so there are more workers than cores.
test: build
	$(BIN)/pytest -n 4

# The image, the Compose testbed, the packages and deploy/. BASE_IMAGE overrules the image's base.
test-release: build
	$(INSTALL) build check-jsonschema kubernetes-validate
	RELEASE_CHECKS=1 $(BIN)/pytest -n 2 --dist loadfile tests/release

# Builds a copy with AddressSanitizer and UBSan, and fuzzes it. Needs Linux and GCC. FUZZ_FLAGS=--help lists the options.
SANITIZE := -O0 -g1 -fwrapv -fsanitize=address,undefined -fno-sanitize-recover=all -fsanitize-coverage=trace-pc
fuzz: $(VENV)/.installed
	mkdir -p build/fuzz
	tar --create --exclude '*.so' --exclude __pycache__ overlayd tests setup.py | tar --extract --directory build/fuzz
	gcc -O2 -shared -fPIC -o build/fuzz/coverage.so tests/sanitized/coverage.c
	cd build/fuzz && CC=gcc CFLAGS='$(SANITIZE)' OVERLAYD_COMPILE=always $(abspath $(BIN))/python setup.py --quiet build_ext --inplace
	cd build/fuzz && LD_PRELOAD="$$(gcc -print-file-name=libasan.so) ./coverage.so" \
	    ASAN_OPTIONS=detect_leaks=0 PYTHONMALLOC=malloc $(abspath $(BIN))/python -m tests.sanitized.fuzz $(FUZZ_FLAGS)

lint: build
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

clean:
	rm -rf $(VENV) build dist *.egg-info
	find overlayd -name '*.so' -delete

# Compiling needs only the build tools, so it runs beside the installation of all the rest.
parts: $(VENV)/.installed $(VENV)/.compiled
	@:

$(VENV)/.tools: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -c 'import sys, tomllib; print(*tomllib.load(sys.stdin.buffer)["build-system"]["requires"], sep="\n")' <$< >$@.txt
	$(INSTALL) --no-compile --requirement $@.txt
	touch $@

# pip would write bytecode on one core, and for the packages' own tests too. Like pip, this passes over files that fail.
$(VENV)/.installed: $(VENV)/.tools
	OVERLAYD_COMPILE=never $(INSTALL) --no-compile --no-build-isolation --editable '.[dev]'
	@test "$(PIP_COMPILE)" = 0 || $(BIN)/python -m compileall -qq -j0 -x 'site-packages/.*/tests/' $(VENV)/lib || true
	touch $@

# A compiled module hides its source from Python, so it is rebuilt whenever the source changes.
$(VENV)/.compiled: $(VENV)/.tools $(SOURCES)
	$(BIN)/python setup.py --quiet build_ext --inplace
	touch $@
