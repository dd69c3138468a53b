PYTHON ?= python3
BIN := .venv/bin

.PHONY: install small run test test-fast lowest lint generate docs bench

.venv/ready: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	touch $@

# With the tools for tests and checks.
install: .venv/installed

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch .venv/ready $@

# For linear models: without torch, and without the tools.
SMALL ?= .venv
small:
	$(PYTHON) -m venv $(SMALL)
	$(SMALL)/bin/pip install --quiet --no-compile --requirement requirements-linear.txt
	$(SMALL)/bin/pip install --quiet --no-deps .

run: .venv/ready
	$(BIN)/pushsaga run --nodes 8 --topology ring-plus:0.3

test: install
	$(BIN)/pytest --numprocesses 2 --dist loadfile

# The readers' tests, with each of their libraries at its lower bound in pyproject.toml.
READERS := charset-normalizer|narwhals|networkx|numpy|pandas|pillow|pyarrow|pydot|pyreadstat|python-calamine|scikit-learn|scipy
lowest: install
	rm -rf build/lowest
	$(BIN)/pip install --quiet --target build/lowest \
		$$(grep -oE '($(READERS))>=[0-9.]+' pyproject.toml | sed 's/>=/==/' | sort -u)
	PYTHONPATH=$(CURDIR)/build/lowest $(BIN)/pytest --disable-warnings \
		tests/data/test_formats.py tests/data/test_files.py tests/data/test_awkward.py \
		tests/graphs/test_graph_files.py tests/test_lower_bounds.py

test-fast: install
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m "not slow"

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

generate: install
	$(BIN)/python -m tools.generate

docs: install
	$(BIN)/mkdocs build --strict --quiet --site-dir build/site

bench: install
	$(BIN)/python -m benchmarks $(ARGS)
