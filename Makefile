# Each target makes the virtual environment that it needs. Choose the interpreter with PYTHON=.
PYTHON ?= python3
DEMO_ENV ?= .venv-demo
DEV_ENV ?= .venv
BIN = $(DEV_ENV)/bin
CORE_ENV ?= .venv-core
NEXT_ENV ?= .venv-next
# What pip installs as PennyLane's development branch: this address, or the path of a clone.
PENNYLANE ?= git+https://github.com/PennyLaneAI/pennylane
# Nothing is compiled on installing. Without cached bytecode, each new process would take 10 s.
unexport PYTHONDONTWRITEBYTECODE
# The tests run one process a core.
quick test test-slow test-core test-next: export OMP_NUM_THREADS = 1

.PHONY: demo quick test test-slow test-core test-next lint docs dist device-test notebooks

demo: $(DEMO_ENV)/installed
	$(DEMO_ENV)/bin/icans demo

quick: $(DEV_ENV)/installed
	$(BIN)/pytest -q -n auto --dist worksteal -m "not slow" \
		tests/methods tests/planning tests/test_architecture.py \
		tests/tracing/test_ordinary.py tests/tracing/test_tracing.py tests/gradients/test_bounds.py \
		tests/optimizers/test_contract.py tests/optimizers/test_answer.py tests/sampling/test_faults.py

test: $(DEV_ENV)/installed
	$(BIN)/pytest -n auto --dist worksteal -m "not slow"

test-slow: $(DEV_ENV)/installed
	$(BIN)/pytest -n auto --dist worksteal -m slow

# These tests need no plugin and no other framework, so they also run on Python 3.15.
CORE_TESTS = tests/methods tests/planning tests/tracing \
	tests/simulator tests/gradients tests/optimizers tests/noise/test_attached.py \
	tests/sampling/test_devices.py tests/test_operators.py tests/test_architecture.py

test-core: $(CORE_ENV)/installed
	$(CORE_ENV)/bin/pytest -q -n auto --dist worksteal -m "not slow" $(CORE_TESTS)

test-next: $(NEXT_ENV)/installed
	$(NEXT_ENV)/bin/pytest -q -n auto --dist worksteal -m "not slow" $(CORE_TESTS)

lint: $(DEV_ENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(DEV_ENV)/installed
	$(BIN)/sphinx-build -W -q docs docs/_build

dist: $(DEV_ENV)/installed
	$(BIN)/python -m build
	$(BIN)/twine check --strict dist/*

device-test: $(DEV_ENV)/installed
	PATH="$(abspath $(BIN)):$$PATH" pl-device-test --device icans.qubit --shots None --skip-ops

notebooks: $(DEV_ENV)/installed
	PATH="$(abspath $(BIN)):$$PATH" jupyter execute --inplace tutorials/*.ipynb

$(DEMO_ENV)/installed: setup.cfg
	$(PYTHON) -m venv $(DEMO_ENV)
	$(DEMO_ENV)/bin/pip install --quiet --no-compile --editable .
	touch $@

# Braket's SDK pins a cloudpickle that crashes on Python 3.14, so the second command replaces that.
$(DEV_ENV)/installed: setup.cfg
	$(PYTHON) -m venv $(DEV_ENV)
	$(BIN)/pip install --quiet --no-compile "amazon-braket-pennylane-plugin>=1.36"
	$(BIN)/pip install --quiet --no-compile --no-warn-conflicts --editable ".[dev]"
	touch $@

$(CORE_ENV)/installed: setup.cfg
	$(PYTHON) -m venv $(CORE_ENV)
	$(CORE_ENV)/bin/pip install --quiet --no-compile --editable ".[bench]" hypothesis pytest pytest-xdist
	touch $@

$(NEXT_ENV)/installed: setup.cfg
	$(PYTHON) -m venv $(NEXT_ENV)
	$(NEXT_ENV)/bin/pip install --quiet --no-compile --editable ".[bench]" hypothesis pytest pytest-xdist
	$(NEXT_ENV)/bin/pip install --quiet --no-compile --upgrade "$(PENNYLANE)"
	touch $@
