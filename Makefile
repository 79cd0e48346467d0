PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SOURCES := setup.py $(shell find overlayd/trees overlayd/wire overlayd/node overlayd/daemon -name '*.py' -o -name '*.pxd' -o -name '*.pyx')

.PHONY: build demo test test-release lint clean

# Bytecode is written here, so that daemons start quickly even where Python is told to write none.
build: $(VENV)/.compiled
	@$(BIN)/python -m compileall -q overlayd

demo: build
	$(BIN)/overlayd demo

test: build
	$(BIN)/pytest -n 2

# The image, the Compose testbed, the packages and deploy/. BASE_IMAGE overrules the image's base.
test-release: build
	$(BIN)/pip install --quiet --disable-pip-version-check build check-jsonschema kubernetes-validate
	RELEASE_CHECKS=1 $(BIN)/pytest -n 2 --dist loadfile tests/release

lint: build
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

clean:
	rm -rf $(VENV) build dist *.egg-info
	find overlayd -name '*.so' -delete

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	OVERLAYD_COMPILE=never $(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev]'
	touch $@

# A compiled module hides its source from Python, so it is rebuilt whenever the source changes.
$(VENV)/.compiled: $(VENV)/.installed $(SOURCES)
	$(BIN)/python setup.py --quiet build_ext --inplace
	touch $@
