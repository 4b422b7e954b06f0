PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
OLDEST ?= .venv-oldest
DEEPINV ?= .venv-deepinv

.PHONY: demo test test-oldest lint docs notebooks refresh-notebooks benchmark benchmark-deepinv

demo: $(VENV)/.with-base
	$(BIN)/isp-keras run kite --resume

test: $(VENV)/.with-dev
	$(BIN)/pytest -n 2 --dist worksteal

# The same tests, with each package that the product needs at the floor that setup.cfg gives it.
test-oldest: $(OLDEST)/.installed
	$(OLDEST)/bin/pytest -n 2 --dist worksteal

lint: $(VENV)/.with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.with-docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs . build/docs
	@echo "Open build/docs/index.html in a browser."

notebooks: $(VENV)/.with-notebooks
	TF_CPP_MIN_LOG_LEVEL=3 $(BIN)/jupyter lab notebooks

refresh-notebooks: $(VENV)/.with-dev
	TF_CPP_MIN_LOG_LEVEL=3 $(BIN)/python notebooks/refresh.py

benchmark: $(VENV)/.with-benchmark
	$(BIN)/python -m benchmarks $(PARTS)

# deepinv brings PyTorch, so it gets an environment of its own.
benchmark-deepinv: $(VENV)/.with-base $(DEEPINV)/.installed
	$(BIN)/python -m benchmarks.scattering_peer $(DEEPINV)/bin/python

$(DEEPINV)/.installed:
	$(PYTHON) -m venv $(DEEPINV)
	$(DEEPINV)/bin/pip install --quiet deepinv==0.5.0 scipy
	@touch $@

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.with-%: setup.cfg | $(BIN)/pip
	@echo "Installing into $(VENV); the first time takes a few minutes."
	$(BIN)/pip install --quiet --editable ".$(if $(filter-out base,$*),[$*])"
	@touch $@

$(OLDEST)/.installed: setup.cfg
	$(PYTHON) -m venv --clear $(OLDEST)
	sed -n '/^install_requires/,/^$$/s/>=/==/p' setup.cfg > $(OLDEST)/floors.txt
	$(OLDEST)/bin/pip install --quiet --constraint $(OLDEST)/floors.txt --editable ".[test]"
	@touch $@
