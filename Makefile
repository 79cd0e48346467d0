PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
HOT := $(shell grep -rl --include='*.py' '^\# cython:' overlayd) $(shell find overlayd -name '*.pxd')

.PHONY: build demo test lint clean

build: $(VENV)/.compiled

demo: build
	$(BIN)/overlayd demo

test: build
	$(BIN)/pytest -n 2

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
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev]'
	touch $@

# A compiled module hides its source from Python, so it is rebuilt whenever the source changes.
$(VENV)/.compiled: $(VENV)/.installed $(HOT)
	$(BIN)/python setup.py --quiet build_ext --inplace
	touch $@
