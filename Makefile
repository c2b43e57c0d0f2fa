PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint notebooks bench

demo: $(VENV)/.with-plot
	mkdir -p out
	$(BIN)/dptraj plan scripts/examples/corridor.json --speed 2 --acceleration 3 \
		-o out/demo.json --plot out/demo.png

test: $(VENV)/.with-test
	$(BIN)/python -m pytest -n auto --dist loadfile

lint: $(VENV)/.with-lint $(VENV)/.with-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

notebooks: $(VENV)/.with-notebooks
	$(BIN)/python scripts/run_notebooks.py

bench: $(VENV)/.with-bench
	$(BIN)/python scripts/benchmark.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra, so that a target installs only what it needs, and only once.
$(VENV)/.with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
