PYTHON ?= python3
BIN := .venv/bin
# Development pins torch, and installs it first so that nothing else chooses another build.
TORCH := torch==2.13.0

.PHONY: demo test lint docs check-install

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet $(TORCH)
	$(BIN)/pip install --quiet $(TORCH) --editable ".[dev]"
	touch $@

demo: .venv/installed
	$(BIN)/python tutorials/demo.py

test: .venv/installed
	$(BIN)/pytest --quiet --numprocesses 2 --dist loadgroup

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/installed
	$(BIN)/python docs/build_api.py

check-install: .venv/installed
	.ci/check_install $(TORCH)
