PYTHON ?= python3
BIN := .venv/bin
OLDEST ?= build/oldest

# The quickest test files of each package
QUICK := flowgraph $(addprefix tests/, test_model.py test_plan.py cli/test_command.py codegen/test_algebra.py \
	convert/test_convert.py convert/test_chains.py display/test_explain.py expressions/test_functions.py \
	graph/test_graph_algebra.py language/test_language.py language/test_conditions.py language/test_parts.py \
	numeric/arithmetic numeric/laws numeric/laplace/test_invert.py numeric/linear/test_gth.py \
	numeric/engines/test_markov.py numeric/engines/test_semi_markov.py numeric/engines/test_registry.py \
	papers/test_osaki.py simulation/test_simulation.py studies/test_sensitivity.py systems/test_instants.py)

.PHONY: demo edit quick oldest test lint benchmarks

demo: .venv/installed
	$(BIN)/flowgraph solve models/osaki_fig1.sfg
	@mkdir -p build
	$(BIN)/flowgraph render models/osaki_fig1.sfg -o build/osaki_fig1.svg
	$(BIN)/flowgraph compile models/osaki_fig1.sfg -o build/osaki_fig1.py
	$(BIN)/flowgraph solve models/plants/station.sfg
	$(BIN)/flowgraph render models/plants/station.sfg -o build/station.svg
	$(BIN)/flowgraph compile models/plants/station.sfg -o build/station.py

# make edit MODEL=pump.sfg opens that file, and with no MODEL the page offers the examples
edit: .venv/installed-edit
	$(BIN)/flowgraph edit $(if $(MODEL),"$(MODEL)")

quick: .venv/installed-dev
	$(BIN)/pytest -q -n auto $(QUICK)

# The quick tests in an environment of their own, with every dependency at its lower bound in pyproject.toml
oldest:
	$(PYTHON) -m venv $(OLDEST)
	sed -n 's/^    "\(.*\)>=\(.*\)",$$/\1==\2/p' pyproject.toml > $(OLDEST)/bounds.txt
	$(OLDEST)/bin/python -m pip install --quiet --constraint $(OLDEST)/bounds.txt --editable '.[dev]'
	$(OLDEST)/bin/pytest -q $(QUICK)

test: .venv/installed-dev
	$(BIN)/pytest -q -n auto

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmarks: .venv/installed-benchmarks
	$(BIN)/python -m benchmarks

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

.venv/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	@touch $@
