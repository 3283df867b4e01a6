PYTHON ?= python3
BIN := .venv/bin

.PHONY: restore test quick docs wheel bench gpu-report pictures

# Install, then restore the paper's image into out/.
restore: .venv/has-core
	$(BIN)/python scripts/restore.py --config configs/image.yaml --out out/

test: .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/pytest -q -n 2

# The tests without those marked slow, for use while you work.
quick: .venv/has-dev
	$(BIN)/pytest -q -n 2 -m "not slow"

docs: .venv/has-dev
	$(BIN)/mkdocs build --strict

wheel: .venv/has-dev
	rm -rf dist
	$(BIN)/python -m build

# For example: make bench ARGS="peers --device cuda"
# polyblur's set-up imports torch without asking for it, so it cannot be in the extra.
bench: .venv/has-bench
	$(BIN)/pip install --quiet --no-deps --no-build-isolation polyblur==0.1.6
	$(BIN)/python -m benchmarks $(ARGS)

# On a machine with a GPU: its tests, each kind of call, and times, into out/gpu-report.md.
gpu-report: .venv/has-dev
	$(BIN)/python -m benchmarks.gpu_report $(ARGS)

# For example: make pictures ARGS=before-after
pictures: .venv/has-bench
	$(BIN)/python scripts/make_pictures.py $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/has-core: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -e .
	touch $@

.venv/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -e ".[$*]"
	touch $@
