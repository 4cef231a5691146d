PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-methods test-lowest figures bench examples pictures container slurm

demo: $(VENV)/.installed
	$(BIN)/aslflow bids_examples/pcasl demo participant
	@echo "The map is demo/sub-01/perf/sub-01_cbf.nii.gz, and its report is demo/sub-01.html"

test: $(VENV)/.developing
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -n auto

test-methods: $(VENV)/.developing
	$(BIN)/pytest tests/methods -q --cov=aslflow/methods --cov-report=term-missing:skip-covered --cov-fail-under=90

# The same tests, with each dependency at the lowest version that setup.cfg allows. It needs Python 3.11.
test-lowest:
	$(PYTHON) -m venv --clear $(VENV)-lowest
	sed -n '/^install_requires/,/^$$/s/>=/==/p' setup.cfg > $(VENV)-lowest/lowest.txt
	$(VENV)-lowest/bin/pip install --quiet --constraint $(VENV)-lowest/lowest.txt --editable ".[dev]"
	$(VENV)-lowest/bin/pytest -n auto $(ONLY)

figures: $(VENV)/.developing
	$(BIN)/pytest -n auto -q --figures

bench: $(VENV)/.installed
	$(BIN)/python -m benchmarks $(ONLY)

examples: $(VENV)/.developing
	rm -rf bids_examples
	$(BIN)/aslflow-simulate bids_examples --examples
	$(BIN)/python scripts/boutiques_descriptor.py > boutiques.json
	$(BIN)/python scripts/python_reference.py

pictures: $(VENV)/.developing
	$(BIN)/python -m scripts.manual_pictures

container:
	scripts/check_container.sh

slurm: $(VENV)/.installed
	PATH="$(abspath $(BIN)):$$PATH" scripts/with_slurm.sh python scripts/check_slurm.py

$(VENV)/.installed: setup.cfg
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.developing: $(VENV)/.installed
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@
