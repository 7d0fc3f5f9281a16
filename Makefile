PYTHON ?= python3
BIN := .venv/bin

.PHONY: install test pytest lowest lint docs wheel demo benchmarks clean

install: .venv/installed

# constraints.txt pins torch, so that pip does not fetch a newer build with gigabytes of CUDA.
.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@

test: lint docs pytest

# With two threads each, the processes would wait for each other in every small operation.
pytest: install
	OMP_NUM_THREADS=1 OMP_WAIT_POLICY=passive $(BIN)/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder

lowest:
	OMP_NUM_THREADS=1 OMP_WAIT_POLICY=passive $(PYTHON) .ci/lowest

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: install
	$(BIN)/mkdocs build --strict

wheel: install
	rm -rf build
	$(BIN)/pip wheel --quiet --no-deps --wheel-dir dist .

demo: install
	$(BIN)/distrecon simulate idt -o demo/beads --overwrite
	$(BIN)/distrecon reconstruct demo/beads/scan.toml -o demo/beads.ome.zarr --workers 2 --overwrite
	$(BIN)/python examples/compare_with_truth.py demo/beads.ome.zarr demo/beads/truth.ome.zarr

# deepinv needs a newer torch than the one that is pinned here.
.venv-deepinv:
	$(PYTHON) -m venv $@
	$@/bin/pip install --quiet torch==2.14.1 torchvision==0.29.1 deepinv==0.5.0 safetensors

benchmarks: install .venv-deepinv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[peers]"
	$(BIN)/python -m benchmarks

clean:
	rm -rf .venv .venv-deepinv .venv-lowest demo site build dist
