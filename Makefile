PYTHON ?= python3
BIN := .venv/bin
# Development pins torch, and installs it first so that nothing else chooses another build.
TORCH := torch==2.13.0

.PHONY: demo test test-long test-browser notebooks test-quick shake lint docs check-install benchmarks

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet $(TORCH)
	$(BIN)/pip install --quiet $(TORCH) --editable ".[dev]"
	touch $@

demo: .venv/installed
	$(BIN)/python tutorials/demo.py

# The two workers share the cores, so each gets one BLAS thread.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --quiet --numprocesses 2 --dist loadgroup

test: .venv/installed
	$(PYTEST) -m "not (long or notebook or browser)"

test-long: .venv/installed
	$(PYTEST) -m long

test-browser: .venv/installed
	$(BIN)/pytest --quiet -m browser tests/html_report

notebooks: .venv/installed
	$(BIN)/pytest --quiet --numprocesses 2 -m notebook tests/test_docs.py tests/test_release.py

test-quick: .venv/installed
	$(BIN)/pytest --quiet --numprocesses 2 --dist loadgroup -m "not slow"

# The tests on other processors' kernels, thread counts, orders, last bits and seeds.
SEEDS ?= 1 2 3
shake: .venv/installed
	ATEN_CPU_CAPABILITY=default OPENBLAS_CORETYPE=Sandybridge MKL_CBWR=COMPATIBLE \
		$(BIN)/pytest --quiet --numprocesses 2 --dist loadgroup --shuffle 1
	ATEN_CPU_CAPABILITY=avx2 OPENBLAS_CORETYPE=Haswell OMP_NUM_THREADS=2 \
		$(BIN)/pytest --quiet --shuffle 2 --last-bit
	for seed in $(SEEDS); do \
		$(BIN)/pytest --quiet --numprocesses 2 --dist loadgroup --reseed $$seed || exit; done

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/installed
	$(BIN)/mkdocs build --strict

check-install: .venv/installed
	.ci/check_install $(TORCH)

# The peers stay out of .venv. simoptlib caps NumPy, so it has an environment of its own.
.venv-peers/installed: PACKAGES := --editable ".[benchmark,plot]"
.venv-simopt/installed: PACKAGES := simoptlib==1.2.4 --editable .
.venv-peers/installed .venv-simopt/installed: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet $(TORCH)
	$(@D)/bin/pip install --quiet $(TORCH) $(PACKAGES)
	touch $@

# A table that fails does not stop the others; the last line reports it.
# SimOpt's compiled generator gives the same numbers sooner.
DATA = --cases "$(CASES)" --tables "$(TABLES)"
benchmarks: .venv-peers/installed .venv-simopt/installed
	$(if $(and $(CASES),$(TABLES)),,$(error Give the data: make benchmarks CASES=... TABLES=...))
	-.venv-peers/bin/python -m benchmarks $(DATA)
	-MRG32K3A_BACKEND=rust .venv-simopt/bin/python -m benchmarks $(DATA) simulators waiting.planning
	.venv-peers/bin/python -m benchmarks --check
