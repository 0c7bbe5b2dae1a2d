PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-oldest lint docs figures bench clean

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

.venv/.extra-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[$*]"
	touch $@

demo: .venv/.base
	mkdir -p build
	$(BIN)/glmact reserve datasets/raa.csv --cumulative --simulations 10000 --seed 1 --report build/raa.html

test: .venv/.extra-test
	$(BIN)/python -m pytest -n auto

lint: .venv/.extra-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: .venv/.extra-docs
	$(BIN)/mkdocs build --strict

figures: .venv/.base
	$(BIN)/python -m docs.figures
	$(BIN)/python -m docs.validation

# The lowest versions that pyproject.toml allows; their wheels are for Python 3.11 and 3.12.
.venv-oldest/.ready: pyproject.toml
	$(PYTHON) -m venv .venv-oldest
	sed -n '/^dependencies/,/^]/s/ *"\(.*\)>=\(.*\)",/\1==\2/p' pyproject.toml > .venv-oldest/pins.txt
	sed -n 's/^parquet = ."\(.*\)>=\(.*\)".$$/\1==\2/p' pyproject.toml >> .venv-oldest/pins.txt
	.venv-oldest/bin/python -m pip install --quiet -c .venv-oldest/pins.txt -e ".[test]"
	touch $@

test-oldest: .venv-oldest/.ready
	.venv-oldest/bin/python -m pytest -n auto

# The peers pin their own dependencies, so they get an environment apart.
.venv-bench/.ready: pyproject.toml
	$(PYTHON) -m venv .venv-bench
	.venv-bench/bin/python -m pip install --quiet -e ".[bench]"
	touch $@

bench: .venv-bench/.ready
	.venv-bench/bin/python -m benchmarks $(ONLY)

clean:
	rm -rf .venv .venv-bench .venv-oldest build dist
