PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint notebooks benchmark

demo: $(VENV)/.with-base
	$(BIN)/isp-keras run kite --resume

test: $(VENV)/.with-dev
	$(BIN)/pytest -n 2

lint: $(VENV)/.with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

notebooks: $(VENV)/.with-notebooks
	TF_CPP_MIN_LOG_LEVEL=3 $(BIN)/jupyter lab notebooks

benchmark: $(VENV)/.with-benchmark
	$(BIN)/python -m benchmarks $(PARTS)

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.with-%: setup.cfg | $(BIN)/pip
	@echo "Installing into $(VENV); the first time takes a few minutes."
	$(BIN)/pip install --quiet --editable ".$(if $(filter-out base,$*),[$*])"
	@touch $@
