PYTHON ?= python3
BIN := .venv/bin

.PHONY: install test lint demo benchmarks clean

install: .venv/installed

# constraints.txt pins torch, so that pip does not fetch a newer build with gigabytes of CUDA.
.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@

test: lint
	$(BIN)/pytest

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

demo: install
	$(BIN)/distrecon simulate idt -o demo/beads --overwrite
	$(BIN)/distrecon reconstruct demo/beads/scan.toml -o demo/beads.ome.zarr --workers 2 --overwrite
	$(BIN)/python examples/compare_with_truth.py demo/beads.ome.zarr demo/beads/truth.ome.zarr

benchmarks: install
	$(BIN)/python -m benchmarks

clean:
	rm -rf .venv demo
