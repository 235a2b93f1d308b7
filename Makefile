PYTHON ?= python3
NEWEST_PYTHON ?= python3.13
BIN := .venv/bin
PYTEST := -m pytest -q -n 2 --dist loadfile $(ARGS)

.PHONY: demo test test-long lint test-versions test-floors test-newest docs docs-serve notebooks paper benchmark baseline kernels accuracy intervals uneven ablation coverage sandwich conditional stress paths masks curves curve-speed nist smooths smooth-speed additive panels clean
.PRECIOUS: .venv/with-%

demo: .venv/with-formula
	$(BIN)/python -m plqjax

test: lint
	$(BIN)/python $(PYTEST) -m "not long"

test-long: .venv/with-test
	$(BIN)/python $(PYTEST) -m long

lint: .venv/with-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

test-versions: test-floors test-newest

test-floors:
	$(PYTHON) -m venv .venv-floors
	$(PYTHON) .ci/floors.py > .venv-floors/floors.txt
	.venv-floors/bin/python -m pip install --quiet -c .venv-floors/floors.txt --editable ".[test]"
	.venv-floors/bin/python $(PYTEST)

test-newest:
	$(NEWEST_PYTHON) -m venv .venv-newest
	.venv-newest/bin/python -m pip install --quiet --upgrade --upgrade-strategy eager --editable ".[test]"
	.venv-newest/bin/python $(PYTEST)

docs: .venv/with-docs
	$(BIN)/mkdocs build --config-file docs/site/mkdocs.yml

docs-serve: .venv/with-docs
	$(BIN)/mkdocs serve --config-file docs/site/mkdocs.yml $(ARGS)

notebooks: .venv/with-notebooks
	$(BIN)/python notebooks/run.py $(ARGS)

paper: .venv/with-benchmarks
	$(BIN)/python -m benchmarks.likelihood.paper $(ARGS)

benchmark: .venv/with-benchmarks
	$(BIN)/python -m benchmarks.speed $(ARGS)

baseline kernels: .venv/with-test
	$(BIN)/python -m benchmarks.runtime.$@ $(ARGS)

coverage sandwich: .venv/with-test
	$(BIN)/python -m benchmarks.inference.$@ $(ARGS)

accuracy intervals uneven ablation: .venv/with-test
	$(BIN)/python -m benchmarks.robust.$@ $(ARGS)

conditional: .venv/with-test
	$(BIN)/python -m benchmarks.likelihood.conditional $(ARGS)

stress: .venv/with-test
	$(BIN)/python -m benchmarks.likelihood.stress $(ARGS)

paths: .venv/with-benchmarks
	$(BIN)/python -m benchmarks.lasso.paths $(ARGS)

curves: .venv/with-test
	$(BIN)/python -m benchmarks.curves.accuracy $(ARGS)

curve-speed: .venv/with-benchmarks
	$(BIN)/python -m benchmarks.curves.speed $(ARGS)

nist: .venv/with-test
	$(BIN)/python -m benchmarks.curves.nist $(ARGS)

smooths: .venv/with-benchmarks
	$(BIN)/python -m benchmarks.smoothing.accuracy $(ARGS)

smooth-speed: .venv/with-benchmarks
	$(BIN)/python -m benchmarks.smoothing.speed $(ARGS)

additive: .venv/with-test
	$(BIN)/python -m benchmarks.additive.smooths $(ARGS)

panels: .venv/with-benchmarks
	$(BIN)/python -m benchmarks.additive.panels $(ARGS)

masks: .venv/with-benchmarks
	$(BIN)/python -m benchmarks.lowrank.masks $(ARGS)

clean:
	rm -rf .venv .venv-floors .venv-newest build dist

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
