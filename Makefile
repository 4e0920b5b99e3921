VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow lint docs notebooks

demo: $(VENV)/installed
	$(BIN)/bayes-dcdp demo --out results/demo --overwrite

test: $(VENV)/installed
	$(BIN)/pytest -n 2 --dist worksteal

test-slow: $(VENV)/installed
	$(BIN)/pytest -m slow

lint: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache --no-logo
	$(BIN)/mypy

docs: $(VENV)/installed
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs . site
	@echo "Open site/docs/index.html"

notebooks: $(VENV)/installed
	$(BIN)/python notebooks/execute.py

$(VENV)/installed: pyproject.toml constraints.txt
	test -x $(BIN)/python || { python="$$(sh .ci/find-python)" && "$$python" -m venv $(VENV); }
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[dev,docs]'
	touch $@
