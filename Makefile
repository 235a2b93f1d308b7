PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint notebooks paper benchmark stress clean
.PRECIOUS: .venv/with-%

demo: .venv/with-core
	$(BIN)/python -m plqjax

test: lint
	$(BIN)/python -m pytest -q -n 2 --dist loadfile

lint: .venv/with-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

notebooks: .venv/with-notebooks
	for notebook in notebooks/*.ipynb; do \
		PATH="$(CURDIR)/$(BIN):$$PATH" jupyter execute $$notebook || exit 1; done

paper: .venv/with-benchmarks
	$(BIN)/python -m benchmarks.paper $(ARGS)

benchmark: .venv/with-benchmarks
	$(BIN)/python -m benchmarks.speed $(ARGS)

stress: .venv/with-benchmarks
	$(BIN)/python -m benchmarks.stress $(ARGS)

clean:
	rm -rf .venv build dist

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".$(if $(filter core,$*),,[$*])"
	touch $@
